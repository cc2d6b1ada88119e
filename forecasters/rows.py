"""State in arrays: a row for each series, so that one compiled call serves them all.

A kernel is given a block of bars, each with its row. Live that is one bar of many rows, and in a
replay many bars of one row. The bars of a row are adjacent and in time order.
"""

from abc import abstractmethod
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from forecasters.compiled import inlined_kernel, kernel
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, OptionsT, State


class Rows(dict[str, NDArray[Any]]):
    """Named arrays whose first axis has a row for each series. There is one row at first.

    Each keyword gives a blank row. An empty one stands for a buffer, which `widen` enlarges as it
    fills, and whose length in use is kept in another array.
    """

    def __init__(self, **blank: ArrayLike) -> None:
        self._blank = {name: np.asarray(row) for name, row in blank.items()}
        self._used = 1
        super().__init__({name: row[None].copy() for name, row in self._blank.items()})

    def reset(self, row: int) -> None:
        """Make this row blank, and add it if it is new."""
        for name, blank in self._blank.items():
            if row >= (count := len(self[name])):
                self._resize(name, (max(row + 1, count * 5 // 4), *self[name].shape[1:]))
            if blank.size:
                self[name][row] = blank
        self._used = max(self._used, row + 1)

    def widen(self, name: str, width: int, most: int = 2**62) -> None:
        """Make room in each row of a buffer for `width` entries, but never for more than `most`."""
        count, present, *entry = self[name].shape
        if present < min(width, most):
            self._resize(name, (count, min(max(width, 2 * present), most), *entry))

    def save(self, row: int = 0) -> State:
        return {name: array[row, ...].copy() for name, array in self.items()}

    def restore(self, state: Mapping[str, NDArray[Any]], row: int = 0) -> None:
        for name, array in self.items():
            array[row] = state[name]

    def _resize(self, name: str, shape: tuple[int, ...]) -> None:
        """Spare rows are left untouched, so that they take no memory yet."""
        old, new = self[name][: self._used], np.zeros(shape, self[name].dtype)
        new[tuple(map(slice, old.shape))] = old
        self[name] = new


def oldest_first(ring: NDArray[Any], count: int, size: int) -> NDArray[Any]:
    """Copy the contents of a ring buffer that has had `count` entries, entry n at n % size."""
    if count <= size:
        return ring[:count].copy()
    return np.concatenate((ring[count % size : size], ring[: count % size]))


def spans_of(rows: Ints) -> list[tuple[int, slice]]:
    """Each row of a block, with the slice of its bars."""
    bounds = pairwise([*first_bars(rows).tolist(), len(rows)])
    return [(rows.item(start), slice(start, stop)) for start, stop in bounds]


@kernel
def first_bars(rows: Ints) -> Ints:
    """The index of each row's first bar in a block."""
    firsts, count = np.empty_like(rows), 0
    for bar, row in enumerate(rows):
        if bar == 0 or row != rows[bar - 1]:
            firsts[count], count = bar, count + 1
    return firsts[:count]


class Block(NamedTuple):
    """The bars that a model is to forecast after. All but `history` have an entry for each bar."""

    rows: Ints
    seen: Ints
    """How many returns the model has seen in that row, this bar's included."""
    seeds: Ints
    starts: Ints
    ends: Ints
    """The row's returns, up to and including this bar's, are `history[start:end]`."""
    history: Floats
    details: Floats
    """By bar, the columns that `forecasters.details` names."""

    @classmethod
    def of_series(cls, history: Floats, details: Floats, seen: int, seed: int) -> "Block":
        """The last returns of one series, which is row 0: one for each row of `details`."""
        zeros, steps = np.zeros(len(details), np.int64), np.arange(1, len(details) + 1)
        ends = len(history) - len(details) + steps
        return cls(zeros, seen + steps, zeros + seed, zeros, ends, history, details)

    def part(self, bars: slice) -> "Block":
        *columns, history, details = self
        rows, seen, seeds, starts, ends = (column[bars] for column in columns)
        return Block(rows, seen, seeds, starts, ends, history, details[bars])


@inlined_kernel
def window_of(block: Block, bar: int, length: int) -> Floats:
    """The last `length` returns up to this bar, or as many as the model has seen."""
    end = block.ends[bar]
    return block.history[max(end - min(length, block.seen[bar]), block.starts[bar]) : end]


class BlockResult(NamedTuple):
    """What a model writes for each bar of a block."""

    losses: Floats
    """By bar, VaR or ES, and level. It is NaN where the model leaves it alone."""
    fits: Ints
    """1 after a good fit, -1 after a failed one, and 0 if there was none."""
    failures: Ints
    """How many fits failed."""

    @classmethod
    def blank(cls, bars: int, levels: int) -> "BlockResult":
        (losses := np.empty((bars, 2, levels))).fill(np.nan)
        return cls(losses, np.zeros(bars, np.int64), np.zeros(bars, np.int64))

    def part(self, bars: slice) -> "BlockResult":
        return BlockResult(self.losses[bars], self.fits[bars], self.failures[bars])


class RowForecaster(Forecaster[OptionsT]):
    """A model that forecasts many series in one call. The arrays of its state have fixed shapes."""

    @property
    def takes_many_rows(self) -> bool:
        """False if these options need an object for each series, which is then its only row."""
        return True

    @abstractmethod
    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        """`state` has the arrays of `initial_state`, each with a first axis for the rows.

        It is called from several threads at once, for different rows.
        """

    def corrections(self, state: State, rows: Ints) -> Floats | None:
        """`correction`, by row and level."""
        return None

    @property
    def correction(self) -> Floats | None:
        factors = self.corrections(self._as_row(), np.zeros(1, np.int64))
        return None if factors is None else factors[0]

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        block = Block.of_series(history, self._details, self.seen, self.series.seed)
        result = BlockResult.blank(fresh, len(self.tails))
        self.forecast_rows(block, self._as_row(), result)
        self.fit_outcomes = result.fits
        self.refit_failures += int(result.failures.sum())
        return Forecasts(result.losses[:, 0], result.losses[:, 1])

    def _as_row(self) -> State:
        return {name: array[None] for name, array in self.carried.items()}
