"""After a correction, everything is as if the right price had come in the first place."""

import json
import os
import random

import numpy as np
import polars as pl
import pytest

import tailgauge
from forecasters import portfolio
from forecasters.auto.forecaster import AutoOptions
from streams.core.ingest.lines import Message
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.state import bar_log
from streams.core.times import SECOND, format_time
from tests.support.books import direct, positions_file
from tests.support.driven import Driven
from tests.support.monitors import assert_same, history
from tests.support.prices import closes

MODELS = ["auto:window=60,warmup=30", "garch:window=60,warmup=30", "ewma:warmup=5"]
SETTINGS = {"models": MODELS, "levels": [0.9, 0.99], "test_window": 60, "portfolio_window": 40}
SETTINGS["limits"] = [{"level": 0.99, "var": 0.15}]
FIRST, BARS = 1_700_000_040, 620
PRICES = {symbol: closes(symbol)["2006":].tolist() for symbol in ("SP500", "WTI")}
BOOK = {"symbol": "BOOK", "quantities": {"SP500": 1, "WTI": -9}, "ts": FIRST}


@pytest.fixture(scope="module", autouse=True)
def short_portfolio_auto():
    """Like the other models here. On its usual window it would take most of these tests' time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(portfolio, "AUTO_OPTIONS", AutoOptions(window=40, warmup=40, gain=0.0))
        yield


def at(i):
    return FIRST + 60 * i


def run(prices=None, bars=BARS, first=(), restarts=(), **settings):
    """`prices` replace WTI's, by bar. None is no tick."""
    driven = Driven(**SETTINGS | settings)
    driven.send([BOOK, *first])
    feed(driven, range(bars), prices, restarts)
    return driven


def feed(driven, bars, prices=None, restarts=()):
    """A few bars at a time, and the last twenty one by one."""
    waiting = []
    for i in bars:
        if i % 70 == 69:
            driven.send(waiting)
            waiting = [BOOK | {"quantities": {"SP500": 1, "WTI": i % 9 - 12}, "ts": at(i)}]
        both = {"SP500": PRICES["SP500"][i], "WTI": (prices or {}).get(i, PRICES["WTI"][i])}
        waiting += ({"symbol": x, "ts": at(i), "price": both[x]} for x in both if both[x])
        if i % 9 == 0 or i in restarts or i > bars[-1] - 20:
            driven.send(waiting)
            waiting = []
        if i % 9 == 0:
            driven.store()
        if i in restarts:
            driven.restart(**restarts[i])


def correct(driven, *changes, symbol="WTI", key="k"):
    correction = {"id": key, "reason": "The vendor erred.", "changes": list(changes)}
    return driven.send([{"correction": correction, "symbol": symbol}])


def assert_carry_on_alike(ours, theirs, bars=BARS):
    assert_same(ours.partition, theirs.partition)
    ours.restart(**ours.changes)
    assert_same(ours.partition, theirs.partition)
    for driven in (ours, theirs):
        driven.assert_alarms_add_up()
        driven.told = Outputs()
        feed(driven, range(bars, bars + 20))
    assert ours.told.risk == theirs.told.risk
    assert_same(ours.partition, theirs.partition)


@pytest.fixture(scope="module")
def wrong():
    """For tests that change nothing."""
    return run({500: 10 * PRICES["WTI"][500]})


@pytest.mark.parametrize("bar", [BARS - 251, 500, BARS - 2])
@pytest.mark.parametrize("kind", ["replace", "add", "remove"])
def test_a_symbol_and_its_portfolio_become_what_the_right_price_gives(bar, kind):
    bar += kind == "add" and bar < 400  # It would be the 251st.
    sent, right = {
        "replace": (10 * PRICES["WTI"][bar], PRICES["WTI"][bar]),
        "add": (None, PRICES["WTI"][bar]),
        "remove": (1.0, None),
    }[kind]
    corrected = run({bar: sent})
    told = correct(corrected, {"ts": at(bar), **({"price": right} if right else {"remove": True})})
    assert (told.rejections, [x.kind for x in told.alerts].count("correction")) == ([], 1)
    # With no close at all, the portfolio waits for that symbol's next.
    bars = BARS + (kind == "remove")
    feed(corrected, range(BARS, bars))
    assert_carry_on_alike(corrected, run({bar: right}, bars), bars)


