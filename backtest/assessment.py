"""Backtest each model of one series on all its bars, then on the bars that the models share."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from backtest.battery import TESTS, BacktestSample, Choices, ResultRow, run_tests
from backtest.comparison.pairs import compare_pairs
from backtest.coverage import tail_of
from backtest.shortfall.z3 import QuantileGrid, rank_outcomes
from backtest.verdicts import is_long_enough
from forecasters.protocol import Flags, Floats, Ints

SHARED_TESTS = {name: TESTS[name] for name in ("dq", "tbf", "duration", "fz0", "z2", "z3")}


class Design(NamedTuple):
    """The models and levels to backtest, and the options of the tests."""

    models: tuple[str, ...]
    levels: tuple[float, ...]
    test_window: int = 250
    choices: Choices = Choices()


class SeriesForecasts(NamedTuple):
    """A series and its scored forecasts, indexed by model, level and bar. NaN is no forecast."""

    symbol: str
    time: Ints
    returns: Floats
    var: Floats
    es: Floats

    def shared_bars(self, level_index: int) -> tuple[list[int], Flags]:
        """Return the models that have any forecast, and the bars that all of them forecast."""
        scored = ~np.isnan(self.var[:, level_index])
        present = np.flatnonzero(scored.any(axis=1))
        return present.tolist(), scored[present].sum(axis=0) == max(len(present), 1)


class Assessment(NamedTuple):
    """The backtests of one series."""

    series: SeriesForecasts
    summary: list[ResultRow]
    """A row for each level and model, on all the bars that the model forecast."""
    shared: list[ResultRow]
    """The same on the shared bars. A level with too few of those has no rows."""
    pairs: list[ResultRow]


def assess(
    series: SeriesForecasts,
    design: Design,
    quantiles: Callable[[int], Floats | None] = lambda model: None,
    volatility: Floats | None = None,
    map_levels: Callable[..., Iterable[None]] = map,
) -> Assessment:
    """Run every test of every model at every level, and compare each pair of models.

    `quantiles(model)` returns a model's quantiles at `z3.GRID_LEVELS`, or None if it has no
    distribution. `volatility` is (models, bars). `map_levels` is `map`, or a threaded equivalent.
    """
    levels = range(len(design.levels))
    sharing = [series.shared_bars(j) for j in levels]
    comparable = [is_long_enough(int(sharing[j][1].sum()), design.levels[j]) for j in levels]
    summary: dict[tuple[int, int], ResultRow] = {}
    shared: dict[tuple[int, int], ResultRow] = {}

    def test(i: int, grid: QuantileGrid | None, j: int) -> None:
        key = {"symbol": series.symbol, "model": design.models[i], "level": design.levels[j]}
        scale = None if volatility is None else volatility[i]
        sample = partial(_sample, series, design, i, j, grid, scale)
        scored, (present, common) = ~np.isnan(series.var[i, j]), sharing[j]
        summary[j, i] = key | run_tests(sample(scored))
        if comparable[j] and i in present:
            same = np.array_equal(scored, common)
            shared[j, i] = (
                dict(summary[j, i]) if same else key | run_tests(sample(common), SHARED_TESTS)
            )

    for i in range(len(design.models)):
        model_quantiles = quantiles(i)
        grid = None if model_quantiles is None else rank_outcomes(series.returns, model_quantiles)
        list(map_levels(partial(test, i, grid), levels))
        del model_quantiles, grid  # Free them before loading the next model's.
    pairs = [row for j in levels if comparable[j] for row in _pairs(series, design, j, *sharing[j])]
    return Assessment(
        series, [summary[k] for k in sorted(summary)], [shared[k] for k in sorted(shared)], pairs
    )


def _sample(
    series: SeriesForecasts,
    design: Design,
    i: int,
    j: int,
    grid: QuantileGrid | None,
    volatility: Floats | None,
    chosen: Flags,
) -> BacktestSample:
    """Select the `chosen` bars of model `i` at level `j`."""
    level, z2_level = design.levels[j], design.choices.z2_breach_level
    # Most samples have every bar after a warm-up. A slice selects those without copying.
    start = len(chosen) - np.count_nonzero(chosen)
    bars = slice(start, None) if chosen[start:].all() else chosen
    z2_breach_var = None
    if z2_level and z2_level > level:
        z2_breach_var = series.var[i, design.levels.index(z2_level), bars]
    return BacktestSample(
        level,
        series.returns[bars],
        series.var[i, j, bars],
        series.es[i, j, bars],
        design.choices,
        None if grid is None else QuantileGrid(*(part[bars] for part in grid)),
        None if volatility is None else volatility[bars],
        z2_breach_var,
    )


def _pairs(
    series: SeriesForecasts, design: Design, j: int, present: Sequence[int], shared: Flags
) -> list[ResultRow]:
    var, es = (part[present, j].compress(shared, axis=1) for part in (series.var, series.es))
    models, level = [design.models[i] for i in present], design.levels[j]
    pairs = compare_pairs(models, series.returns[shared], var, es, tail_of(level))
    return [{"symbol": series.symbol, "level": level, **pair._asdict()} for pair in pairs]
