"""Most ticks only move the price within an open bar. Such a run counts as its latest, and no more.

So they wait here, as a row for each symbol of a partition, and neither cost a call of their symbol
nor make its record need storing. The first tick that could lead to anything wakes the symbol.
"""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from streams.core.ingest.ticks import HIGHEST_PRICE, Kind, Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY

_FIRST, _END, _BASE, _CLOCK, _CLOSES_AT, _PRICED, _STALE, _APPLIED, _TIME = range(9)
_ACCEPTED, _REPEATED, _DISORDERED, _MOVED, _HEARD = range(9, 14)
_FLOOR, _BASE_PRICE, _PRICE = range(3)


class Zone(NamedTuple):
    """Where a symbol's next tick leads to nothing, and how its clocks stand."""

    first: int = 0
    end: int = 0
    """The times from `first` to before `end` are in its newest open bar, and close none."""
    time: int = BEFORE_ALL
    """Of that bar's latest tick."""
    clock: int = BEFORE_ALL
    closes_at: int = AFTER_ALL
    priced: int = BEFORE_ALL
    is_stale: bool = False
    floor: float = 0.0
    """No price above it is a new breach."""
    price: float = 0.0


class SymbolClock(msgspec.Struct, frozen=True, gc=False):
    symbol: str
    clock: int
    """The latest event time seen."""
    closes_at: int
    """The event time at which the oldest open bar closes."""
    priced: int
    """The time of the latest price that was used."""
    is_stale: int


class Waiting(msgspec.Struct, array_like=True, gc=False):
    """A symbol's routine ticks, as they are stored."""

    offset: int
    """Of the symbol's record that they follow."""
    time: int
    price: float
    accepted: int
    repeated: int
    out_of_order: int
    has_moved: int


class Woken(NamedTuple):
    """The lines that symbols must be given, symbol by symbol.

    A group's first may be the latest of its routine ticks, whose `line` is -1.
    """

    ticks: Ticks
    line: Ints
    groups: list[list[int]]
    """For each: row, start, end, last offset, whether all are ticks, how many have a price, and the
    accepted, repeated and out-of-order ticks that they stand for beyond themselves."""
    heard: Ints
    """The rows that had lines."""
    routine: Ints
    """For each of those, the accepted, repeated and out-of-order ticks that were routine."""


class Routine:
    def __init__(self) -> None:
        self.symbols: list[str] = []
        self.rows: dict[str, int] = {}
        self._whole = np.zeros((0, _HEARD + 1), np.int64)
        self._prices = np.zeros((0, 3))

    def row_of(self, symbol: str) -> int:
        if symbol not in self.rows:
            self.rows[symbol] = row = len(self.symbols)
            self.symbols.append(symbol)
            if row == len(self._whole):
                self._whole = np.pad(self._whole, ((0, row + 16), (0, 0)))
                self._prices = np.pad(self._prices, ((0, row + 16), (0, 0)))
            self.settle(row, -1, Zone())
        return self.rows[symbol]

    def settle(self, row: int, applied: int, zone: Zone) -> None:
        """The symbol reflects every line up to the offset `applied`, and has none waiting."""
        self._whole[row] = (*zone[:_APPLIED], applied, zone.time, 0, 0, 0, 0, 0)
        self._prices[row] = zone.floor, zone.price, zone.price

    def sift(self, rows: Ints, ticks: Ticks, offsets: Ints) -> Woken:
        """Take the routine lines. A line whose row is negative has been rejected."""
        *woken, line, groups, heard, routine = _sift(
            rows, *ticks, offsets, self._whole, self._prices
        )
        return Woken(Ticks(*woken), line, groups.tolist(), heard, routine)  # type: ignore[arg-type]

    def clocks(self) -> list[SymbolClock]:
        columns = self._whole[: len(self.symbols), _CLOCK : _STALE + 1].T.tolist()
        return list(map(SymbolClock, self.symbols, *columns))

    def save(self) -> dict[str, Waiting]:
        rows = np.flatnonzero(self._whole[:, _ACCEPTED])
        offset, time, *counts = self._whole[rows, _APPLIED : _MOVED + 1].T.tolist()
        waiting = map(Waiting, offset, time, self._prices[rows, _PRICE].tolist(), *counts)
        return dict(zip((self.symbols[row] for row in rows.tolist()), waiting, strict=True))

    def restore(self, symbol: str, waiting: Waiting) -> None:
        own, counts = self._whole[self.rows[symbol]], msgspec.structs.astuple(waiting)[3:]
        own[_TIME : _MOVED + 1], self._prices[self.rows[symbol], _PRICE] = (
            (waiting.time, *counts),
            waiting.price,
        )
        own[_CLOCK], own[_PRICED] = max(own[_CLOCK], waiting.time), max(own[_PRICED], waiting.time)


