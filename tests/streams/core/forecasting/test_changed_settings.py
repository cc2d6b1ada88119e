"""Other levels, another test window, or another portfolio window: the state and history stay."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from forecasters.custom import forecaster_of
from forecasters.registry import FORECASTERS
from streams.core.times import AFTER_ALL, BEFORE_ALL
from tests.support.books import direct, ticks_of, wide
from tests.support.driven import Driven
from tests.support.monitors import history, shown

PRICES = wide(first="2006-01-01", last="2009-06-30").drop_nulls().drop("NASDAQ")
TICKS = ticks_of(
    PRICES.unpivot(index="time", variable_name="symbol", value_name="price").sort("time")
)
BOOK = {"symbol": "BOOK", "weights": {"SP500": 0.6, "WTI": 0.4}}
MODELS = ["auto", "garch:dist=t", "gas:window=300", "historical", "mine:window=50"]
SETTINGS = {"models": MODELS, "levels": [0.99, 0.9], "bar": "1d"}
CUT = 1400


@pytest.fixture(autouse=True)
def mine(monkeypatch):
    function = forecaster_of(lambda returns, levels: -np.quantile(returns, 1 - levels))
    monkeypatch.setitem(FORECASTERS, "mine", function)


def run(ticks=TICKS, **settings):
    driven = Driven(**SETTINGS | settings)
    for batch in ([BOOK], ticks):
        driven.send(batch)
    return driven


def at_level(driven, symbol, level, with_gas=False):
    """`gas` sorts its levels into order, so another level can change its figure at this one."""
    bars = (bar for bar in driven.told.risk if bar.symbol == symbol)
    scored = ((bar.time, x) for bar in bars for x in bar.scored if x.level == level)
    return [(time, x) for time, x in scored if with_gas or not x.model.startswith("gas")]


def test_a_new_level_forecasts_at_once_and_the_others_carry_on():
    changed, steady, always = run(TICKS[:CUT]), run(), run(levels=[0.99, 0.95, 0.9])
    before = history(changed.partition, "WTI")
    opening = changed.restart(levels=[0.99, 0.95, 0.9])
    assert history(changed.partition, "WTI") == before
    assert [len(risk.next) for risk in opening.risk] == [15, 15]
    changed.send(TICKS[CUT:])
    for symbol in ("WTI", "BOOK"):
        assert at_level(changed, symbol, 0.99) == at_level(steady, symbol, 0.99)
        # The stored returns are all that there have been, so nothing is lost by starting late.
        new = at_level(changed, symbol, 0.95, with_gas=True)
        assert new == at_level(always, symbol, 0.95, with_gas=True)[-len(new) :]
        model = changed.partition.view(symbol).models[0]
        assert model.coverage(0, "all") == steady.partition.view(symbol).models[0].coverage(
            0, "all"
        )
        assert (model.coverage(1, "all").observations, model.missed) == ((len(TICKS) - CUT) // 2, 0)
    changed.assert_alarms_add_up()


def test_a_dropped_level_ends_its_alarms_and_stays_in_the_history():
    changed, steady = run(TICKS[:CUT]), run()
    were = {alert.alarm_id for alert in changed.partition.firing() if alert.level == 0.9}
    ended = changed.restart(levels=[0.99]).alerts
    assert {alert.alarm_id for alert in ended if alert.is_relief} == were != set()
    changed.send(TICKS[CUT:])
    assert at_level(changed, "WTI", 0.99) == at_level(steady, "WTI", 0.99)
    parts = changed.partition.history("WTI", BEFORE_ALL, AFTER_ALL)
    assert [setup.levels for setup, entries in parts if len(entries)] == [(0.99, 0.9), (0.99,)]
    changed.assert_alarms_add_up()


@pytest.mark.parametrize("window", [60, 400, 2000])
def test_under_another_test_window_it_is_as_if_it_had_always_had_that(window):
    changed, always = run(TICKS[:CUT]), run(TICKS[:CUT], test_window=window)
    assert changed.restart(test_window=window).alerts
    for ticks in ([], TICKS[CUT:]):
        for driven in (changed, always):
            driven.send(ticks)
        ours, theirs = shown(changed.partition), shown(always.partition)
        for name in ours:
            assert ours[name]["firing"].keys() == theirs[name]["firing"].keys()
            assert ours[name]["readings"] == theirs[name]["readings"]
    changed.assert_alarms_add_up()


def test_a_window_longer_than_the_history_fills_up_from_what_there_is():
    changed = run(TICKS[:CUT], history_bars=0)
    changed.restart(test_window=400)
    always = run(test_window=400)
    assert changed.model("WTI", "mine:window=50").coverage(0, "rolling").observations == 250
    changed.send(TICKS[CUT:])
    ours, theirs = (x.model("WTI", "mine:window=50") for x in (changed, always))
    assert ours.coverage(1, "rolling") == theirs.coverage(1, "rolling")


@pytest.mark.parametrize(("window", "decay"), [(100, 0.94), (600, 0.94), (250, 0.97)])
def test_a_portfolio_takes_another_window_or_decay_at_once_and_keeps_its_backtest(window, decay):
    changed = run(TICKS[:CUT], models=["ewma"])
    before, counted = history(changed.partition, "BOOK"), changed.model("BOOK", "portfolio")
    changed.restart(portfolio_window=window, portfolio_decay=decay)
    assert history(changed.partition, "BOOK") == before
    assert changed.model("BOOK", "portfolio").coverage(0, "all") == counted.coverage(0, "all")
    for ticks in ([], TICKS[CUT:]):
        changed.send(ticks)
        prices = PRICES.drop("time").to_numpy()[: (CUT + len(ticks)) // 2 - 1]
        for label, filtered in (("portfolio", None), ("portfolio-filtered", decay)):
            model = changed.model("BOOK", label)
            expected = direct(prices, np.array([0.6, 0.4]), 0.01, window, filtered)
            assert_allclose([model.var[0], model.es[0]], expected[:2], rtol=1e-9)
            assert (model.warmup_left, model.missed) == (0, 0)
    changed.assert_alarms_add_up()
