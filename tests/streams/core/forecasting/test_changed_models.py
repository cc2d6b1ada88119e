"""A restart with other models. The expected figures are those of a monitor that never stopped."""

import numpy as np
import polars as pl
import pytest

import tailgauge
from forecasters.ewma import Ewma
from forecasters.registry import FORECASTERS
from streams.errors import TailgaugeError
from tests.support.books import ticks_of
from tests.support.driven import Driven
from tests.support.prices import closes, daily_tape
from tests.support.ticks import START

DAYS = ticks_of(daily_tape(first="2007-01-01").filter(symbol="SP500"))
HOURS = [
    {"symbol": "SP500", "ts": START + 3600 * i, "price": price}
    for i, price in enumerate(closes("SP500")["2007":"2009-06"])
]
OLD = ["ewma", "gas"]


def run(models, ticks=DAYS, **settings):
    driven = Driven(models=models, **{"levels": [0.99], "bar": "1d"} | settings)
    driven.send(ticks)
    return driven


@pytest.mark.parametrize(("ticks", "bar"), [(DAYS, "1d"), (HOURS, "1h")], ids=["days", "hours"])
def test_old_models_keep_their_state_and_new_ones_warm_up_from_the_stored_returns(ticks, bar):
    new = ["auto", "garch", "normal:seasonal=false"]
    steady, changed = run(OLD + new, ticks, bar=bar), run(OLD, ticks[:400], bar=bar)
    opening = changed.restart(models=new + OLD[::-1])
    assert changed.partition.changes["auto starts from the stored returns"] == 1
    assert changed.model("SP500", "auto").coverage(0, "all").observations == 0
    (announced,) = opening.risk
    assert (announced.follow_up, announced.id.endswith("/settings-1")) == (True, True)

    changed.send(ticks[400:])
    for model in OLD:
        assert changed.scored("SP500", model) == steady.scored("SP500", model)
        ours, theirs = (each.model("SP500", model) for each in (changed, steady))
        assert ours.coverage(0, "all") == theirs.coverage(0, "all")
    for model, first in zip(new, announced.next, strict=True):
        scored = changed.scored("SP500", model)
        assert scored == steady.scored("SP500", model)[-len(ticks[400:]) :]
        assert (first.model, first.var) == (model, scored[0][1])
    again = changed.restart(models=OLD + new)
    assert (again.risk, again.alerts) == ([], [])
    assert not changed.partition.changes
    changed.assert_alarms_add_up()


def test_a_new_model_has_the_last_thousand_returns_and_no_others():
    tape = daily_tape(first="2003-01-01").filter(symbol="SP500")
    changed = run(["ewma"], ticks_of(tape[:1502]))
    changed.restart(models=["garch"])
    expected = tailgauge.replay(tape[500:1502], models=["garch"], levels=[0.99]).forecasts
    assert changed.model("SP500", "garch").var == [expected["var"][-1]]


def test_the_chart_keeps_each_old_models_line_and_has_none_for_a_new_one():
    changed = run(OLD, DAYS[:400])
    before = changed.partition.view("SP500").history
    changed.restart(models=["garch", "gas"])
    after = changed.partition.view("SP500").history
    np.testing.assert_array_equal(after.var[:, 1], before.var[:, 1])
    assert (np.isnan(after.var[:, 0]).all(), after.outcome[:, 0].any()) == (True, False)


def test_a_redefined_model_starts_a_new_backtest_as_does_a_blend_of_it():
    models = ["ewma:name=m", "auto:members=m,name=blend", "garch"]
    changed = run(models, DAYS[:500])
    changed.restart(models=["ewma:name=m,decay=0.9", *models[1:]])
    standings = changed.partition.view("SP500").models
    assert [standing.coverage(0, "all").observations for standing in standings] == [0, 0, 248]
    changed.send(DAYS[500:])
    assert (
        changed.scored("SP500", "m")[248:]
        == run(["ewma:name=m,decay=0.9"]).scored("SP500", "m")[248:]
    )
    assert len(changed.scored("SP500", "blend")) == len(changed.scored("SP500", "garch"))
    changed.assert_alarms_add_up()