def test_the_corrected_figures_are_those_of_a_replay_of_the_right_tape(tmp_path):
    corrected = run({500: 1.0})
    correct(corrected, {"ts": at(500), "price": PRICES["WTI"][500]})
    held = {0: -9} | {i: i % 9 - 12 for i in range(69, BARS, 70)}
    book = (f"{at(i)},SP500,1\n{at(i)},WTI,{size}\n" for i, size in held.items())
    rows = [(x, at(i), PRICES[x][i]) for i in range(BARS - 1) for x in PRICES]
    tape = pl.DataFrame(rows, ["symbol", "ts", "price"], orient="row")
    (tmp_path / "BOOK.csv").write_text("time,symbol,quantity\n" + "".join(book))
    replayed = tailgauge.replay(tape, positions=tmp_path / "BOOK.csv", **SETTINGS).summary
    for row in replayed.iter_rows(named=True):
        model, j = corrected.model(row["symbol"], row["model"]), [0.99, 0.9].index(row["level"])
        assert (model.var[j], model.coverage(j, "all").breaches) == (
            row["next_var"],
            row["breaches"],
        )
    assert replayed.height == 18


def test_it_resolves_what_is_no_longer_true_and_repeats_nothing():
    driven = run({600: 10 * PRICES["WTI"][600]})
    earlier, were = {x.id for x in driven.told.alerts}, driven.partition.firing()
    told = correct(driven, {"ts": at(600), "price": PRICES["WTI"][600]})
    (alert,) = (x for x in told.alerts if x.kind == "correction")
    assert (alert.symbol, alert.time, alert.is_open) == (
        "WTI",
        format_time(at(600) * SECOND),
        False,
    )
    assert f"from {10 * PRICES['WTI'][600]:.10g} to {PRICES['WTI'][600]:.10g}" in alert.message
    assert "Reason: The vendor erred." in alert.message
    assert not earlier & {x.id for x in told.alerts}
    resolved = {(x.symbol, x.kind) for x in told.alerts if x.status == "resolved"}
    assert resolved >= {("WTI", "limit"), ("BOOK", "limit")}
    assert not {x.alarm_id for x in were} & {x.alarm_id for x in told.alerts if x.is_open}
    false_crash = format_time(at(601) * SECOND)
    assert any(
        (x.symbol, x.time, x.status) == ("WTI", false_crash, "withdrawn") for x in told.alerts
    )
    assert [(x.symbol, x.follow_up) for x in told.risk] == [("WTI", True), ("BOOK", True)]
    assert told.risk[0].next[0].var == driven.model("WTI", MODELS[0]).var[0]


def test_a_portfolios_breach_alerts_add_up_to_those_of_the_right_price():
    corrected, right = run({560: 10 * PRICES["WTI"][560]}), run()
    told = correct(corrected, {"ts": at(560), "price": PRICES["WTI"][560]})

    def confirmed(driven):
        alerts = (x for x in driven.told.alerts if (x.symbol, x.kind) == ("BOOK", "breach"))
        latest = {(x.alarm_id, x.time): x.status for x in alerts}
        return {key for key, status in latest.items() if status == "confirmed"}

    assert any((x.symbol, x.status) == ("BOOK", "confirmed") for x in told.alerts)
    assert confirmed(corrected) == confirmed(right)


def test_history_marks_what_was_restated_and_the_audit_trail_outlasts_restarts():
    driven = run({500: 1.0})
    correct(driven, {"ts": at(500) + 7, "price": 2.0})
    feed(driven, range(BARS, BARS + 300), restarts={BARS + 5: {}, BARS + 299: {}})
    marks = history(driven.partition, "WTI", "is_restated")
    assert [bar for bar, (marked, _) in marks.items() if marked] == [
        at(i) * SECOND for i in range(500, BARS - 1)
    ]
    (entry,) = driven.partition.corrections()["WTI"]
    assert (entry.time, entry.old_price, entry.new_price) == (at(500) * SECOND, 1.0, 2.0)
    assert (entry.reason, entry.received) == ("The vendor erred.", 2 * 10**15)


