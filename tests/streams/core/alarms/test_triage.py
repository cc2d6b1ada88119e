"""Which alerts need a person."""

import json
from collections import Counter
from typing import get_args

import numpy as np
import polars as pl
import pytest

import tailgauge
from streams.core.alarms.alarm import Alarm
from streams.core.alarms.present import present_alarms
from streams.core.alarms.triage import Triage
from streams.core.messages import AlertKind
from streams.errors import TailgaugeError
from tests.support.books import at_closes, positions_file, ticks_of, wide
from tests.support.desk import DAYS, Desk, market
from tests.support.driven import Driven
from tests.support.prices import daily_tape
from tests.support.ticks import make_config

MODELS = ["ewma", "historical"]
OF_MODELS = {"breach", "drift", "kupiec", "christoffersen", "traffic_light", "model_failing"}
FAULTS = {"stale_feed", "stale_position", "bad_price", "suspect_price", "frozen_price"}
FAULTS |= {"symbol_halted", "correction"}


@pytest.mark.parametrize(
    ("symbol", "model", "level", "expected"),
    [
        ("FREE", "ewma", 0.99, OF_MODELS | {"challenger"}),
        ("FREE", "ewma", 0.95, {"challenger"}),
        ("FREE", "historical", 0.99, {"challenger"}),
        ("HELD", "ewma", 0.99, set()),
        ("SOLD", "ewma", 0.99, OF_MODELS | {"challenger"}),
        ("BOOK", "portfolio-auto", 0.99, OF_MODELS | {"challenger"}),
        ("BOOK", "portfolio", 0.99, {"challenger"}),
    ],
)
def test_each_kind_of_alert_has_its_rule(tmp_path, symbol, model, level, expected):
    book = positions_file(tmp_path, "symbol,weight\nHELD,1\nSOLD,0\n")
    triage = Triage(make_config(MODELS, [0.95, 0.99], positions=book))
    alerts = (
        Alarm(x, "info", symbol, model, level).alert("firing", 0, "") for x in get_args(AlertKind)
    )
    found = {alert.kind for alert in map(triage, alerts) if alert.actionable is True}
    assert found == expected | FAULTS | {"limit", "test"}


@pytest.mark.parametrize(
    ("settings", "model", "level"),
    [
        ({"levels": [0.95, 0.99, 0.995]}, "ewma", 0.99),
        ({"levels": [0.9, 0.975]}, "ewma", 0.975),
        ({"primary_model": "historical", "alert_level": "95%"}, "historical", 0.95),
    ],
)
def test_the_primary_model_and_the_alert_level_can_be_set(settings, model, level):
    result = tailgauge.replay(
        daily_tape(first="2007-01-01", last="2009-01-01"), models=MODELS, **settings
    )
    heard = [x for x in result.alerts if x.actionable and x.kind != "challenger"]
    breaches = [x for x in heard if x.status == "confirmed"]
    rows = result.forecasts.filter("breach", model=model, level=level)
    assert sorted((x.symbol, x.time[:10]) for x in breaches) == sorted(
        rows.select("symbol", pl.col("time").cast(str)).rows()
    )
    assert {(x.model, x.level) for x in heard} == {(model, level)}
    assert {x.actionable for x in result.alerts} == {True, False}


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"primary_model": "ewm"}, "no model is labelled 'ewm'. Did you mean 'ewma'"),
        ({"primary_model": "portfolio"}, "Set primary_portfolio_model"),
        ({"primary_portfolio_model": "ewma"}, "primary_portfolio_model: no model"),
        ({"alert_level": 95}, "alert_level is 0.95, which levels lacks"),
    ],
)
def test_a_primary_that_the_monitor_lacks_is_refused(settings, says):
    with pytest.raises(TailgaugeError, match=says):
        make_config(MODELS, **settings)


