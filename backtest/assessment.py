"""All the models of one series: each tested on its own bars, then on the bars that they share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from backtest.battery import TESTS, Choices, Record, Row, run_tests
from backtest.comparison.pairs import compare_pairs
from backtest.compiled import Flags, Floats, Ints
from backtest.coverage import tail_of
from backtest.shortfall.z3 import Ladder, rank_outcomes
from backtest.verdicts import is_long_enough

SHARED_TESTS = {name: TESTS[name] for name in ("dq", "tbf", "duration", "fz0", "z2", "z3")}


class Design(NamedTuple):
    """What is tested, and how."""

    models: tuple[str, ...]
    levels: tuple[float, ...]
    test_window: int = 250
    choices: Choices = Choices()


class Forecasted(NamedTuple):
    """A series and its scored forecasts, indexed by model, level and bar. NaN is no forecast."""

    symbol: str
    time: Ints
    returns: Floats
    var: Floats
    es: Floats

    def shared_bars(self, level_index: int) -> tuple[list[int], Flags]:
        """The models that forecast this series at all, and the bars that they all forecast."""
        scored = ~np.isnan(self.var[:, level_index])
        present = np.flatnonzero(scored.any(axis=1))
        return present.tolist(), scored[present].sum(axis=0) == max(len(present), 1)


class Assessment(NamedTuple):
    series: Forecasted
    own: list[Row]
    shared: list[Row]
    """Rows only for the levels at which the shared bars are enough to tell anything."""
    pairs: list[Row]


def assess(
    series: Forecasted,
    design: Design,
    quantiles: Mapping[int, Floats] | None = None,
    volatility: Floats | None = None,
) -> Assessment:
    """`quantiles` holds the ladders of the models that have one. `volatility` is by model."""
    ladders = {i: rank_outcomes(series.returns, rungs) for i, rungs in (quantiles or {}).items()}
    result = Assessment(series, [], [], [])

    def record(i: int, j: int, bars: Flags) -> Record:
        level, deeper = design.levels[j], design.choices.z2_breach_level
        return Record(
            level,
            series.returns[bars],
            series.var[i, j, bars],
            series.es[i, j, bars],
            design.choices,
            Ladder(*(part[bars] for part in ladders[i])) if i in ladders else None,
            None if volatility is None else volatility[i, bars],
            series.var[i, design.levels.index(deeper), bars] if deeper and deeper > level else None,
        )

    for j, level in enumerate(design.levels):
        present, shared = series.shared_bars(j)
        comparable = is_long_enough(int(np.count_nonzero(shared)), level)
        for i, model in enumerate(design.models):
            key = {"symbol": series.symbol, "model": model, "level": level}
            own = ~np.isnan(series.var[i, j])
            row = key | run_tests(record(i, j, own))
            result.own.append(row)
            if comparable and i in present:
                same = np.array_equal(own, shared)
                result.shared.append(
                    dict(row) if same else key | run_tests(record(i, j, shared), SHARED_TESTS)
                )
        if comparable:
            result.pairs.extend(_pairs(series, design, j, present, shared))
    return result


def _pairs(
    series: Forecasted, design: Design, j: int, present: Sequence[int], shared: Flags
) -> list[Row]:
    var, es = (figures[present, j][:, shared] for figures in (series.var, series.es))
    models, level = [design.models[i] for i in present], design.levels[j]
    pairs = compare_pairs(models, series.returns[shared], var, es, tail_of(level))
    return [{"symbol": series.symbol, "level": level, **pair._asdict()} for pair in pairs]