@pytest.mark.parametrize("is_listed_since", [False, True])
def test_a_split_that_is_declared_late_is_as_one_that_came_in_time(is_listed_since):
    halved = {i: PRICES["WTI"][i] / 2 for i in range(500, BARS)}
    listed = {BARS - 1: {"splits": [f"WTI,{format_time(at(500) * SECOND)},2:1"]}}
    late = run(halved, restarts=listed if is_listed_since else {})
    assert correct(late, {"ts": at(500), "split": "2:1"}).rejections == []
    assert_carry_on_alike(late, run(halved, first=[{"symbol": "WTI", "ts": at(500), "split": 2}]))
    assert (
        correct(late, {"ts": at(500), "split": 2}, key="again").rejections[0].reason == "unchanged"
    )


@pytest.mark.parametrize("seed", range(3))
def test_corrections_in_any_order_and_across_changes_of_settings(seed, monkeypatch):
    monkeypatch.setattr(bar_log, "SNAPSHOT_BARS", [256, 30, 11][seed])
    monkeypatch.setattr(bar_log, "MOST_PORTFOLIO_SNAPSHOTS", 99)
    chance = random.Random(seed)
    changes = {
        200: {"models": [*MODELS[1:], "gas:window=60,warmup=30"]},
        230: {"levels": [0.95, 0.99], "test_window": 90, "portfolio_window": 80},
        260: {"portfolio_decay": 0.9},
        261: {},
    }
    # With no tick just before a restart, the bar before would close under the new settings.
    bars = chance.sample([i for i in range(60, 298) if not {i, i + 1} & changes.keys()], 8)
    sent, right = ({i: chance.choice([None, 1.0, PRICES["WTI"][i]]) for i in bars} for _ in "12")
    corrected = run(sent, 300, restarts=changes)
    for i in bars:
        change = {"price": right[i]} if right[i] else {"remove": True}
        told = correct(corrected, {"ts": at(i), **change}, key=str(i))
        assert [x.reason for x in told.rejections] == ["unchanged"] * (sent[i] == right[i])
        if chance.random() < 0.3:
            corrected.restart()
    assert_carry_on_alike(corrected, run(right, 300, restarts=changes), 300)


def test_a_bar_of_the_warm_up_can_be_corrected_and_is_still_not_scored():
    both = []
    for price in (1.0, PRICES["WTI"][900]):
        prices = np.array([*PRICES["WTI"][:900], price, *PRICES["WTI"][901:1000]])
        both.append(driven := Driven(**SETTINGS))
        ticks = Ticks.of_prices(at(np.arange(1000)) * SECOND, prices, close=True)
        driven.partition.warm_up("WTI", [ticks], Outputs())
        feed(driven, range(1000, 1010))
    correct(both[0], {"ts": at(900), "price": PRICES["WTI"][900]})
    assert both[0].model("WTI", MODELS[0]).coverage(0, "all").observations == 9
    assert_carry_on_alike(*both, 1010)


def test_a_provisional_breach_that_the_wrong_close_caused_is_withdrawn():
    driven = run({98: 10 * PRICES["WTI"][98]}, 100, models=["historical:window=50"])
    (provisional, _) = (x for x in driven.partition.firing(["WTI"]) if x.kind == "breach")
    told = correct(driven, {"ts": at(98), "price": PRICES["WTI"][99]})
    assert any(
        (x.alarm_id, x.time, x.status) == (provisional.alarm_id, provisional.time, "withdrawn")
        for x in told.alerts
    )
    assert [x for x in driven.partition.firing(["WTI"]) if x.kind == "breach"] == []


def test_a_portfolio_ignores_closes_that_come_again_from_before_a_correction():
    driven, right = run({97: 1.0}, 99), run({97: None}, 99)
    (stale,) = (x for x in driven.forwarded if x.get("closes", {}).get("price") == [1.0])
    correct(driven, {"ts": at(97), "price": 2.0}, key="first")
    restated = driven.forwarded[-1]
    correct(driven, {"ts": at(97), "remove": True}, key="second")
    assert driven.send([stale, restated]).risk == []
    for each in (driven, right):
        feed(each, [99, 100])
    assert_same(driven.partition, right.partition)