def test_a_symbol_speaks_for_itself_only_while_no_portfolio_holds_it_live_as_in_a_replay(tmp_path):
    rows = ["2007-01-03,SP500,1", "2008-09-29,WTI,1", "2008-11-20,SP500,1"]
    book = positions_file(tmp_path, "\n".join(["date,symbol,weight", *rows]))
    tape = wide(first="2007-01-01", last="2009-06-01").unpivot(
        index="time", variable_name="symbol", value_name="price"
    )
    settings = {"models": ["ewma"], "levels": [0.95], "positions": book, "bar": "1d"}
    replayed = tailgauge.replay(tape, **settings).alerts
    for symbol, if_swapped in (("SP500", True), ("WTI", False)):
        own = [x for x in replayed if (x.symbol, x.kind) == (symbol, "breach")]
        # Positions count from the close of their date, so that day's loss is the old ones'.
        is_swapped = ["2008-09-29" < x.time[:10] <= "2008-11-20" for x in own]
        assert [x.actionable for x in own] == [x == if_swapped for x in is_swapped]
        assert set(is_swapped) == {True, False}

    (live := Driven(**settings)).send(ticks_of(tape.sort("time")))
    marks = {x.id: x.actionable for x in live.told.alerts}
    assert [marks[x.id] for x in replayed] == [x.actionable for x in replayed]


def test_positions_that_are_sent_change_who_speaks_and_an_edited_file_has_the_last_word(tmp_path):
    desk, tape = Desk(tmp_path, "symbol,quantity\nAAA,10\nBBB,10\n"), market(30)
    desk.publish(tape)
    prices, days = tape.row(-1, named=True), iter(range(30, 40))

    def speaking():
        """Those whose fall is actionable."""
        prices.update({name: prices[name] * 0.7 for name in ("AAA", "BBB", "SAP")})
        day = next(days)
        alerts = desk.tick(day, **{name: prices[name] for name in ("AAA", "BBB", "SAP")})
        breaches = [x for x in alerts if x.status == "provisional" and x.model != "portfolio"]
        assert len(breaches) == 3
        loud = {x.symbol for x in breaches if x.actionable}
        assert loud == {x for x in ("AAA", "BBB", "SAP") if not desk.partition.view(x).is_held}
        desk.send(*({"symbol": x.symbol, "close_through": DAYS[day]} for x in breaches))
        return loud

    assert speaking() == {"SAP"}
    desk.send({"symbol": "BOOK", "quantities": {"AAA": 10, "SAP": 5}})
    desk.restart()
    assert speaking() == {"BBB"}
    positions_file(tmp_path, "symbol,quantity\nAAA,0\nBBB,20\nSAP,1\n")
    desk.restart(is_final=True)
    assert speaking() == {"AAA"}
    desk.send({"symbol": "BOOK", "retire": True})
    assert speaking() == {"AAA", "BBB", "SAP"}
    desk.send({"symbol": "BOOK", "quantities": {"AAA": 10}})
    assert [x for x in ("AAA", "BBB", "SAP") if desk.partition.view(x).is_held] == ["AAA"]


def test_the_filtered_model_stands_in_until_the_recommended_one_has_a_forecast():
    tape, weights = wide(first="2008-01-01", last="2010-12-31"), {"SP500": 1.0}
    settings = {"models": ["ewma"], "levels": [0.95], "positions": weights, "portfolio_window": 50}
    result = tailgauge.replay(tape, **settings)
    ready = str(result.forecasts.filter(model="portfolio-auto")["time"].min())
    own = [x for x in result.alerts if (x.symbol, x.kind) == ("portfolio", "breach")]
    wanted = [x.model == f"portfolio-{'filtered' if x.time[:10] < ready else 'auto'}" for x in own]
    assert [x.actionable for x in own] == wanted
    assert len({x.model for x in own if x.actionable}) == 2
    named = tailgauge.replay(tape, **settings, primary_portfolio_model="portfolio").alerts
    assert {
        x.model for x in named if x.symbol == "portfolio" and x.kind == "breach" and x.actionable
    } == {"portfolio"}