@kernel
def _sift(
    rows: Ints,
    time: Ints,
    price: Floats,
    kind: NDArray[np.uint8],
    offsets: Ints,
    whole: Ints,
    prices: Floats,
) -> tuple[Ints, Floats, NDArray[np.uint8], Ints, Ints, Ints, Ints]:
    most = min(len(rows), len(whole))
    heard, routine, left = (
        np.empty(most, np.int64),
        np.zeros((most, 3), np.int64),
        np.zeros(most, np.int64),
    )
    is_left, count = np.zeros(len(rows), np.bool_), 0
    for i, row in enumerate(rows):
        if row < 0:
            continue
        if whole[row, _HEARD] == 0:
            heard[count] = row
            count += 1
            whole[row, _HEARD] = count
        k = whole[row, _HEARD] - 1
        # The offset check: a line that the symbol's record reflects already changes nothing.
        if offsets[i] <= whole[row, _APPLIED]:
            continue
        is_within = whole[row, _FIRST] <= time[i] < whole[row, _END] and kind[i] == Kind.PRICE
        # A calendar may give a date alone to another session than the times around it.
        is_within = is_within and time[i] % DAY != 0
        if left[k] or not (is_within and prices[row, _FLOOR] < price[i] <= HIGHEST_PRICE):
            is_left[i] = True
            left[k] += 1
            continue
        outcome = _take(whole, prices, row, time[i], price[i])
        routine[k, 0] += 1
        if outcome != _MOVED:
            routine[k, outcome - _ACCEPTED] += 1

    groups, group_of, size = (
        np.zeros((np.count_nonzero(left), 9), np.int64),
        np.empty(count, np.int64),
        0,
    )
    total = left.sum() + len(groups)
    to_time, to_price, to_kind = (
        np.empty(total, np.int64),
        np.empty(total),
        np.zeros(total, np.uint8),
    )
    line, g = np.full(total, -1), 0
    for k in range(count):
        if left[k]:
            row, moved = heard[k], whole[heard[k], _MOVED]
            to_time[size], to_price[size] = whole[row, _TIME], prices[row, _PRICE]
            groups[g, 0], groups[g, 1], groups[g, 2] = row, size, size + moved
            groups[g, 4], groups[g, 5], groups[g, 6] = 1, moved, whole[row, _ACCEPTED] - moved
            groups[g, 7], groups[g, 8] = whole[row, _REPEATED], whole[row, _DISORDERED]
            group_of[k], size, g = g, size + moved + left[k], g + 1
    for i in range(len(rows)):
        if not is_left[i]:
            continue
        g = group_of[whole[rows[i], _HEARD] - 1]
        to = groups[g, 2]
        to_time[to], to_price[to], to_kind[to], line[to] = time[i], price[i], kind[i], i
        groups[g, 2], groups[g, 3] = to + 1, offsets[i]
        groups[g, 4] &= kind[i] <= Kind.CLOSE_THROUGH
        groups[g, 5] += kind[i] == Kind.PRICE
    for k in range(count):
        whole[heard[k], _HEARD] = 0
    return to_time, to_price, to_kind, line, groups, heard[:count], routine[:count]


@kernel
def _take(whole: Ints, prices: Floats, row: int, time: int, price: float) -> int:
    """Give the column that says what it was."""
    whole[row, _ACCEPTED] += 1
    if time < whole[row, _TIME] or (time == whole[row, _TIME] and price == prices[row, _PRICE]):
        outcome = _DISORDERED if time < whole[row, _TIME] else _REPEATED
        whole[row, outcome] += 1
        return outcome
    whole[row, _TIME], prices[row, _PRICE] = time, price
    whole[row, _MOVED] = time != whole[row, _BASE] or price != prices[row, _BASE_PRICE]
    whole[row, _CLOCK], whole[row, _PRICED] = (
        max(whole[row, _CLOCK], time),
        max(whole[row, _PRICED], time),
    )
    return _MOVED