def test_a_portfolio_with_no_snapshot_old_enough_has_its_window_mended_and_says_so(monkeypatch):
    monkeypatch.setattr(bar_log, "PORTFOLIO_REACH", 5)
    monkeypatch.setattr(bar_log, "SNAPSHOT_BARS", 5)
    driven = run({70: 1.0}, 100, bar="1m")
    told = correct(driven, {"ts": at(70), "price": PRICES["WTI"][70]})
    assert "cannot be restated" in next(
        x.message for x in told.alerts if x.symbol == "BOOK" and x.kind == "correction"
    )
    assert driven.model("BOOK", "portfolio").var == run(None, 100).model("BOOK", "portfolio").var


@pytest.mark.parametrize(
    ("symbol", "changes", "says"),
    [
        ("WTI", [{"ts": at(BARS - 252), "price": 1}], "too old.*its last 250 bars.*retire"),
        ("WTI", [{"ts": at(500), "price": 1}, {"ts": at(9), "remove": True}], "too old"),
        ("WTI", [{"ts": at(9), "split": 2}], "too old"),
        ("wti", [{"ts": at(500), "price": 1}], "does not watch wti.*Check the name"),
        ("BOOK", [{"ts": at(500), "price": 1}], "is a portfolio. Correct its symbols"),
        ("WTI", [{"ts": at(BARS - 1), "price": 1}], "has not closed.*as a tick"),
        ("WTI", [{"ts": at(500), "price": 1}, {"ts": at(500) + 1, "price": 2}], "two changes"),
        ("WTI", [{"ts": at(500), "price": 0}], "the price 0 is not from"),
        ("WTI", [{"ts": at(500)}], "give one of a price, a split, remove and accept"),
        ("WTI", [{"ts": at(400), "price": PRICES["WTI"][400]}], "already as the correction says"),
        ("WTI", [{"ts": at(400), "split": 1}], "already as the correction says"),
    ],
)
def test_one_that_cannot_be_made_is_refused_with_its_remedy_and_changes_nothing(
    wrong, symbol, changes, says
):
    before = history(wrong.partition, "WTI"), wrong.partition.names()
    told = correct(wrong, *changes, symbol=symbol)
    (rejection,) = told.rejections
    assert pl.Series([rejection.message]).str.contains(says).item(), rejection.message
    assert (told.risk, told.alerts, wrong.partition.corrections()) == ([], [], {})
    assert (history(wrong.partition, "WTI"), wrong.partition.names()) == before


def test_a_portfolio_that_is_made_between_two_corrections_takes_the_second():
    both = run({70: 1.0, 80: 1.0}, 100), run(None, 100)
    correct(both[0], {"ts": at(70), "price": PRICES["WTI"][70]}, key="first")
    for driven in both:
        driven.send([{"symbol": "NEW", "weights": {"SP500": 0.5, "WTI": 0.5}}])
        feed(driven, range(100, 105))
    correct(both[0], {"ts": at(80), "price": PRICES["WTI"][80]}, key="second")
    assert_carry_on_alike(*both, 105)


def test_one_that_comes_again_changes_nothing():
    driven = run(None, 50)
    correct(driven, {"ts": at(9), "price": 1})
    correct(driven, {"ts": at(9), "price": 2}, key="later")
    again = correct(driven, {"ts": at(9), "price": 1})
    assert (again.alerts, history(driven.partition, "WTI")[at(9) * SECOND][0]) == ([], 2)


def test_a_new_file_of_positions_at_every_restart_does_not_shorten_a_portfolios_reach(tmp_path):
    restarts = {}
    for i in range(45, 95, 2):
        (folder := tmp_path / str(i)).mkdir()
        book = positions_file(folder, f"symbol,quantity\nSP500,{i}\nWTI,-9\n")
        restarts[i] = {"positions": [str(book)]}
    corrected = run({44: 1.0, 60: 1.0}, 100, restarts=restarts)
    for i in (44, 60):
        correct(corrected, {"ts": at(i), "price": PRICES["WTI"][i]}, key=str(i))
    assert_carry_on_alike(corrected, run(None, 100, restarts=restarts), 100)


