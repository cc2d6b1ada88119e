"""Prices that are probably wrong are used, named at once, and marked until someone has looked."""

import math
import re
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tailgauge
from streams.core.alarms.prices import MOST_SUSPECTS
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.scoring.reading import readings
from streams.core.times import SECOND, format_time
from streams.hosts.cautions import price_cautions
from streams.hosts.history import HistoryFilter, stored_tables
from tests.support.books import positions_file
from tests.support.driven import Driven
from tests.support.monitors import assert_same
from tests.support.prices import closes

FIRST = 1_700_000_040
PRICES = {symbol: closes(symbol)["2006":].tolist() for symbol in ("SP500", "WTI")}
BOOK = {"symbol": "BOOK", "quantities": {"SP500": 1, "WTI": -9}, "ts": FIRST}


def at(i):
    return FIRST + 60 * i


def ticks(bars, factors=None):
    """`factors` scale WTI's prices, by bar."""
    return [
        {
            "symbol": x,
            "ts": at(i),
            "price": PRICES[x][i] * ((factors or {}).get(i, 1) if x == "WTI" else 1),
        }
        for i in bars
        for x in PRICES
    ]


def run(factors, bars=100, block=1):
    driven = Driven(models=["ewma:warmup=5"], portfolio_window=20)
    driven.send([BOOK])
    for start in range(0, bars, block):
        driven.send(ticks(range(start, min(start + block, bars)), factors))
    return driven


def change(driven, key="k", symbol="WTI", **fields):
    correction = {"id": key, "reason": "Checked", "changes": [fields]}
    return driven.send([{"correction": correction, "symbol": symbol}])


def alerts(told, kind="suspect_price"):
    return [(x.status, x.time) for x in told.alerts if x.kind == kind]


def stamp(i):
    return format_time(at(i) * SECOND)


def marked(driven):
    views = driven.partition.views()
    return sorted({row.symbol for view in views for row in readings(view) if row.suspect})


@pytest.mark.parametrize(
    ("factor", "cause", "split"),
    [
        (10, "a misplaced decimal point", "1:10"),
        (0.1, "a misplaced decimal point", "10:1"),
        (0.01, "pence and pounds", "100:1"),
        (2, "a 1:2 split", "1:2"),
        (0.5, "a 2:1 split", "2:1"),
    ],
)
def test_a_wrong_close_is_used_and_has_one_alarm_with_its_cause_and_remedies(factor, cause, split):
    driven = run({60: factor})
    (alert,) = (x for x in driven.told.alerts if x.kind == "suspect_price")
    assert (alert.symbol, alert.time, alert.value) == ("WTI", stamp(60), PRICES["WTI"][60] * factor)
    assert f"The likely cause is {cause}" in alert.message
    right = "PRICE" if factor in (2, 0.5) else PRICES["WTI"][60]
    for words in (right, f"--split {split}", "--accept"):
        assert f"`tailgauge correct WTI {stamp(60)} {words} --reason" in alert.message
    (bar,) = (x for x in driven.told.risk if (x.symbol, x.time) == ("WTI", stamp(60)))
    assert bar.bar_return == pytest.approx(math.log(alert.value / PRICES["WTI"][59]))


@pytest.mark.parametrize("block", [1, 7, 100])
def test_the_symbol_and_its_portfolio_are_marked_from_that_bar_on(block):
    driven = run({60: 10}, block=block)
    for name in ("WTI", "BOOK"):
        times = [x.time for x in driven.told.risk if x.symbol == name and x.suspect]
        assert times == list(map(stamp, range(60, 99)))
    positions = driven.partition.view("BOOK").book.figures.holdings().positions
    assert [(x.symbol, x.suspect) for x in positions] == [("SP500", False), ("WTI", True)]
    assert marked(driven) == ["BOOK", "WTI"]
    driven.restart()
    driven.send([BOOK | {"symbol": "LATER"}])
    assert marked(driven) == ["BOOK", "LATER", "WTI"]


@pytest.mark.parametrize(
    ("factors", "remedy"),
    [
        ({60: 10}, {"price": PRICES["WTI"][60]}),
        ({60: 10}, {"remove": True}),
        (dict.fromkeys(range(60, 200), 0.5), {"split": "2:1"}),
        (dict.fromkeys(range(60, 200), 0.5), {"accept": True}),
    ],
    ids=["price", "remove", "split", "accept"],
)
def test_each_remedy_ends_the_alarm_and_the_marks_for_good(factors, remedy):
    driven = run(factors)
    told = change(driven, ts=at(60), **remedy)
    assert ([x[0] for x in alerts(told)], marked(driven)) == (["resolved"], [])
    assert sorted((x.symbol, x.suspect) for x in told.risk) == [("BOOK", False), ("WTI", False)]
    # Both of these run the suspect bar again.
    change(driven, "own", ts=at(30), price=PRICES["WTI"][30] + 1)
    change(driven, "other", "SP500", ts=at(30), price=PRICES["SP500"][30] + 1)
    driven.restart()
    assert not any(x.suspect for x in driven.send(ticks(range(100, 105), factors)).risk)
    assert (len(alerts(driven.told)), marked(driven)) == (2, [])
    driven.assert_alarms_add_up()


