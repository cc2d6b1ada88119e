"""One model's or one symbol's failure touches no other, and shows."""

import json
import math
import time

import numpy as np
import polars as pl
import pytest

import tailgauge
from forecasters.custom import forecaster_of
from forecasters.ewma import Ewma
from forecasters.historical import Historical
from forecasters.registry import FORECASTERS
from streams.core.alarms.feed import FeedAlarms
from streams.core.bars.builder import BarBuilder
from streams.hosts import watchdog
from streams.hosts.book_clock import BookClock
from tests.support.books import positions_file, ticks_of
from tests.support.driven import Driven
from tests.support.exported import exported
from tests.support.monitors import history
from tests.support.prices import daily_tape
from tests.support.ticks import make_config

TAPE = daily_tape(first="2008-06-01", last="2009-03-31").filter(pl.col("symbol") != "NASDAQ")
TICKS = ticks_of(TAPE)
# Only WTI rose by over 15% in a day, on 22 September 2008.
SPIKE = "2008-09-22T00:00:00Z"
SETTINGS = {"levels": [0.9], "bar": "1d"}
SOUND = "historical:window=20"


def refuse(returns):
    if max(returns) > 0.15:
        raise ZeroDivisionError("no such\nday")


def function(returns, levels):
    refuse(returns[-1:])
    return levels * returns.std()


@pytest.fixture(autouse=True)
def faulty(monkeypatch):
    def forecast_rows(self, block, state, result, sound=Ewma.forecast_rows):
        sound(self, block, state, result)  # So the state of every row has changed by the error.
        refuse(block.history[block.ends - 1])

    monkeypatch.setattr(Ewma, "forecast_rows", forecast_rows)
    monkeypatch.setitem(FORECASTERS, "function", forecaster_of(function))


def samples(driven, name):
    return [(labels, value) for x, labels, value in exported(driven.partition) if x == name]


@pytest.mark.parametrize(("model", "missed"), [("ewma", 20), ("function", 1)])
def test_a_models_error_costs_only_its_own_forecasts_on_that_symbol(model, missed):
    models = [f"{model}:window=20,name=m", SOUND]
    whole, stepwise, without = (Driven(models=m, **SETTINGS) for m in (models, models, [SOUND]))
    for driven in (whole, without):
        driven.send(TICKS)
    for i, tick in enumerate(TICKS):
        stepwise.send([tick])
        if i % 7 == 0:
            stepwise.restart()

    assert whole.scored("WTI", SOUND) == without.scored("WTI", SOUND)
    assert len(whole.scored("SP500", "m")) == len(whole.scored("SP500", SOUND))
    days = [day for day, *_ in whole.scored("WTI", SOUND)]
    lacking = sorted({*days} - {day for day, *_ in whole.scored("WTI", "m")})
    assert lacking == days[days.index(SPIKE) + 1 :][:missed]
    assert (whole.model("WTI", "m").missed, whole.model("WTI", "m").errors) == (missed, 1)
    assert [x for x, count in samples(whole, "model_errors_total") if count] == [
        {"symbol": "WTI", "model": "m"}
    ]

    began, ended = (alert for alert in whole.told.alerts if alert.kind == "model_failing")
    assert (began.symbol, began.model, began.time, ended.status) == ("WTI", "m", SPIKE, "resolved")
    assert "ZeroDivisionError: no such day (in test_isolation.py, line" in began.message

    assert stepwise.scored("WTI", "m") == whole.scored("WTI", "m")
    assert set(stepwise.told.alerts) == set(whole.told.alerts)
    result = tailgauge.replay(TAPE, models=models, **SETTINGS)
    replayed = result.forecasts.filter(symbol="WTI", model="m")["var"].to_list()
    assert replayed[:-1] == [var for _, var, _ in whole.scored("WTI", "m")]
    assert any("Model 'm' failed on WTI: ZeroDivisionError" in c for c in result.cautions)


