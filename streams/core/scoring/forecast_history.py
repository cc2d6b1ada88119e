"""A symbol's latest bars with their forecasts, for its chart and its rolling scores."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.running_scores import RunningScores, Scores
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints

CHART_BARS = 250
UNSCORED, WITHIN, BREACH = range(3)

Singles = NDArray[np.float32]


class Trail(NamedTuple):
    """A row for each bar and a column for each model and level. It is replaced, never changed."""

    time: Ints
    returns: Floats
    var: Singles
    """Half the size of a double, and good to seven digits. No breach is judged by it."""
    es: Singles
    outcome: NDArray[np.uint8]

    @classmethod
    def empty(cls, columns: int) -> "Trail":
        figures = np.empty((0, columns), np.float32)
        return cls(np.empty(0, np.int64), np.empty(0), figures, figures, figures.astype(np.uint8))

    def extended(
        self,
        most: int,
        time: Ints,
        returns: Floats,
        var: Floats,
        es: Floats,
        scored: Flags,
        breach: Flags,
    ) -> "Trail":
        new = min(len(time), most)
        kept = min(len(self.time), most - new)
        shape, old = (kept + new, var.shape[1]), len(self.time) - kept
        trail = Trail(
            np.empty(kept + new, np.int64),
            np.empty(kept + new),
            np.empty(shape, np.float32),
            np.empty(shape, np.float32),
            np.empty(shape, np.uint8),
        )
        pairs: Iterable[tuple[Any, Any]] = zip(trail, self, strict=True)
        for column, before in pairs:
            column[:kept] = before[old:]
        _append(time, returns, var, es, scored, breach, new, *trail)
        return trail

    def latest(self, bars: int) -> "Trail":
        return Trail._make(column[-bars:] for column in self)

    def scores(self, column: int, level: float, bars: int) -> Scores:
        """Summed afresh: subtracting a huge term that has left the window would leave noise."""
        cells, window = (slice(-bars, None), slice(column, column + 1)), RunningScores([level])
        var, es, outcome = self.var[cells], self.es[cells], self.outcome[cells]
        figures = var.astype(np.float64), es.astype(np.float64)
        window.update(self.returns[-bars:], *figures, outcome != UNSCORED, outcome == BREACH)
        return window.scores(0)

    def rearranged(self, columns: list[int | None]) -> "Trail":
        """With these columns, in this order. None is one that forecast none of the bars."""
        new, taken = [column is None for column in columns], [column or 0 for column in columns]
        var, es, outcome = (own.take(taken, axis=1) for own in (self.var, self.es, self.outcome))
        var[:, new], es[:, new], outcome[:, new] = np.nan, np.nan, UNSCORED
        return Trail(self.time, self.returns, var, es, outcome)  # type: ignore[arg-type]


@kernel
def _append(
    time: Ints,
    returns: Floats,
    var: Floats,
    es: Floats,
    scored: Flags,
    breach: Flags,
    new: int,
    to_time: Ints,
    to_returns: Floats,
    to_var: Singles,
    to_es: Singles,
    to_outcome: NDArray[np.uint8],
) -> None:
    for back in range(new, 0, -1):
        row, to = len(time) - back, len(to_time) - back
        to_time[to], to_returns[to] = time[row], returns[row]
        for j in range(var.shape[1]):
            to_var[to, j], to_es[to, j] = var[row, j], es[row, j]
            to_outcome[to, j] = (
                (BREACH if breach[row, j] else WITHIN) if scored[row, j] else UNSCORED
            )