def test_accepting_changes_no_figure_works_at_any_age_and_leaves_other_suspects():
    factors = {i: 0.5 if i < 500 else 0.05 for i in range(20, 600)}
    driven, untouched = (run(factors, bars=600, block=50) for _ in range(2))
    driven.store()
    assert change(driven, ts=at(20), accept=True).rejections == []
    assert marked(driven) == ["BOOK", "WTI"]
    (refusal,) = change(driven, "2", ts=at(21), accept=True).rejections
    assert f"Its suspect closes are at {stamp(500)}." in refusal.message
    assert [x.reason for x in change(driven, "3", ts=at(20), accept=True).rejections] == [
        "unchanged"
    ]
    change(driven, "4", ts=at(500), accept=True)
    assert marked(driven) == []
    for name, model in (("WTI", "ewma:warmup=5"), ("BOOK", "portfolio")):
        assert driven.model(name, model).var == untouched.model(name, model).var


def test_a_correction_to_a_wrong_price_is_suspect_itself():
    driven = run({})
    told = change(driven, ts=at(60), price=100 * PRICES["WTI"][60])
    assert (alerts(told), marked(driven)) == ([("firing", stamp(60))], ["BOOK", "WTI"])
    assert_same(driven.partition, run({60: 100}).partition)


def test_a_declared_split_that_the_prices_do_not_show_is_named_and_can_be_undone():
    driven = run({}, bars=50)
    driven.send([{"symbol": "WTI", "ts": at(60), "split": "4:1"}, *ticks(range(50, 100))])
    (alert,) = (x for x in driven.told.alerts if x.kind == "suspect_price")
    assert "a declared split of 4:1, which the prices do not show" in alert.message
    assert (alert.value, alert.threshold) == (PRICES["WTI"][60], PRICES["WTI"][59])
    change(driven, ts=at(60), split=1)
    assert_same(driven.partition, run({}).partition)


def test_the_return_from_a_run_of_wrong_closes_names_the_first_of_them():
    driven = run(dict.fromkeys((60, 61, 62), 0.1))
    assert alerts(driven.told) == [("firing", stamp(60)), ("firing", stamp(63))]
    (*_, back) = (x for x in driven.told.alerts if x.kind == "suspect_price")
    assert f"the closes from {stamp(60)} on were wrong" in back.message
    assert f"{stamp(63)} {PRICES['WTI'][63] / 10:g}" not in back.message


def test_a_wrong_last_close_of_a_warm_up_is_named_by_the_first_live_bar():
    driven, prices = Driven(), np.array(PRICES["WTI"][:60]) * np.append(np.ones(59), 0.1)
    warm_up = Ticks.of_prices(at(np.arange(60)) * SECOND, prices, close=True)
    driven.partition.warm_up("A", [warm_up], Outputs())
    told = send_prices(driven, PRICES["WTI"][60:62], 60)
    (alert,) = (x for x in told.alerts if x.kind == "suspect_price")
    assert f"`tailgauge correct A {stamp(59)} PRICE" in alert.message
    change(driven, symbol="A", ts=at(59), price=PRICES["WTI"][59])
    assert marked(driven) == []


def test_a_feed_of_nonsense_has_a_bounded_number_of_open_alarms():
    driven = run(dict.fromkeys(range(10, 300, 3), 10), bars=300, block=40)
    assert sum(x.kind == "suspect_price" for x in driven.partition.firing()) == MOST_SUSPECTS
    assert marked(driven) == ["BOOK", "WTI"]
    driven.assert_alarms_add_up()


@pytest.mark.parametrize("symbol", ["BRK B", "$(touch x)'; rm", "-A"])
def test_a_symbol_stays_text_in_the_command(symbol):
    told = Driven().send(
        {"symbol": symbol, "ts": at(i), "price": x} for i, x in enumerate([5, 6, 60, 60])
    )
    (alert,) = (x for x in told.alerts if x.kind == "suspect_price")
    words = shlex.split(re.findall("`(.*?)`", alert.message)[-1])
    arguments = words[words.index("--") + 1 :] if "--" in words else words[2:4]
    assert arguments == [symbol, stamp(2)]


def test_real_crashes_of_an_index_are_not_suspect_and_a_replay_raises_what_live_does(tmp_path):
    assert alerts(tailgauge.replay(closes("NASDAQ").rename("X"), models=["ewma"])) == []
    book = positions_file(tmp_path, "symbol,quantity\nSP500,1\nWTI,-9\n")
    tape, settings = pl.DataFrame(ticks(range(99), {60: 0.1})), {"portfolio_window": 20}
    replayed = tailgauge.replay(tape, models=["ewma:warmup=5"], positions=book, **settings)
    live = run({60: 0.1}).told
    ours, theirs = ([x for x in y.alerts if x.kind == "suspect_price"] for y in (replayed, live))
    assert (ours, len(ours), replayed.portfolios["suspect"].all()) == (theirs, 1, True)
    assert any(
        f"Suspect closes, which were used: 1, WTI at {stamp(60)}" in x for x in replayed.cautions
    )


