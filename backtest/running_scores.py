"""The quantile score and Z2, kept up to date at constant cost a bar."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.compiled import Flags, Floats, Ints, kernel
from backtest.coverage import tail_of
from backtest.running import SPANS, Span

_SCORE, _SEVERITY = range(2)


class Scores(NamedTuple):
    """None before the first bar. Z2 is also None while it holds a breach with no ES above zero."""

    quantile_score: float | None
    z2: float | None


class ScoreStanding(NamedTuple):
    """The sums at one moment, safe to read from another thread: by span, then level."""

    tails: Floats
    bars: Ints
    sums: Floats

    def scores(self, level_index: int, span: Span) -> Scores:
        where = SPANS.index(span), level_index
        bars, (score, severity) = int(self.bars[where]), self.sums[where].tolist()
        if bars == 0:
            return Scores(None, None)
        z2 = 1.0 + severity / (bars * float(self.tails[level_index]))
        return Scores(score / bars, z2 if math.isfinite(z2) else None)


class RunningScores:
    """One model on one series, at each level, over a window and since the start."""

    def __init__(self, levels: Sequence[float], window: int) -> None:
        self._tails = np.array([tail_of(level) for level in levels])
        self._bars = np.zeros(len(levels), dtype=np.int64)
        self._sums = np.zeros((len(levels), 2))
        self._recent = np.zeros((len(levels), 2, window))

    def update(self, returns: Floats, var: Floats, es: Floats, scored: Flags) -> None:
        """Take a row for each bar and a column for each level. Cells not `scored` are skipped."""
        _add(returns, var, es, scored, self._tails, self._bars, self._sums, self._recent)

    def standing(self) -> ScoreStanding:
        """The window is summed afresh: subtracting a huge term that has left would leave noise."""
        bars = np.array((np.minimum(self._bars, self._recent.shape[2]), self._bars))
        return ScoreStanding(self._tails, bars, np.array((self._recent.sum(axis=2), self._sums)))

    def save(self) -> dict[str, NDArray[Any]]:
        return {"bars": self._bars.copy(), "sums": self._sums.copy(), "recent": self._recent.copy()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self._bars[:], self._sums[:] = state["bars"], state["sums"]
        self._recent[:] = state["recent"]


@kernel
def _add(
    returns: Floats,
    var: Floats,
    es: Floats,
    scored: Flags,
    tails: Floats,
    bars: Ints,
    sums: Floats,
    recent: Floats,
) -> None:
    for row in range(len(returns)):
        for level in range(len(tails)):
            if not scored[row, level]:
                continue
            r, shortfall = returns[row], es[row, level]
            hit = 1.0 if r < -var[row, level] else 0.0
            score = (tails[level] - hit) * (r + var[row, level])
            severity = math.nan if math.isnan(shortfall) else 0.0
            if hit:
                severity = r / shortfall if shortfall > 0.0 else math.nan
            slot = bars[level] % recent.shape[2]
            recent[level, _SCORE, slot], recent[level, _SEVERITY, slot] = score, severity
            sums[level, _SCORE] += score
            sums[level, _SEVERITY] += severity
            bars[level] += 1
