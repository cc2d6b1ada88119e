"""Each symbol's latest bars with their forecasts, for its chart and its rolling scores."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.running import FEWEST_BARS
from backtest.running_scores import SUMS, add_to_sums
from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows, oldest_first
from streams.core.times import AFTER_ALL, BEFORE_ALL

CHART_BARS = 250
UNSCORED, WITHIN, BREACH = range(3)

Singles = NDArray[np.float32]


class PastForecasts(NamedTuple):
    """By bar and column, the oldest bar first. In a kernel each has a first axis of rows."""

    time: Ints
    returns: Floats
    var: Singles
    """Half the size of a double, and good to seven digits. No breach is judged by it."""
    es: Singles
    outcome: NDArray[np.uint8]


class ForecastHistory:
    """A ring buffer for each row.

    It has room for a test window of a warm-up's bars, beside live ones that are too few to test.
    """

    def __init__(self, tails: Floats, test_window: int) -> None:
        self._tails, self._window, self._usual = tails, test_window, max(test_window, CHART_BARS)
        self.fewest = min(FEWEST_BARS, test_window)
        """With this many scored bars, the live backtest takes the place of the warm-up's."""
        self._size = max(self._usual, test_window + self.fewest)
        figures = np.empty((0, len(tails)), np.float32)
        blank = PastForecasts(
            np.empty(0, np.int64), np.empty(0), figures, figures, figures.astype(np.uint8)
        )
        self.state = Rows(**blank._asdict(), count=0)

    def append(
        self, rows: Ints, time: Ints, returns: Floats, held: Floats, scored: Flags, breach: Flags
    ) -> None:
        if self.state["time"].shape[1] < self._size:
            self._widen(self.state["count"][rows].max() + np.bincount(rows).max())
        rings = (self.rings(), self.state["count"], self._size)
        _append(rows, time, returns, held, scored, breach, *rings)

    def rolling_sums(self, rows: Ints) -> Floats:
        """The sums of the scores over the test window, by row and column.

        They are summed afresh: subtracting a huge term that had left the window would leave noise.
        """
        return _sum(rows, self.rings(), self.state["count"], self._size, self._window, self._tails)

    def last_outcomes(self, rows: Ints) -> NDArray[np.uint8]:
        outcomes = np.full((len(rows), len(self._tails)), UNSCORED, np.uint8)
        has_bar = (counts := self.state["count"][rows]) > 0
        outcomes[has_bar] = self.state["outcome"][rows[has_bar], (counts[has_bar] - 1) % self._size]
        return outcomes

    def last_var(self, rows: Ints) -> Singles:
        """By column. It means nothing where the last outcome is UNSCORED."""
        if not self.state["var"].shape[1]:
            return np.zeros((len(rows), len(self._tails)), np.float32)
        slots = np.maximum(self.state["count"][rows] - 1, 0) % self._size
        var: Singles = self.state["var"][rows, slots]
        return var

    def get(self, row: int) -> PastForecasts:
        """Give the bars of the chart and the test window, and any more that a warm-up's needs."""
        count = self.state["count"].item(row)
        past = PastForecasts._make(oldest_first(x[row], count, self._size) for x in self.rings())
        if (past.outcome[::-1][self.fewest - 1 :] == UNSCORED).all():
            return past
        return PastForecasts._make(column[-self._usual :] for column in past)

    def scored_from(self, row: int) -> int:
        """Its first scored bar. It is AFTER_ALL if none is, and BEFORE_ALL if the oldest is."""
        bars = slice(min(self.state["count"].item(row), self._size))
        is_scored = (self.state["outcome"][row, bars] != UNSCORED).any(axis=1)
        times = self.state["time"][row, bars]
        first = int(times.min(where=is_scored, initial=AFTER_ALL))
        return BEFORE_ALL if len(times) and first == times.min() else first

    def put(self, row: int, past: PastForecasts) -> None:
        self.state["count"][row] = count = len(past.time)
        self._widen(count)
        for name, column in past._asdict().items():
            self.state[name][row, :count] = column

    def _widen(self, bars: int) -> None:
        for name in PastForecasts._fields:
            self.state.widen(name, bars, self._size)

    def rings(self) -> PastForecasts:
        return PastForecasts._make(map(self.state.__getitem__, PastForecasts._fields))


@lean_kernel
def _append(
    rows: Ints,
    time: Ints,
    returns: Floats,
    held: Floats,
    scored: Flags,
    breach: Flags,
    rings: PastForecasts,
    counts: Ints,
    size: int,
) -> None:
    for bar, row in enumerate(rows):
        slot = counts[row] % size
        counts[row] += 1
        rings.time[row, slot], rings.returns[row, slot] = time[bar], returns[bar]
        for j in range(held.shape[2]):
            rings.var[row, slot, j], rings.es[row, slot, j] = held[0, bar, j], held[1, bar, j]
            outcome = BREACH if breach[bar, j] else WITHIN
            rings.outcome[row, slot, j] = outcome if scored[bar, j] else UNSCORED


@kernel
def _sum(
    rows: Ints, rings: PastForecasts, counts: Ints, size: int, window: int, tails: Floats
) -> Floats:
    sums = np.zeros((len(rows), len(tails), SUMS))
    for k, row in enumerate(rows):
        for j, tail in enumerate(tails):
            cell, first = sums[k, j], max(counts[row] - window, 0)
            slot = first % size
            for _ in range(first, counts[row]):
                outcome = rings.outcome[row, slot, j]
                if outcome != UNSCORED:
                    var = np.float64(rings.var[row, slot, j])
                    es = np.float64(rings.es[row, slot, j])
                    add_to_sums(cell, rings.returns[row, slot], var, es, outcome == BREACH, tail)
                slot = slot + 1 if slot + 1 < size else 0
    return sums
