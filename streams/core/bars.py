"""One symbol's ticks to closed bars and their returns."""

import math
from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints, State
from streams.core.rules import Rules
from streams.core.splits import MOST_SPLITS, Split, Splits
from streams.core.ticks import Kind, Ticks
from streams.core.times import BEFORE_ALL, DAY
from streams.core.timetable import Timetable, bar_of

# The ratio of any two prices in this range can be squared without overflow.
LOWEST_PRICE = 1e-30
HIGHEST_PRICE = 1e30

_CLOCK, _OPEN_FROM, _CLOSED, _REPEATS, _DISORDERED = range(5)
"""`_CLOSED` is the time of the tick that was the latest close. The last two count ticks."""


class Fate(IntEnum):
    USED = 0
    LATE = 1
    BAD_PRICE = 2


class Moves(NamedTuple):
    """Prices within bars, each with its return since the close before."""

    bar: Ints
    price: Floats
    returns: Floats


class Bars(NamedTuple):
    """The bars that a block of ticks closed."""

    time: Ints
    """The start of each bar."""
    close: Floats
    returns: Floats
    """From the close before, however long ago. NaN for a symbol's very first bar.

    Splits are taken out.
    """
    growth: Floats
    """The ratio of prices that each return is from."""
    closed_by: Ints
    """The position in the block of the tick that closed each bar."""
    lows: Moves
    """Each new low, within the block, of the latest price of the oldest open bar. No other open bar
    has a forecast yet."""
    lows_after: Ints
    """For each low, how many of the block's bars had closed."""
    priced: int
    """The time of the latest price in the block's bars, open or closed."""

    @classmethod
    def of_closes(cls, time: Ints, close: Floats, returns: Floats) -> "Bars":
        """Bars that no ticks made, with a simple return for each but a very first."""
        returns = np.append(np.full(len(time) - len(returns), np.nan), returns)
        no_lows, closed_by = Moves(time[:0], close[:0], close[:0]), np.zeros(len(time), np.int64)
        return cls(time, close, returns, 1.0 + returns, closed_by, no_lows, time[:0], BEFORE_ALL)


class _OpenBars(NamedTuple):
    """In time order, each with its latest tick so far."""

    start: Ints
    time: Ints
    price: Floats


class _Lows(NamedTuple):
    after: Ints
    bar: Ints
    time: Ints
    price: Floats


