"""Each kind of alarm, on literal ticks."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import tailgauge
from streams.core.ingest.answers import encode_answer
from streams.core.ingest.lines import Message
from streams.core.ingest.reports import encode_failure, encode_silence
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.times import SECOND
from tailgauge.settings import make_settings
from tests.support.driven import stored
from tests.support.prices import closes, daily_tape, tick_tape
from tests.support.ticks import START, tick

EWMA = "ewma:warmup=2,name=m"
# Two returns of 1% in size, so the third bar's 99% VaR is 2.31%, which is a price of 97.71.
CALM = [tick(0, 100), tick(60, 101), tick(120, 100)]


class Core:
    """A partition that is stored and restored before each message."""

    def __init__(self, **settings):
        self.settings = {"models": [EWMA], "levels": [0.99], "grace": "0s"} | settings
        self.records, self.offset = {}, 0

    def partition(self):
        return Partition(make_settings(**self.settings).config(), self.records)

    def keep(self, partition):
        stored(partition, self.records)
        self.view, self.pending = partition.view("A"), partition.pending()

    def send(self, *lines, kind=None):
        partition, self.offset = self.partition(), self.offset + 1
        self.outputs = partition.apply([Message(self.offset, 2**60, b"\n".join(lines))])
        self.keep(partition)
        return [alert for alert in self.outputs.alerts if kind in (None, alert.kind)]

    def warm_up(self, prices):
        partition, times = self.partition(), (START + 60 * np.arange(-len(prices), 0)) * SECOND
        ticks = Ticks.of_prices(times, np.array(prices, dtype=float), close=True)
        partition.warm_up("A", [ticks], Outputs())
        self.keep(partition)


def statuses(alerts):
    return [alert.status for alert in alerts]


@pytest.mark.parametrize(("close", "verdict"), [(97, "confirmed"), (99, "withdrawn")])
def test_a_breach_is_provisional_at_the_crossing_tick_and_settled_at_the_close(close, verdict):
    core = Core()
    assert core.send(*CALM, tick(181, 97.72)) == []
    (seen,) = core.send(tick(185, 97.7))
    assert seen.message == (
        "A is at 97.7, a log return of -2.33% in the open bar of 2024-06-10T06:16:00Z. That is "
        "beyond the 99% VaR of m, which is 2.31%."
    )
    assert (seen.status, seen.value) == ("provisional", pytest.approx(-math.log(0.977)))
    assert core.send(tick(190, 100), tick(195, 90), tick(200, close)) == []
    assert core.view.firing == [seen]

    (settled,) = core.send(tick(240, close))
    assert (settled.status, settled.alarm_id, settled.time) == (verdict, seen.alarm_id, seen.time)
    assert settled.value == pytest.approx(-math.log(close / 100))
    assert core.view.firing == []


def test_a_price_that_came_during_the_grace_is_judged_by_its_own_bars_var():
    core = Core(grace="10s")
    assert core.send(*CALM, tick(185, 90)) == []
    (alert,) = core.send(json.dumps({"symbol": "A", "clock": START + 190}).encode())
    assert (alert.status, alert.time[11:16]) == ("provisional", "06:16")


def test_a_price_that_is_not_the_latest_or_not_usable_crosses_nothing():
    assert Core().send(*CALM, tick(200, 100), tick(190, 50), tick(205, -1), kind="breach") == []


def test_a_provisional_breach_waits_for_its_own_bar_though_an_earlier_one_turns_up():
    core = Core(grace="5m")
    core.send(*CALM, json.dumps({"symbol": "A", "close_through": START + 120}).encode())
    alerts = core.send(tick(250, 90)) + core.send(tick(190, 90), tick(900, 90))
    assert [(a.status, a.time[11:16]) for a in alerts] == [
        ("provisional", "06:17"),
        ("confirmed", "06:16"),
        ("withdrawn", "06:17"),
    ]


def test_breaches_are_those_that_pandas_finds_in_the_ticks_and_forecasts():
    tape = tick_tape().filter(symbol="SP500")
    result = tailgauge.replay(tape, models=["ewma:warmup=20", "normal:window=20"], returns="simple")
    prices = pd.Series(tape["price"], pd.to_datetime(tape["time"], unit="ms", utc=True))
    prices = prices.groupby(level=0).last()
    # A tick in a bar's first second comes before its forecast, unless it is then still the latest.
    minute = prices.index.floor("min")
    in_grace = pd.Series((prices.index - minute).total_seconds() < 1, prices.index)
    sure, bars = prices[~in_grace].resample("min").min(), prices.resample("min")
    rows = result.forecasts.to_pandas()
    before = rows["time"].map(bars.last().dropna().shift())
    keys = rows[["model", "level"]].assign(time=rows["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"))

    def where(mask):
        return set(keys[mask].itertuples(index=False, name=None))

    def having(status):
        return {(a.model, a.level, a.time) for a in result.alerts if a.status == status}

    assert having("confirmed") == where(rows["breach"])
    assert having("withdrawn") == having("provisional") - having("confirmed") != set()
    assert where(rows["time"].map(sure) / before - 1 < -rows["var"]) <= having("provisional")
    assert having("provisional") <= where(rows["time"].map(bars.min()) / before - 1 < -rows["var"])
    assert {(a.level, a.severity) for a in result.alerts if a.kind == "breach"} == {
        (0.99, "warning"),
        *((level, "info") for level in (0.975, 0.95, 0.9)),
    }


def test_breach_levels_chooses_which_breaches_are_alerts():
    core = Core(levels=[0.99, 0.9], breach_levels=[0.9])
    assert {alert.level for alert in core.send(*CALM, tick(180, 80), tick(240, 80))} == {0.9}


def test_a_limit_fires_above_it_and_resolves_a_tenth_below_it():
    limits = [
        {"symbols": ["*", "!W*"], "level": 99, "var": "4%"},
        {"symbols": "WTI", "level": 0.975, "es": 0.08, "severity": "warning"},
    ]
    result = tailgauge.replay(daily_tape(), models=["ewma"], limits=limits)
    for symbol, level, measure, most, severity in (
        ("SP500", 0.99, "var", 0.04, "critical"),
        ("WTI", 0.975, "es", 0.08, "warning"),
    ):
        rows, expected = result.forecasts.filter(symbol=symbol, level=level), []
        for figure in rows[measure]:
            if figure <= 0.9 * most if len(expected) % 2 else figure > most:
                expected.append(figure)
        alerts = [a for a in result.alerts if (a.kind, a.symbol) == ("limit", symbol)]
        assert [alert.value for alert in alerts] == expected
        assert statuses(alerts)[:2] == ["firing", "resolved"]
        assert {(a.measure, a.threshold, a.severity) for a in alerts} == {(measure, most, severity)}
        assert len({alert.alarm_id for alert in alerts}) == 1


def test_a_limit_that_is_taken_out_of_the_settings_resolves():
    core = Core(limits=[{"level": 0.99, "var": 0.02}])
    (fired,) = core.send(*CALM, tick(180, 100))
    assert fired.message == (
        "A: after the bar of 2024-06-10T06:15:00Z, the 99% VaR of m is 2.31%, above its "
        "limit of 2%."
    )
    core.settings["limits"] = []
    (resolved,) = core.send(tick(240, 100))
    assert (resolved.status, resolved.alarm_id) == ("resolved", fired.alarm_id)
    assert (core.view.firing, "no longer set" in resolved.message) == ([], True)


def test_a_warm_up_raises_nothing_but_the_limits_that_it_ends_above():
    core = Core(models=[EWMA, "garch:window=20"], limits=[{"level": 0.99, "var": 0.001}])
    core.warm_up([*[100] * 80, 0, *(100 * 0.9 ** np.arange(40) ** 1.5)])
    assert [alert.kind for alert in core.view.firing] == ["limit"] * 2
    assert core.view.models[0].drift == [pytest.approx(250 / (100 * 365.25 * 1440 + 250))]
    assert not core.view.history.outcome.any()


def test_a_silence_fires_until_a_newer_price_and_moves_no_clock():
    core, last = Core(), (START + 120) * SECOND
    core.send(*CALM)
    assert core.send(encode_silence("A", last - 60 * SECOND, 300)) == []  # A price overtook it.
    (stale,) = core.send(encode_silence("A", last, 300), encode_silence("A", last, 300))
    assert stale.message.startswith("A: no usable price has come for 5 minutes. The last is dated")
    assert core.send(tick(120, 100), tick(1, 100), tick(500, 0), kind="stale_feed") == []
    (resumed,) = core.send(tick(130, 100), tick(140, 100), kind="stale_feed")
    assert (resumed.status, resumed.alarm_id) == ("resolved", stale.alarm_id)
    assert core.outputs.rejections == []


@pytest.mark.parametrize(
    "report",
    [
        3,
        {"of": "silence", "since": "soon", "seconds": 1},
        {"of": "silence", "since": "2024-06-10", "seconds": -1},
        {"of": "failure", "model": "m", "request": "", "cause": ""},
        {"of": "failure", "model": "x", "request": "", "cause": "\x1b[2J"},
    ],
)
def test_a_report_that_is_not_a_hosts_is_rejected(report):
    core = Core()
    assert core.send(*CALM, json.dumps({"symbol": "A", "report": report}).encode()) == []
    assert [rejection.reason for rejection in core.outputs.rejections] == ["malformed"]


def test_retiring_a_symbol_ends_its_alarms_and_only_a_price_brings_it_back():
    core, retire = Core(limits=[{"level": 0.99, "var": 0.02}]), b'{"symbol":"A","retire":true}'
    raised = core.send(*CALM, tick(180, 90), tick(181, 0))
    ended = core.send(retire, b'{"symbol": "A", "clock": 1718999999}', retire)
    assert {a.alarm_id for a in ended if a.is_relief} == {a.alarm_id for a in raised}
    assert (len(ended), core.view, core.outputs.rejections) == (3, None, [])
    assert core.partition().totals.accepted == 4
    assert (core.send(tick(0, 5)), core.view.models[0].warmup_left) == ([], 2)


def minutes(prices, first=0):
    return [tick(60 * (first + i), float(price)) for i, price in enumerate(prices)]


@pytest.mark.parametrize("model", ["garch", "gas"])
def test_a_model_that_cannot_be_fitted_fails_until_it_can(model):
    core = Core(models=[f"{model}:window=100,warmup=100,refit=10"])
    moving = closes("SP500").to_numpy()[:300]
    (alert,) = core.send(*minutes([moving[1], *[moving[0]] * 109]), kind="model_failing")
    assert "had no forecast, at one level or more, for 3 of its last bars" in alert.message
    assert statuses(core.send(*minutes(moving, 110), kind="model_failing")) == ["resolved"]
    (alert,) = core.send(*minutes([moving[-1]] * 150, 410), kind="model_failing")
    assert "has failed its last 3 fits, so its forecasts rest on old" in alert.message


def test_a_batched_model_that_is_out_of_reach_fails_before_the_close_and_is_then_judged():
    core = Core(models=["llm:model=x,name=llm"], limits=[{"level": 0.99, "es": 0.04}])
    core.send(*minutes(closes("SP500").to_numpy()[:31]), tick(60 * 31, 1000))
    request = core.pending[0].request
    assert core.send(encode_failure("A", "llm", "another request", "No.")) == []
    (alert,) = core.send(encode_failure("A", "llm", request.id, "It refused\nthe key."))
    assert alert.message.endswith("has no forecast from it. It refused the key.")
    alerts = core.send(encode_answer("A", "llm", request, np.full_like(request.no_answer(), 0.05)))
    assert [(alert.kind, alert.status) for alert in alerts] == [
        ("model_failing", "resolved"),
        ("limit", "firing"),
        ("breach", "provisional"),
    ]


def test_the_trail_holds_the_last_bars_as_scored_even_if_the_models_change_places():
    core = Core(models=[EWMA, "normal:window=20"], levels=[0.99, 0.9])
    prices = closes("SP500").to_numpy()[:400]
    core.send(*minutes(prices[:300]))
    risk = core.outputs.risk
    core.settings["models"].reverse()
    core.send(*minutes(prices[300:], 300))
    risk = (risk + core.outputs.risk)[-250:]
    rows = [next(row for row in bar.scored if (row.model, row.level) == ("m", 0.9)) for bar in risk]
    history = core.view.history
    assert history.returns.tolist() == [bar.bar_return for bar in risk]
    assert history.var[:, 3].tolist() == pytest.approx([row.var for row in rows], rel=1e-7)
    assert history.outcome[:, 3].tolist() == [1 + row.breach for row in rows]