def test_a_split_that_has_left_the_settings_still_counts_in_a_corrected_return():
    halved = {i: PRICES["WTI"][i] / 2 for i in range(50, 80)}
    listed = [f"WTI,{format_time(at(50) * SECOND)},2:1"]
    driven = run(halved | {49: 1.0}, 80, restarts={70: {"splits": []}}, splits=listed)
    correct(driven, {"ts": at(49), "price": PRICES["WTI"][49]})
    change = history(driven.partition, "WTI", "change")[at(50) * SECOND][0]
    assert change == pytest.approx(np.log(PRICES["WTI"][50] / PRICES["WTI"][49]))


def test_a_portfolio_that_missed_a_correction_asks_for_the_symbols_closes_again():
    driven = run({i: PRICES["WTI"][i] / 2 for i in range(50, 60)}, 60)
    late = {"id": "k", "reason": "A split", "changes": [{"ts": at(50), "split": 2}]}
    line = json.dumps({"symbol": "WTI", "correction": late}).encode()
    driven.partition.apply([Message(driven.partition.offset + 1, 2 * 10**15, line)])
    feed(driven, [60], {60: PRICES["WTI"][60] / 2})
    assert driven.partition.portfolios()["BOOK"].behind["WTI"][0] is None
    driven.send([{"symbol": "WTI", "call": {"by": "BOOK", "history": True}}])
    assert driven.model("BOOK", "portfolio").var == pytest.approx(
        direct(*_at_the_close(59), 0.01, 40)[:1] + direct(*_at_the_close(59), 0.1, 40)[:1]
    )


def _at_the_close(bar):
    """The right prices and weights: the split has halved a price and doubled its quantity."""
    prices = np.array([series[: bar + 1] for series in PRICES.values()]).T
    exposures = prices[-1] * [1, -9]
    return prices, exposures / np.abs(exposures).sum()


@pytest.mark.parametrize("bar", ["1d", "30m"])
def test_with_a_calendar_the_time_names_a_bar_of_the_session(bar):
    """Each close is at 16:00 in New York, which belongs to the bar that it ends."""
    both, days = [], closes("SP500")["2018-04":"2018-09"]
    for factor in (10, 1):
        both.append(driven := Driven(**SETTINGS, bar=bar, calendars=["XNYS"]))
        prices = days.where(days.index != "2018-08-03", factor * days)
        driven.send(
            {"symbol": "A", "ts": f"{day:%Y-%m-%d}T20:00Z", "price": x} for day, x in prices.items()
        )
    (shut,) = correct(both[0], {"ts": "2018-08-04", "price": 1}, symbol="A").rejections
    assert "was shut at 2018-08-04" in shut.message
    time = "2018-08-03" if bar == "1d" else "2018-08-03T15:30-04:00"
    correct(both[0], {"ts": time, "price": days["2018-08-03"].item()}, symbol="A")
    assert_same(both[0].partition, both[1].partition)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EXAMPLES", 3))))
def test_corrections_among_portfolios_that_come_change_and_go(seed, monkeypatch):
    chance, settings = random.Random(seed), SETTINGS | {"models": ["ewma:warmup=5"]}
    monkeypatch.setattr(bar_log, "SNAPSHOT_BARS", chance.choice([256, 23]))
    corrected, right, owed = Driven(**settings), Driven(**settings), []
    for i in range(150):
        if chance.random() < 0.1:
            held = dict.fromkeys(chance.sample([*PRICES], chance.randint(1, 2)), 0.5)
            change = chance.choice([{"weights": held}, {"quantities": held}, {"retire": True}])
            book = {"symbol": chance.choice(["A", "B"]), **change}
            for driven in (corrected, right):
                driven.send([book])
        for symbol, prices in PRICES.items():
            tick = {"symbol": symbol, "ts": at(i), "price": prices[i]}
            right.send([tick])
            if is_wrong := i < 140 and chance.random() < 0.04:
                owed.append((i, symbol))
            corrected.send([tick | {"price": 3.0} if is_wrong else tick])
        for bar, symbol in [x for x in owed if x[0] < i and (chance.random() < 0.05 or i > 145)]:
            owed.remove((bar, symbol))
            change = {"ts": at(bar), "price": PRICES[symbol][bar]}
            assert correct(corrected, change, symbol=symbol, key=str(bar)).rejections == []
        if chance.random() < 0.03:
            corrected.restart()
    assert_same(corrected.partition, right.partition)
    corrected.assert_alarms_add_up()
