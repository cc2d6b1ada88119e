"""Ticks to bars to returns to scored forecasts, on literal ticks and on a long untidy feed."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from streams.core.bars.rules import Fate
from streams.core.ingest.ticks import Kind, TickBlock, Ticks
from streams.core.messages import Outputs
from streams.core.state import codec
from streams.core.state.entries import Setup
from streams.core.table import StoredRow, SymbolTable
from streams.core.times import SECOND
from streams.core.views import SymbolView
from tests.support.prices import closes
from tests.support.ticks import make_config


def block(*ticks):
    """Each is (seconds, price), or (seconds, Kind) for a control record."""
    kinds = [value if isinstance(value, Kind) else Kind.PRICE for _, value in ticks]
    seconds, prices = np.array(ticks, dtype=float).T
    return Ticks(np.rint(seconds * SECOND).astype(np.int64), prices.copy(), np.uint8(kinds))


def run(ticks, config, symbol="A"):
    """Give the step, and how the first model then stands."""
    table = SymbolTable(config)
    step = table.feed(TickBlock.of(table.add(symbol), ticks))
    return step, SymbolView(table.table_view([symbol]), 0).models[0]


def feed(*ticks, **settings):
    return run(block(*ticks), make_config(**settings))[0]


def bars(step):
    closed = step.built.with_returns()[0]
    return list(zip((closed.time // SECOND).tolist(), closed.close.tolist(), strict=True))


@pytest.mark.parametrize("window", [100, 400])
def test_the_running_scores_are_those_of_the_window_and_of_all_bars(window):
    returns = 0.01 * np.random.default_rng(6).standard_t(4, 900)
    returns[:100], returns[100] = 1e-12, -0.01  # A breach of almost nothing, which must not linger.
    ticks = Ticks.of_prices(60 * SECOND * np.arange(900), np.exp(returns.cumsum()), close=True)
    step, model = run(ticks, make_config(levels=[0.9], test_window=window))
    for span, bars in (("rolling", slice(-window, None)), ("all", slice(2, None))):
        r, (var, e) = step.scored.bars.returns[bars], step.scored.forecasts.held[:, bars, 0]
        q = -var
        expected = np.mean((0.1 - (r < q)) * (r - q)), 1 + np.mean(r * (r < q) / (0.1 * e))
        assert model.scores(0, span) == pytest.approx(expected)


def test_symbols_are_refitted_at_the_same_rate_and_on_different_bars():
    ticks = Ticks.of_prices(
        60 * SECOND * np.arange(400), closes("SP500").to_numpy()[:400], close=True
    )
    settings = make_config(models=["garch:window=100,refit=20"])
    fits = np.array([run(ticks, settings, f"S{i}")[0].scored.forecasts.fits[0] for i in range(100)])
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
    assert not step.built.fates.any()


def test_a_long_grace_keeps_several_bars_open_in_order():
    step = feed((200, 4), (10, 1), (130, 3), (70, 2), (999, Kind.CLOCK), grace="5m")
    assert bars(step) == [(60, 2), (120, 3), (180, 4)]


def test_a_tick_for_a_closed_bar_is_late_and_changes_nothing():
    step = feed((0, 10), (60, 11), (121, 12), (119, 99), (130, Kind.CLOSE_THROUGH), (179, 99))
    assert bars(step) == [(60, 11), (120, 12)]
    assert np.flatnonzero(step.built.fates == Fate.LATE).tolist() == [3, 5]


@pytest.mark.parametrize(("kind", "expected"), [("log", math.log(1.1)), ("simple", 0.1)])
def test_an_empty_bar_gives_no_return_and_the_next_spans_the_gap(kind, expected):
    step = feed((-90, 100), (600, 110), (600, Kind.CLOSE_THROUGH), returns=kind)
    assert bars(step) == [(600, 110)]
    assert step.scored.bars.returns == pytest.approx([expected])


def test_bad_prices_give_no_return_and_one_alert_until_a_good_bar_closes():
    step = feed((0, 18.27), (60, -37.63), (61, 0), (120, 10.01), (181, 1e40), (240, 13), (301, 14))
    assert bars(step) == [(120, 10.01), (240, 13)]
    assert step.scored.bars.returns[0] == pytest.approx(math.log(10.01 / 18.27))
    assert np.flatnonzero(step.built.fates == Fate.BAD_PRICE).tolist() == [1, 2, 4]
    assert [(a.kind, a.status, a.time[11:19]) for a in step.raised.others] == [
        ("bad_price", "firing", "00:01:00"),
        ("bad_price", "resolved", "00:04:00"),
        ("suspect_price", "firing", "00:02:00"),
    ]
    assert "-37.63" in step.raised.others[0].message


def test_a_shock_does_not_change_its_own_forecast():
    calm = [(0, 100), (60, 101), (120, 100)]
    quiet, crash = (
        list(feed(*calm, (180, p), (180, Kind.CLOSE_THROUGH)).risk())[-1] for p in (100, 80)
    )
    expected = pytest.approx(2.3263479 * math.log(1.01))
    assert [(bar.scored[0].var, bar.scored[0].breach) for bar in (quiet, crash)] == [
        (expected, False),
        (expected, True),
    ]
    assert crash.next[0].var > 5 * quiet.next[0].var


def test_a_loss_equal_to_the_var_is_no_breach():
    config = make_config(models=["historical:window=2,warmup=2"], grace="0s")
    step, _ = run(block((0, 4), *[(60 * i, 5) for i in range(1, 7)]), config)
    assert [(row.var, row.breach) for row in list(step.risk())[-1].scored] == [(0.0, False)]


def test_bars_that_a_model_could_not_forecast_are_counted_as_missed():
    config = make_config(models=["garch:window=20,refit=0"], grace="0s")
    _, standing = run(block(*[(60 * i, 5 + (i == 0)) for i in range(32)]), config)
    assert (standing.missed, standing.refit_failures, standing.warmup_left) == (10, 1, 0)


def test_an_alert_says_what_happened_with_the_numbers():
    prices = 100 * np.exp(-np.cumsum(1e-6 * 1.1 ** np.arange(60)))  # each loss the worst so far
    step = feed(*zip(60 * np.arange(60), prices, strict=True), models=["historical:window=5"])
    assert next(a for a in step.raised.alerts() if a.kind == "kupiec").message.startswith(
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
    step = run(untidy, make_config())[0]
    assert set(step.built.fates) == set(Fate)
    used = pd.Series(untidy.price, pd.to_datetime(untidy.time, unit="us"))[
        step.built.fates == Fate.USED
    ]
    expected = np.log(used.sort_index().resample("1min").last().dropna()).diff().dropna()
    assert len(expected) - len(step.scored.bars.returns) in (1, 2)  # those still open
    assert_allclose(step.scored.bars.returns, expected[: len(step.scored.bars.returns)], atol=1e-14)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restored at each block"])
def test_blocks_and_restarts_change_no_message(untidy, restart):
    settings = make_config(models=["ewma:dist=edf", "garch:dist=t", "gas"], levels=[0.99, 0.9])
    whole, table, risk, alerts, start = run(untidy, settings)[0], SymbolTable(settings), [], [], 0
    table.add("A")
    for size in itertools.cycle([1, 1, 2, 97, 5]):
        step = table.feed(TickBlock.of(0, Ticks(*(x[start : start + size] for x in untidy))))
        risk += step.risk()
        alerts += step.raised.alerts()
        if (start := start + size) >= len(untidy.time):
            break
        if restart:
            stored, table = codec.encode(table.save(0)), SymbolTable(settings)
            row = codec.decode(stored, StoredRow, "A")
            table.restore(table.add("A"), row, Setup.of(settings), (), Outputs())
    assert risk == list(whole.risk())
    assert set(alerts) == set(whole.raised.alerts())
    assert len({alert.id for alert in alerts}) == len(alerts) > 50


def test_symbols_that_close_together_get_what_each_gets_alone():
    """There are enough for threads, and each has a row that a retired symbol has left."""
    families = ("auto", "garch", "garch-dcs", "gas", "ewma", "ewma-dcs", "historical", "normal")
    models = [f"{family}:window=30" for family in families] + ["ewma:window=30,dist=edf"]
    config = make_config(models, levels=[0.99, 0.9], test_window=60, calendars=["S1*=XNYS"])
    table, symbols, length = SymbolTable(config), [f"S{i}" for i in range(70)], 130
    time, prices = (1_718_046_000 + 60 * np.arange(length)) * SECOND, closes("WTI").to_numpy()
    for name in symbols:
        table.feed(
            TickBlock.of(
                table.add(f"old {name}"), Ticks.of_prices(time, prices[-length:], close=True)
            )
        )
    for name in symbols:
        table.remove(f"old {name}")
    rows, starts = np.array(list(map(table.add, symbols))), length * np.arange(len(symbols))
    ticks = Ticks.of_prices(
        np.tile(time, len(symbols)), np.resize(prices, length * len(symbols)), close=False
    )
    cuts = [0, *range(40, 90), length]
    steps = [
        table.feed(TickBlock(rows, starts + a, starts + b, ticks))
        for a, b in itertools.pairwise(cuts)
    ]
    together = [x for step in steps for x in (*step.risk(), *step.raised.alerts())]
    for name, start in zip(symbols, starts, strict=True):
        alone, _ = run(Ticks(*(x[start : start + length] for x in ticks)), config, name)
        expected = {x.id: x for x in (*alone.risk(), *alone.raised.alerts())}
        assert {x.id: x for x in together if x.symbol == name} == expected