@pytest.mark.parametrize("away", [0, 30])
def test_a_model_that_is_dropped_ends_its_alarms_and_can_come_back_with_its_record(away):
    changed = run(OLD, DAYS[:480])
    firing = {a.alarm_id for a in changed.partition.view("SP500").firing if a.model == "ewma"}
    assert firing
    ended = changed.restart(models=["gas"]).alerts
    assert {alert.alarm_id for alert in ended if alert.is_relief} == firing
    changed.send(DAYS[480 : 480 + away])
    assert {alert.alarm_id for alert in changed.restart().alerts if alert.is_open} == firing
    changed.send(DAYS[480 + away :])
    expected = run(OLD).scored("SP500", "ewma")
    assert changed.scored("SP500", "ewma") == expected[:228] + expected[228 + away :]
    assert changed.model("SP500", "ewma").coverage(0, "all").observations == len(expected) - away
    changed.assert_alarms_add_up()


def test_a_dropped_model_is_forgotten_once_the_stored_returns_have_passed_it():
    ticks = ticks_of(daily_tape(first="2003-01-01").filter(pl.col("symbol") == "SP500"))
    changed = run(OLD, ticks[:300])
    changed.restart(models=["ewma"])
    for part, is_kept in ((ticks[300:1300], True), (ticks[1300:1301], False)):
        changed.send(part)
        changed.store(is_final=True)
        assert (b"gas:" in changed.latest_snapshot("SP500")) == is_kept


def test_models_with_one_predictor_can_join_and_return_at_different_bars():
    a, b = (
        f"{family}:window=100,predictor=arima,arima_p=1,arima_q=0,predictor_refit=0,name={family}"
        for family in ("normal", "ewma")
    )
    steady, changed = run([a, b], DAYS[:200]), run([a], DAYS[:120])
    for models, end in (([b], 140), ([b, a], 160), ([a, b], 200)):
        changed.restart(models=models)
        changed.send(DAYS[end - (40 if end == 200 else 20) : end])
    for model in ("normal", "ewma"):
        assert changed.scored("SP500", model)[-60:] == steady.scored("SP500", model)[-60:]


def test_a_redefined_model_does_not_reuse_the_id_of_a_breach_that_was_withdrawn():
    crash = {"symbol": "SP500", "ts": DAYS[300]["ts"], "price": 900}
    changed = run(["ewma:name=m"], [*DAYS[:300], crash])
    changed.restart(models=["ewma:name=m,decay=0.97"])
    for tick in (crash | {"price": 800}, DAYS[301]):
        changed.send([tick])
        changed.restart(models=["ewma:name=m,decay=0.97"])
    told = [a.status for a in changed.told.alerts if a.kind == "breach" and crash["ts"] in a.time]
    assert told == ["provisional", "withdrawn", "confirmed"]
    changed.assert_alarms_add_up()


def test_a_new_batched_model_asks_only_for_the_open_bar():
    changed = run(OLD, DAYS[:400])
    changed.restart(models=["ewma", "llm:model=any,name=llm", "auto:members=llm"])
    assert [x.request.origin for x in changed.partition.pending()] == [398]
    assert changed.model("SP500", "auto:members=llm").var[0] > 0


def test_a_users_model_whose_state_no_longer_fits_is_told_to_take_another_name(monkeypatch):
    class Mine(Ewma):
        extra = "old"

        def initial_state(self):
            return super().initial_state() | {self.extra: np.ones(1, bool)}

    monkeypatch.setitem(FORECASTERS, "mine", Mine)
    changed = run(["mine"], DAYS[:300])
    changed.restart()
    Mine.extra = "new"
    with pytest.raises(TailgaugeError, match=r"mine on SP500 does not fit.*another name="):
        changed.restart()
    assert changed.restart(models=["mine:name=second"]).risk