def test_a_function_that_failed_on_a_return_still_has_it_in_its_window():
    driven = Driven(models=["function:window=20,name=m"], **SETTINGS)
    driven.send(TICKS)
    prices = TAPE.filter(pl.col("time") <= pl.date(2008, 9, 23), symbol="WTI")["price"]
    (var,) = (var for day, var, _ in driven.scored("WTI", "m") if day.startswith("2008-09-24"))
    assert var == pytest.approx(0.9 * np.diff(np.log(prices))[-20:].std())


@pytest.mark.parametrize("fault", [KeyError, MemoryError, SystemExit])
def test_a_users_model_that_cannot_be_made_for_one_symbol_fails_only_there(monkeypatch, fault):
    class Choosy(Historical):
        def initial_state(self):
            if self.series.symbol == "WTI":
                raise fault("no such symbol")
            return super().initial_state() | {"extra": np.ones(1)}

    monkeypatch.setitem(FORECASTERS, "choosy", Choosy)
    driven = Driven(models=["choosy:window=20,name=m", SOUND], **SETTINGS)
    for part in (TICKS[:100], TICKS[100:]):
        driven.send(part)
        driven.restart()
    assert driven.scored("SP500", "m") == driven.scored("SP500", SOUND)
    assert (driven.scored("WTI", "m"), len(driven.scored("WTI", SOUND)) > 100) == ([], True)
    (alert,) = (alert for alert in driven.told.alerts if alert.kind == "model_failing")
    assert (alert.symbol, fault.__name__ in alert.message) == ("WTI", True)


@pytest.fixture
def halted(monkeypatch, tmp_path):
    """WTI meets a bug of ours after 100 ticks."""

    def bad_price(self, time, price, **_):
        raise IndexError("a bug")

    monkeypatch.setattr(FeedAlarms, "_bad_price", bad_price)
    book = positions_file(tmp_path, "symbol,weight\nSP500,0.5\nWTI,0.5\n")
    driven = Driven(models=[SOUND], positions=[str(book)], portfolio_window=20, **SETTINGS)
    driven.send(TICKS[:100])
    driven.store()
    driven.before = history(driven.partition, "WTI"), driven.partition.clocks()[1]
    driven.send([{"symbol": "WTI", "ts": TICKS[100]["ts"], "price": -1}, *TICKS[100:200]])
    driven.send(TICKS[200:300])
    return driven


def test_a_symbols_error_halts_it_alone_and_withdraws_its_figures(halted):
    steady = Driven(models=[SOUND], **SETTINGS)
    steady.send(TICKS[:300])
    assert halted.scored("SP500", SOUND) == steady.scored("SP500", SOUND)
    refused = 1 + sum(tick["symbol"] == "WTI" for tick in TICKS[100:300])
    assert halted.partition.totals.rejected == {"halted": refused}
    assert len(halted.told.rejections) == refused
    assert max(bar.time for bar in halted.told.risk if bar.symbol == "WTI") < TICKS[100]["ts"]
    halted.assert_alarms_add_up()

    (alert,) = (alert for alert in halted.told.alerts if alert.kind == "symbol_halted")
    assert (alert.symbol, alert.severity, "IndexError: a bug" in alert.message) == (
        "WTI",
        "critical",
        True,
    )
    assert ({"symbol": "WTI", "alarm": "symbol_halted"}, 1) in samples(halted, "alarm")
    assert math.isnan(halted.model("WTI", SOUND).var[0])
    for start in range(300, 400):  # The others' snapshots come and go, and so does the log.
        halted.send(TICKS[start : start + 1])
        halted.store(is_final=start % 40 == 0)
    halted.restart()
    assert (history(halted.partition, "WTI"), halted.partition.clocks()[1]) == halted.before


def test_a_portfolio_goes_on_without_a_halted_symbol_and_says_so(halted):
    calls = BookClock(make_config(**SETTINGS), 0, 0).due(halted.partition.portfolios(), 0)
    told = halted.send(json.loads(line) for _, line in calls)
    assert len([bar for bar in told.risk if bar.symbol == "BOOK"]) > 90
    assert "stale_position" in [alert.kind for alert in halted.partition.view("BOOK").firing]