class BarBuilder:
    """A bar's close is its tick with the latest time; of equal times, the last to arrive.

    It closes when the symbol's own clock reaches its end plus the grace. A bar with no ticks does
    not exist.
    """

    def __init__(self, rules: Rules, symbol: str) -> None:
        self._rules, self._set = rules, rules.splits.get(symbol, Splits())
        self.timetable = rules.timetable(symbol)
        self._splits, self._fed = self._set, Splits()
        """All the splits, and those of them that came in the feed."""
        self._marks = np.array([BEFORE_ALL] * 3 + [0, 0], dtype=np.int64)
        self._last_close = np.full(1, np.nan)
        self._open = _OpenBars(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @property
    def clock(self) -> int:
        """The latest event time seen."""
        return int(self._marks[_CLOCK])

    @property
    def irregular(self) -> tuple[int, int]:
        """How many prices were used that repeated the latest, and how many were older than it."""
        return int(self._marks[_REPEATS]), int(self._marks[_DISORDERED])

    @property
    def closes_at(self) -> int | None:
        """The event time at which the oldest open bar closes."""
        if len(self._open.start) == 0:
            return None
        return self.timetable.end_of(int(self._open.start[0])) + self._rules.grace

    def add(self, ticks: Ticks) -> tuple[Bars, NDArray[np.uint8]]:
        """Give the bars that closed, and the Fate of each tick."""
        held, rules = len(self._open.start), self._rules
        room = held + len(ticks.time)
        bars = _OpenBars(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        bars.start[:held], bars.time[:held], bars.price[:held] = self._open
        closed_by, fates = np.empty(room, np.int64), np.zeros(len(ticks.time), np.uint8)
        found = _Lows._make(np.empty(room, kind) for kind in (np.int64,) * 3 + (np.float64,))
        closed, total, lows = _sort_into_bars(
            ticks, self.timetable, rules.grace, self._marks, bars, held, closed_by, fates, found
        )
        kept = slice(closed, total)
        self._open = _OpenBars(*(column[kept].copy() for column in bars))  # type: ignore[arg-type]
        close = bars.price[:closed].copy()
        slots, prices = found.after[:lows], found.price[:lows]
        worth = close, prices, self._last_close
        if self._splits:
            times = bars.time[:closed], found.time[:lows], self._marks[_CLOSED, None]
            worth = tuple(p * self._splits.factors(t) for p, t in zip(worth, times, strict=True))
        growth, returns, falls = _returns(slots, *worth, rules.returns == "log")
        if closed:
            self._last_close[0], self._marks[_CLOSED] = close[-1], bars.time[closed - 1]
        return Bars(
            bars.start[:closed].copy(),
            close,
            returns,
            growth,
            closed_by[:closed],
            Moves(found.bar[:lows], prices, falls),
            slots,
            int(bars.time[total - 1]) if total else BEFORE_ALL,
        ), fates

    def still_open(self, through: int) -> Bars:
        """The open bars up to this one, as they would close now. They stay open."""
        twin = copy(self)
        twin._marks, twin._last_close = self._marks.copy(), self._last_close.copy()
        starts = self._open.start[self._open.start <= through]
        last = self._open.time[: len(starts)][-1:].copy()
        closing = np.full(len(last), Kind.CLOSE_THROUGH, np.uint8)
        return twin.add(Ticks(last, np.zeros(len(last)), closing))[0]

    def add_split(self, split: Split) -> bool:
        """False if a return that it should have been taken out of has been scored."""
        known = [own for own in self._splits.all if own.time // DAY == split.time // DAY]
        if any(own.time <= self._marks[_CLOSED] for own in (split, *known)):
            return [own.ratio for own in known] == [split.ratio]
        if len(self._fed.all) >= MOST_SPLITS:
            raise ValueError(f"its symbol has had {MOST_SPLITS:,} splits")
        self._use([*self._fed.all, split])
        return True

    def forget_price(self) -> None:
        """The next close will have no return."""
        self._last_close[0] = np.nan

    def _use(self, fed: list[Split]) -> None:
        self._fed, self._splits = Splits(fed), Splits([*self._set.all, *fed])

    def save(self) -> State:
        return {
            "marks": self._marks,
            "last_close": self._last_close,
            "split_times": np.array([split.time for split in self._fed.all], np.int64),
            "split_ratios": np.array([split.ratio for split in self._fed.all], np.float64),
            **self._open._asdict(),
        }

    def restore(self, state: State) -> None:
        self._marks[:], self._last_close[:] = state["marks"], state["last_close"]
        self._open = _OpenBars(state["start"], state["time"], state["price"])
        self._use(list(map(Split, state["split_times"].tolist(), state["split_ratios"].tolist())))


@kernel
def _sort_into_bars(
    ticks: Ticks,
    timetable: Timetable,
    grace: int,
    marks: Ints,
    bars: _OpenBars,
    total: int,
    closed_by: Ints,
    fates: NDArray[np.uint8],
    found: _Lows,
) -> tuple[int, int, int]:
    """Of the `total` bars that result, the first `closed` are closed. Also give the lows' count."""
    closed = lows = 0
    oldest, lowest = BEFORE_ALL, math.inf
    for i in range(len(ticks.time) + 1):
        if closed < total and (bars.start[closed] != oldest or bars.price[closed] < lowest):
            oldest, lowest = bars.start[closed], bars.price[closed]
            found.after[lows], found.bar[lows], found.price[lows] = closed, oldest, lowest
            found.time[lows] = bars.time[closed]
            lows += 1
        if i == len(ticks.time):
            break
        time, price = ticks.time[i], ticks.price[i]
        start = bar_of(time, timetable)
        if ticks.kind[i] == Kind.PRICE:
            if start < marks[_OPEN_FROM]:
                fates[i] = Fate.LATE
                continue
            if not LOWEST_PRICE <= price <= HIGHEST_PRICE:
                fates[i] = Fate.BAD_PRICE
                continue
            if total > closed and time <= bars.time[total - 1]:
                marks[_DISORDERED] += time < bars.time[total - 1]
                marks[_REPEATS] += time == bars.time[total - 1] and price == bars.price[total - 1]
            slot = total
            while slot > closed and bars.start[slot - 1] >= start:
                slot -= 1
            if slot == total or bars.start[slot] != start:
                for j in range(total, slot, -1):
                    bars.start[j], bars.time[j] = bars.start[j - 1], bars.time[j - 1]
                    bars.price[j] = bars.price[j - 1]
                bars.start[slot], bars.time[slot] = start, time
                total += 1
            if time >= bars.time[slot]:
                bars.time[slot], bars.price[slot] = time, price

        marks[_CLOCK] = max(marks[_CLOCK], time)
        through = ticks.kind[i] == Kind.CLOSE_THROUGH
        open_from = start + 1 if through else bar_of(time - grace, timetable)
        marks[_OPEN_FROM] = max(marks[_OPEN_FROM], open_from)
        while closed < total and bars.start[closed] < marks[_OPEN_FROM]:
            closed_by[closed] = i
            closed += 1
    return closed, total, lows


@kernel
def _returns(
    slots: Ints, close: Floats, lows: Floats, last_close: Floats, logarithmic: bool
) -> tuple[Floats, Floats, Floats]:
    """Each close's growth and return, and each low's return. A low came after `slots` closes."""
    growth, returns, falls = np.empty(len(close)), np.empty(len(close)), np.empty(len(lows))
    for i, slot in enumerate(slots):
        falls[i] = _return(lows[i] / (close[slot - 1] if slot else last_close[0]), logarithmic)
    for i in range(len(close)):
        growth[i] = close[i] / (close[i - 1] if i else last_close[0])
        returns[i] = _return(growth[i], logarithmic)
    return growth, returns, falls


@kernel
def _return(ratio: float, logarithmic: bool) -> float:
    return math.log(ratio) if logarithmic else ratio - 1.0
