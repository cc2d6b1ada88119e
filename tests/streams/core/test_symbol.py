"""Ticks to bars to returns to scored forecasts, on literal ticks and on a long untidy feed."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streams.core.bars.builder import Fate
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.messages import Outputs
from streams.core.state import codec
from streams.core.symbol import SymbolMonitor, SymbolState
from streams.core.times import SECOND
from tests.support.prices import closes
from tests.support.ticks import make_config


def block(*ticks):
    """Each is (seconds, price), or (seconds, Kind) for a control record."""
    kinds = [value if isinstance(value, Kind) else Kind.PRICE for _, value in ticks]
    seconds, prices = np.array(ticks, dtype=float).T
    return Ticks(np.rint(seconds * SECOND).astype(np.int64), prices.copy(), np.uint8(kinds))


def feed(*ticks, **settings):
    return SymbolMonitor("A", make_config(**settings)).feed(block(*ticks))


def bars(step):
    return list(zip((step.time // SECOND).tolist(), step.price.tolist(), strict=True))


@pytest.mark.parametrize("window", [100, 400])
def test_the_running_scores_are_those_of_the_window_and_of_all_bars(window):
    returns = 0.01 * np.random.default_rng(6).standard_t(4, 900)
    returns[:100], returns[100] = 1e-12, -0.01  # A breach of almost nothing, which must not linger.
    ticks = Ticks.of_prices(60 * SECOND * np.arange(900), np.exp(returns.cumsum()), close=True)
    monitor = SymbolMonitor("A", make_config(levels=[0.9], test_window=window))
    step = monitor.feed(ticks)
    for span, bars in (("rolling", slice(-window, None)), ("all", slice(2, None))):
        (track,), r = step.tracks, step.returns[bars]
        q, e = -track.var[:-1, 0][bars], track.es[:-1, 0][bars]
        expected = np.mean((0.1 - (r < q)) * (r - q)), 1 + np.mean(r * (r < q) / (0.1 * e))
        assert monitor.view().tracks[0].scores.scores(0, span) == pytest.approx(expected)


def test_symbols_are_refitted_at_the_same_rate_and_on_different_bars():
    ticks = Ticks.of_prices(
        60 * SECOND * np.arange(400), closes("SP500").to_numpy()[:400], close=True
    )
    settings = make_config(models=["garch:window=100,refit=20"])
    fits = np.array(
        [SymbolMonitor(f"S{i}", settings).feed(ticks).tracks[0].fits for i in range(100)]
    )
    assert fits[:, 99].all()
    assert (np.abs(fits[:, 100:300]).sum(axis=1) == 10).all()
    assert fits[:, 100:].sum(axis=0).max() <= 15


def test_a_bar_closes_at_its_end_plus_the_grace_and_no_sooner():
    ticks = [(0, 10), (60, 11), (119.999999, 12), (120, 13)]
    assert bars(feed(*ticks, (120.999999, 14))) == []
    assert bars(feed(*ticks, (121, 14))) == [(60, 12)]


def test_the_close_is_the_latest_tick_and_of_equals_the_last_to_arrive():
    step = feed((0, 10), (90, 11), (90, 12), (120.5, 14), (70, 13), (121, Kind.CLOCK))
    assert bars(step) == [(60, 12)]
    assert not step.fates.any()


def test_a_long_grace_keeps_several_bars_open_in_order():
    step = feed((200, 4), (10, 1), (130, 3), (70, 2), (999, Kind.CLOCK), grace="5m")
    assert bars(step) == [(60, 2), (120, 3), (180, 4)]


def test_a_tick_for_a_closed_bar_is_late_and_changes_nothing():
    step = feed((0, 10), (60, 11), (121, 12), (119, 99), (130, Kind.CLOSE_THROUGH), (179, 99))
    assert bars(step) == [(60, 11), (120, 12)]
    assert np.flatnonzero(step.fates == Fate.LATE).tolist() == [3, 5]


@pytest.mark.parametrize(("kind", "expected"), [("log", math.log(1.1)), ("simple", 0.1)])
def test_an_empty_bar_gives_no_return_and_the_next_spans_the_gap(kind, expected):
    step = feed((-90, 100), (600, 110), (600, Kind.CLOSE_THROUGH), returns=kind)
    assert bars(step) == [(600, 110)]
    assert step.returns == pytest.approx([expected])


def test_bad_prices_give_no_return_and_one_alert_until_a_good_bar_closes():
    step = feed((0, 18.27), (60, -37.63), (61, 0), (120, 10.01), (181, 1e40), (240, 13), (301, 14))
    assert bars(step) == [(120, 10.01), (240, 13)]
    assert step.returns[0] == pytest.approx(math.log(10.01 / 18.27))
    assert np.flatnonzero(step.fates == Fate.BAD_PRICE).tolist() == [1, 2, 4]
    assert [(a.kind, a.status, a.time[11:19]) for a in step.alerts] == [
        ("bad_price", "firing", "00:01:00"),
        ("bad_price", "resolved", "00:04:00"),
    ]
    assert "-37.63" in step.alerts[0].message


def test_a_shock_does_not_change_its_own_forecast():
    calm = [(0, 100), (60, 101), (120, 100)]
    quiet, crash = (feed(*calm, (180, p), (180, Kind.CLOSE_THROUGH)).risk()[-1] for p in (100, 80))
    expected = pytest.approx(2.3263479 * math.log(1.01))
    assert [(bar.scored[0].var, bar.scored[0].breach) for bar in (quiet, crash)] == [
        (expected, False),
        (expected, True),
    ]
    assert crash.next[0].var > 5 * quiet.next[0].var


def test_a_loss_equal_to_the_var_is_no_breach():
    step = feed(*[(60 * i, 5) for i in range(6)])
    assert [(row.var, row.breach) for row in step.risk()[-1].scored] == [(0.0, False)]


def test_bars_that_a_model_could_not_forecast_are_counted_as_missed():
    monitor = SymbolMonitor("A", make_config(models=["garch:window=20,refit=0"], grace="0s"))
    monitor.feed(block(*[(60 * i, 5) for i in range(32)]))
    (track,) = monitor.view().tracks
    assert (track.missed, track.refit_failures, track.warmup_left) == (10, 1, 0)


def test_an_alert_says_what_happened_with_the_numbers():
    prices = 100 * np.exp(-np.cumsum(1e-6 * 1.1 ** np.arange(60)))  # each loss the worst so far
    step = feed(*zip(60 * np.arange(60), prices, strict=True), models=["historical:window=5"])
    assert next(a for a in step.alerts if a.kind == "kupiec").message.startswith(
        "A: the 99% VaR of historical:window=5 was breached on 50 of the last 50 bars, against "
        "0.5 expected. That is too many (Kupiec p < 0.001)."
    )


@pytest.fixture(scope="module")
def untidy():
    """Real prices with ticks out of order, late ticks, gaps and zeros."""
    random = np.random.default_rng(11)
    prices = closes("WTI").to_numpy() * (random.random(len(closes("WTI"))) > 0.01)
    seconds = random.exponential(25, len(prices)).cumsum() + random.normal(0, 15, len(prices))
    return block(*zip(seconds, prices, strict=True))


def test_bars_are_what_pandas_makes_of_the_ticks_that_were_used(untidy):
    step = SymbolMonitor("A", make_config()).feed(untidy)
    assert set(step.fates) == set(Fate)
    used = pd.Series(untidy.price, pd.to_datetime(untidy.time, unit="us"))[step.fates == Fate.USED]
    expected = np.log(used.sort_index().resample("1min").last().dropna()).diff().dropna()
    assert len(expected) - len(step.returns) in (1, 2)  # those still open
    assert_allclose(step.returns, expected[: len(step.returns)], atol=1e-14)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restored at each block"])
def test_blocks_and_restarts_change_no_message(untidy, restart):
    settings = make_config(models=["ewma:dist=edf", "garch:dist=t", "gas"], levels=[0.99, 0.9])
    whole = SymbolMonitor("A", settings).feed(untidy)
    monitor, risk, alerts, start = SymbolMonitor("A", settings), [], [], 0
    for size in itertools.cycle([1, 1, 2, 97, 5]):
        step = monitor.feed(Ticks(*(column[start : start + size] for column in untidy)))
        risk += step.risk()
        alerts += step.alerts
        if (start := start + size) >= len(untidy.time):
            break
        if restart:
            stored = codec.encode(monitor.save())
            monitor = SymbolMonitor("A", settings)
            monitor.restore(codec.decode(stored, SymbolState, "A"), Outputs.none())
    assert risk == whole.risk()
    assert set(alerts) == set(whole.alerts)
    assert len({alert.id for alert in alerts}) == len(alerts) > 50