def test_a_halted_symbol_resumes_from_its_checkpoint_at_a_restart(halted):
    (resumed,) = halted.restart().alerts
    assert (resumed.kind, resumed.status) == ("symbol_halted", "resolved")
    assert not halted.send(TICKS[300:]).rejections
    assert halted.model("WTI", SOUND).var[0] > 0
    assert not halted.restart().alerts
    halted.assert_alarms_add_up()


def test_a_halted_symbol_can_be_retired_and_start_afresh(halted):
    assert not halted.send([{"symbol": "WTI", "retire": True}, *TICKS[300:320]]).rejections
    assert not halted.restart().alerts
    assert halted.model("WTI", SOUND).warmup_left > 10
    halted.assert_alarms_add_up()


def test_an_error_in_a_stage_that_all_share_halts_the_symbols_of_that_step_alone(monkeypatch):
    driven = Driven(models=[SOUND], **SETTINGS)
    driven.send(TICKS[:100])
    with monkeypatch.context() as patch:
        patch.setattr(BarBuilder, "add", lambda *_: 1 / 0)
        failed = driven.send(tick for tick in TICKS[100:110] if tick["symbol"] == "WTI")
    assert [(alert.kind, alert.symbol) for alert in failed.alerts] == [("symbol_halted", "WTI")]
    assert {rejection.reason for rejection in failed.rejections} == {"halted"}
    assert {bar.symbol for bar in driven.send(TICKS[110:120]).risk} == {"SP500"}
    driven.assert_alarms_add_up()


def test_a_users_model_that_hangs_in_a_replay_is_named(monkeypatch, caplog):
    def slow(returns, levels):
        deadline = time.monotonic() + 60
        while (
            returns[-1] > 0.15 and "not returned" not in caplog.text and time.monotonic() < deadline
        ):
            time.sleep(0.01)
        return levels * returns.std()

    monkeypatch.setitem(FORECASTERS, "slow", forecaster_of(slow))
    monkeypatch.setattr(watchdog, "HANG_SECONDS", 0.1)
    tailgauge.replay(TAPE.filter(symbol="WTI"), models=["slow:window=20,name=m"], **SETTINGS)
    assert "The model m has not returned for over 0.1 s, on WTI." in caplog.text


def test_an_error_around_a_users_forecast_halts_only_that_symbol_of_the_batch(monkeypatch):
    class Unsaveable(Historical):
        def save(self):
            if self.series.symbol == "WTI" and self.seen:
                raise OSError("cannot")
            return super().save()

    monkeypatch.setitem(FORECASTERS, "unsaveable", Unsaveable)
    driven = Driven(models=["unsaveable:window=20,name=m"], **SETTINGS)
    driven.send(TICKS[:100])
    told = driven.send(TICKS[100:200])
    assert [x.symbol for x in told.alerts if x.kind == "symbol_halted"] == ["WTI"]
    assert {bar.symbol for bar in told.risk} == {"SP500"}
    driven.assert_alarms_add_up()


def test_a_halt_ends_at_its_own_time_though_a_breach_was_open(monkeypatch):
    driven, last = Driven(models=[SOUND], **SETTINGS), TICKS[99]
    driven.send([*TICKS[:100], last | {"price": last["price"] / 2}])
    assert "breach" in {alert.kind for alert in driven.partition.firing([last["symbol"]])}
    with monkeypatch.context() as patch:
        patch.setattr(FeedAlarms, "check", lambda *_: 1 / 0)
        (halt,) = driven.send([last | {"price": -1}]).alerts
    (end,) = (alert for alert in driven.restart().alerts if alert.kind == "symbol_halted")
    assert (end.status, end.time) == ("resolved", halt.time)


def test_a_correction_that_a_users_model_stops_giving_is_no_longer_shown(monkeypatch):
    class Corrected(forecaster_of(lambda returns, levels: levels)):
        @property
        def correction(self):
            return np.array([1.5]) if self.seen < 5 else None

    monkeypatch.setitem(FORECASTERS, "corrected", Corrected)
    driven = Driven(models=["corrected:window=2,name=m"], **SETTINGS)
    driven.send(TICKS[:8])
    assert driven.model("WTI", "m").correction == [1.5]
    driven.send(TICKS[8:20])
    assert driven.model("WTI", "m").correction is None
