"""The quantile score and Z2: over all bars at constant cost a bar, and over a window on demand."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.coverage import tail_of
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats

_BARS, _SCORE, _SEVERITY = range(3)


class Scores(NamedTuple):
    """None before the first bar. Z2 is also None while it holds a breach with no ES above zero."""

    quantile_score: float | None
    z2: float | None


class RunningScores:
    """Of one series, with a column for each level of each model."""

    def __init__(self, levels: Sequence[float]) -> None:
        self._tails = np.array([tail_of(level) for level in levels])
        self._sums = np.zeros((len(levels), 3))

    def update(
        self, returns: Floats, var: Floats, es: Floats, scored: Flags, breach: Flags
    ) -> None:
        """Take a row for each bar. Cells not `scored` are skipped."""
        _add(returns, var, es, scored, breach, self._tails, self._sums)

    def scores(self, column: int) -> Scores:
        return read_scores(self._sums[column], float(self._tails[column]))

    def save(self) -> dict[str, NDArray[Any]]:
        return {"sums": self._sums.copy()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self._sums[:] = state["sums"]


def read_scores(sums: Floats, tail: float) -> Scores:
    """From a row of what `RunningScores` saves."""
    bars, score, severity = sums.tolist()
    if bars == 0:
        return Scores(None, None)
    score, z2 = score / bars, 1.0 + severity / (bars * tail)
    return Scores(*(figure if math.isfinite(figure) else None for figure in (score, z2)))


@kernel
def _add(
    returns: Floats,
    var: Floats,
    es: Floats,
    scored: Flags,
    breach: Flags,
    tails: Floats,
    sums: Floats,
) -> None:
    for row in range(len(returns)):
        for j in range(len(tails)):
            if not scored[row, j]:
                continue
            r, shortfall, hit = returns[row], es[row, j], 1.0 if breach[row, j] else 0.0
            severity = math.nan if math.isnan(shortfall) else 0.0
            if hit:
                severity = r / shortfall if shortfall > 0.0 else math.nan
            sums[j, _BARS] += 1.0
            sums[j, _SCORE] += (tails[j] - hit) * (r + var[row, j])
            sums[j, _SEVERITY] += severity