def test_a_confirmed_breach_stands_as_it_was_sent_until_the_next_close(tmp_path):
    desk, tape = Desk(tmp_path, "symbol,quantity\nAAA,100\n"), market(260)
    desk.publish(tape)
    fallen = {name: 0.85 * tape[name][-1] for name in ("AAA", "BBB")}

    def close(day):
        desk.tick(day, **fallen)
        return desk.send(*({"symbol": name, "close_through": DAYS[day]} for name in fallen))

    def standing():
        every = (x.alert for view in desk.partition.views() for x in present_alarms(view))
        return {alert.id: alert.message for alert in every if alert.kind == "breach"}

    sent = [x for x in close(260) if x.actionable and x.kind == "breach"]
    assert sorted(x.symbol for x in sent) == ["BBB", "BOOK"]
    for is_final in (False, True):
        desk.restart(is_final=is_final)
        assert standing() == {alert.id: alert.message for alert in sent}
    close(261)
    assert standing() == {}


def test_a_better_challenger_is_told_once_whatever_restarts_there_are():
    """The primary has normal errors and forgets in days, so it is far too bold at 97.5%."""
    models, ticks = (
        ["ewma:decay=0.5,name=bold", "ewma"],
        ticks_of(daily_tape().filter(symbol="SP500")),
    )
    replayed = tailgauge.replay(daily_tape().filter(symbol="SP500"), models=models, levels=[0.975])
    (notice,) = (x for x in replayed.alerts if x.kind == "challenger")
    rows = replayed.forecasts.filter(pl.col("time").cast(str) <= notice.time[:10])
    score = (0.025 - pl.col("breach")) * (pl.col("return") + pl.col("var"))
    scores = dict(rows.group_by("model").agg(score.sum()).rows())
    assert (notice.model, notice.actionable, notice.is_open) == ("ewma", True, False)
    assert f"Over {len(rows) // 2:,} bars" in notice.message
    assert f"{1 - scores['ewma'] / scores['bold']:.1%} lower" in notice.message

    live = Driven(models=models, levels=[0.975], bar="1d")
    for k, part in enumerate(np.array_split(ticks, 9)):
        live.send(part)
        live.restart(**({"models": [*models, "normal"]} if k == 7 else {}))
    assert [x for x in live.told.alerts if x.kind == "challenger"] == [notice]
    assert live.model("SP500", "ewma").lead == 1.0
    live.restart(primary_model="ewma")
    assert [x.lead for x in live.partition.view("SP500").models] == [0.01, None]


def test_a_year_of_a_real_book_wakes_its_desk_seldom_and_for_every_breach(reference_data, tmp_path):
    panels = reference_data / "panels"
    book = pl.read_csv(panels / "us_largecap_portfolios.csv").filter(portfolio="neutral-30")
    prices = pl.read_csv(panels / "us_largecap_adjclose_2005_2023.csv.gz", try_parse_dates=True)
    tape = prices.select("date", *book["symbol"]).filter(pl.col("date").dt.year() >= 2018)
    result = tailgauge.replay(tape, positions=book, start="2022-01-01", end="2022-12-31")
    result.write(tmp_path)
    alerts = list(map(json.loads, (tmp_path / "alerts.jsonl").read_text().splitlines()))
    marks = Counter(alert["actionable"] for alert in alerts)
    assert (marks[False] > 10_000, 0 < marks[True] <= 251) == (True, True)
    heard = [alert for alert in at_closes(alerts) if alert["actionable"]]
    assert sum(x["severity"] == "critical" for x in heard) <= 5
    days = result.forecasts.filter("breach", model="portfolio-auto", level=0.99)["time"]
    assert [x["time"][:10] for x in heard if x["kind"] == "breach"] == list(map(str, days))