def send_prices(driven, prices, first=0):
    return driven.send(
        {"symbol": "A", "ts": at(first + i), "price": x} for i, x in enumerate(prices)
    )


def test_a_liquid_price_is_frozen_after_four_bars_until_it_moves():
    driven, moving = Driven(), PRICES["SP500"][:300]
    send_prices(driven, [*moving, *[moving[-1]] * 3])
    driven.restart()
    assert alerts(send_prices(driven, [moving[-1]] * 60, 303), "frozen_price") == [
        ("firing", stamp(303))
    ]
    driven.restart()
    assert alerts(send_prices(driven, moving[-3:], 363), "frozen_price") == [
        ("resolved", stamp(363))
    ]


def test_a_replay_says_when_a_frozen_spell_ended():
    prices = closes("SP500")[:400].rename("X")
    prices.iloc[300:320] = prices.iloc[299]
    (caution,) = (x for x in tailgauge.replay(prices, models=["ewma"]).cautions if "Spells" in x)
    assert f"noticed at {prices.index[303]:%F}, and lasting until {prices.index[320]:%F}" in caution


def test_a_price_that_seldom_moves_is_given_longer():
    rng = np.random.default_rng(1)
    prices = 100 + (rng.choice([-0.01, 0.01], 5000) * (rng.random(5000) < 0.2)).cumsum()
    told = send_prices(Driven(), [*prices.tolist(), *[prices[-1]] * 300])
    ((status, time),) = alerts(told, "frozen_price")
    # With four bars in five flat, a run of 60 comes about once in a million bars.
    assert status == "firing"
    assert stamp(5060) < time < stamp(5200)


def test_a_price_that_has_never_moved_has_no_forecast_and_says_why():
    driven = Driven(models=["ewma:warmup=5", "garch:window=20,warmup=20,refit=1"])
    told = send_prices(driven, [1.0] * 40)
    driven.restart(models=["normal:window=10,warmup=10"])
    assert not any(x.next or x.scored for x in driven.told.risk)
    (alert,) = told.alerts
    (row,) = readings(driven.partition.view("A"))
    assert (alert.kind, row.var, row.es) == ("frozen_price", None, None)
    assert "has never moved" in alert.message == row.caution
    assert send_prices(driven, [1.01, 1.01], 40).risk[-1].next[0].var > 0


def test_a_portfolio_has_no_forecast_while_none_of_its_positions_has_moved():
    driven = Driven(portfolio_window=10)
    driven.send([{"symbol": "BOOK", "weights": {"A": 1}}])
    send_prices(driven, [1.0] * 20)
    rows = list(readings(driven.partition.view("BOOK")))
    assert {(row.var, "never moved" in row.caution) for row in rows} == {(None, True)}
    send_prices(driven, [0.99, 0.99], 20)
    assert driven.model("BOOK", "portfolio").var[0] > 0


@pytest.mark.parametrize("is_final", [False, True])
def test_the_stored_history_has_the_marks(is_final):
    driven = run({60: 10})
    driven.store(is_final=is_final)
    table = pl.concat(stored_tables(driven.records, 0, HistoryFilter())).filter("suspect")
    firsts = table.group_by("symbol").agg(pl.col("time").min().dt.epoch("s"))
    assert sorted(firsts.rows()) == [("BOOK", at(60)), ("WTI", at(60))]


def daily_ticks(prices):
    return [{"symbol": "A", "ts": f"{day:%Y-%m-%d}", "price": x} for day, x in prices.items()]


def test_weekends_that_repeat_friday_get_a_caution_whose_remedy_works():
    real = closes("SP500")["2017":"2017"]
    filled = real.asfreq("D").ffill()
    plain, mended = Driven(bar="1d"), Driven(bar="1d", calendars=["XNYS"])
    for driven in (plain, mended):
        driven.send(daily_ticks(filled))
    (caution,) = price_cautions(plain.partition.views())
    assert ("--calendar" in caution, alerts(plain.told, "frozen_price")) == (True, [])
    assert not list(price_cautions(mended.partition.views()))
    assert [x.bar_return for x in mended.told.risk] == pytest.approx(np.diff(np.log(real))[:-1])
    plain.send(daily_ticks(closes("SP500")["2018-01":"2018-02"]))
    assert not list(price_cautions(plain.partition.views()))


def test_a_market_that_trades_at_weekends_gets_no_caution_though_it_freezes_over_one():
    prices = pd.Series(PRICES["SP500"][:400], pd.date_range("2020-01-01", periods=400))
    prices["2021-01-22":"2021-02-03"] = prices["2021-01-21"]
    driven = Driven(bar="1d")
    driven.send(daily_ticks(prices))
    assert not list(price_cautions(driven.partition.views()))
