"""One symbol's ticks to closed bars and their returns."""

import math
from copy import copy
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints, State
from streams.core.bars.splits import MOST_SPLITS, Split, Splits
from streams.core.bars.timetable import Hours, Timetable, bar_of
from streams.core.config import Config
from streams.core.ingest.conflation import Zone
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE, Kind, Ticks
from streams.core.times import BEFORE_ALL, DAY

_NO_SPLITS, _NO_TIMES = Splits(), np.empty(0, np.int64)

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


class BarBuilder:
    """A bar's close is its tick with the latest time; of equal times, the last to arrive.

    It closes when the symbol's own clock reaches its end plus the grace. A bar with no ticks does
    not exist.
    """

    def __init__(self, config: Config, symbol: str) -> None:
        self._config, self._set = config, config.splits.get(symbol, _NO_SPLITS)
        self.timetable = config.timetable(symbol)
        self._splits, self._fed = self._set, _NO_SPLITS
        """All the splits, and those of them that came in the feed."""
        self._marks = np.array([BEFORE_ALL] * 3 + [0, 0], dtype=np.int64)
        self._last_close = np.full(1, np.nan)
        self._open: tuple[Ints, Ints, Floats] = (_NO_TIMES, _NO_TIMES, np.empty(0))
        """In time order: each open bar's start, and the time and price of its latest tick."""

    @property
    def clock(self) -> int:
        """The latest event time seen."""
        return int(self._marks[_CLOCK])

    @property
    def irregular(self) -> list[int]:
        """How many prices were used that repeated the latest, and how many were older than it."""
        counts: list[int] = self._marks[_REPEATS:].tolist()
        return counts

    def add(self, ticks: Ticks) -> tuple[Bars, NDArray[np.uint8]]:
        """Give the bars that closed, and the Fate of each tick."""
        config, splits = self._config, self._splits
        self._open, closed, lows, lows_after, priced, fates = _add(
            *ticks,
            *self._open,
            self._marks,
            self._last_close,
            *self.timetable.hours,
            splits.times,
            splits.products,
            config.bar,
            config.grace,
            config.returns == "log",
        )
        return Bars._make((*closed, Moves._make(lows), lows_after, priced)), fates

    def zone(self, least_var: float, priced: int, *, is_stale: bool) -> Zone:
        """`least_var` is the smallest whose breach would be news."""
        (starts, times, prices), table = self._open, self.timetable
        clock, _, closed_at = self._marks.tolist()[:3]
        if len(starts) == 0:
            return Zone(clock=clock, priced=priced, is_stale=is_stale)
        start, time, floor = starts.item(-1), times.item(-1), LOWEST_PRICE
        closes_at = table.end_of(starts.item(0)) + self._config.grace
        first, end = time if table.has_calendar else start, min(table.end_of(start), closes_at)
        if len(starts) == 1 and least_var < math.inf:
            is_log = self._config.returns == "log"
            share = math.exp(min(-least_var, 700.0)) if is_log else 1.0 - least_var
            # The margin covers rounding. With no close before, it is NaN and there is no floor.
            floor = max(floor, self._last_close.item() * (share + 1e-9 * max(share, 1.0)))
        if is_stale or any(closed_at < split.time < end for split in self._splits.all):
            end = first
        return Zone(first, end, time, clock, closes_at, priced, is_stale, floor, prices.item(-1))

    def still_open(self, through: int) -> Bars:
        """The open bars up to this one, as they would close now. They stay open."""
        twin = copy(self)
        twin._marks, twin._last_close = self._marks.copy(), self._last_close.copy()
        starts, times, _ = self._open
        last = times[starts <= through][-1:].copy()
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
        """The next close will have no return, as after a warm-up on returns."""
        self._last_close[0] = np.nan

    def _use(self, fed: list[Split]) -> None:
        if fed:
            self._fed, self._splits = Splits(fed), Splits([*self._set.all, *fed])

    def save(self) -> State:
        return {
            "marks": self._marks,
            "last_close": self._last_close,
            "split_times": self._fed.times,
            "split_ratios": np.array([split.ratio for split in self._fed.all], np.float64),
            **dict(zip(("start", "time", "price"), self._open, strict=True)),
        }

    def restore(self, state: State) -> None:
        self._marks[:], self._last_close[:] = state["marks"], state["last_close"]
        self._open = state["start"], state["time"], state["price"]
        self._use(list(map(Split, state["split_times"].tolist(), state["split_ratios"].tolist())))


class _Prices(NamedTuple):
    bar: Ints
    time: Ints
    price: Floats
    place: Ints
    """Of a bar, the tick that closed it. Of a low, how many bars had closed."""


@kernel
def _add(
    time: Ints,
    price: Floats,
    kind: NDArray[np.uint8],
    open_bar: Ints,
    open_time: Ints,
    open_price: Floats,
    marks: Ints,
    last_close: Floats,
    opens: Ints,
    closes: Ints,
    dates: Ints,
    split_times: Ints,
    products: Floats,
    length: int,
    grace: int,
    is_log: bool,
) -> Any:
    """Its arguments are bare arrays, since a call with records costs more than one bar's work."""
    bars, lows = _room(len(open_bar) + len(time)), _room(len(open_bar) + len(time))
    for i in range(len(open_bar)):
        bars.bar[i], bars.time[i], bars.price[i] = open_bar[i], open_time[i], open_price[i]
    fates, timetable = np.zeros(len(time), np.uint8), Timetable(length, Hours(opens, closes, dates))
    closed, total, found = _sort_into_bars(
        Ticks(time, price, kind), timetable, grace, marks, bars, len(open_bar), fates, lows
    )
    # The value of one share from before every split, at the last close and then at each new one.
    worth = np.empty(closed + 1)
    worth[0] = last_close[0] * _factor(split_times, products, marks[_CLOSED])
    growth, returns, falls = np.empty(closed), np.empty(closed), np.empty(found)
    for i in range(closed):
        worth[i + 1] = bars.price[i] * _factor(split_times, products, bars.time[i])
        growth[i] = worth[i + 1] / worth[i]
        returns[i] = _return(growth[i], is_log)
        last_close[0], marks[_CLOSED] = bars.price[i], bars.time[i]
    for i in range(found):
        low = lows.price[i] * _factor(split_times, products, lows.time[i])
        falls[i] = _return(low / worth[lows.place[i]], is_log)
    return (
        (
            bars.bar[closed:total].copy(),
            bars.time[closed:total].copy(),
            bars.price[closed:total].copy(),
        ),
        (
            bars.bar[:closed].copy(),
            bars.price[:closed].copy(),
            returns,
            growth,
            bars.place[:closed],
        ),
        (lows.bar[:found], lows.price[:found], falls),
        lows.place[:found],
        bars.time[total - 1] if total else BEFORE_ALL,
        fates,
    )


@kernel
def _sort_into_bars(
    ticks: Ticks,
    timetable: Timetable,
    grace: int,
    marks: Ints,
    bars: _Prices,
    total: int,
    fates: NDArray[np.uint8],
    found: _Prices,
) -> tuple[int, int, int]:
    """Of the `total` bars that result, the first `closed` are closed. Also give the lows' count."""
    starts, times, prices, closed_by = bars
    clock, open_from = marks[_CLOCK], marks[_OPEN_FROM]
    closed = lows = 0
    oldest, lowest = BEFORE_ALL, math.inf
    # With no calendar, a time that is in the same bar as the last needs no division.
    start, lagging, span = 0, 0, 0 if len(timetable.hours.open) else timetable.bar
    for i in range(len(ticks.time) + 1):
        if closed < total and (starts[closed] != oldest or prices[closed] < lowest):
            oldest, lowest = starts[closed], prices[closed]
            found.place[lows], found.bar[lows], found.price[lows] = closed, oldest, lowest
            found.time[lows] = times[closed]
            lows += 1
        if i == len(ticks.time):
            break
        time, price = ticks.time[i], ticks.price[i]
        if not start <= time < start + span:
            start = _bar_of(time, timetable)
        if ticks.kind[i] == Kind.PRICE:
            if start < open_from:
                fates[i] = Fate.LATE
                continue
            if not LOWEST_PRICE <= price <= HIGHEST_PRICE:
                fates[i] = Fate.BAD_PRICE
                continue
            if total > closed and time <= times[total - 1]:
                marks[_DISORDERED] += time < times[total - 1]
                marks[_REPEATS] += time == times[total - 1] and price == prices[total - 1]
            slot = total
            while slot > closed and starts[slot - 1] >= start:
                slot -= 1
            if slot == total or starts[slot] != start:
                for j in range(total, slot, -1):
                    starts[j], times[j], prices[j] = starts[j - 1], times[j - 1], prices[j - 1]
                starts[slot], times[slot] = start, time
                total += 1
            if time >= times[slot]:
                times[slot], prices[slot] = time, price

        if not lagging <= time - grace < lagging + span:
            lagging = _bar_of(time - grace, timetable)
        clock = max(clock, time)
        open_from = max(open_from, start + 1 if ticks.kind[i] == Kind.CLOSE_THROUGH else lagging)
        while closed < total and starts[closed] < open_from:
            closed_by[closed] = i
            closed += 1
    marks[_CLOCK], marks[_OPEN_FROM] = clock, open_from
    return closed, total, lows


@kernel
def _bar_of(time: int, timetable: Timetable) -> int:
    """Not inlined, so that the loop's usual path counts no references to the calendar."""
    return bar_of(time, timetable)


@kernel
def _room(size: int) -> _Prices:
    bar, time, place = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    return _Prices(bar, time, np.empty(size), place)


@kernel
def _factor(split_times: Ints, products: Floats, time: int) -> float:
    """As `Splits.factors`."""
    return float(products[np.searchsorted(split_times, time, "right")]) if len(split_times) else 1.0


@kernel
def _return(ratio: float, logarithmic: bool) -> float:
    return math.log(ratio) if logarithmic else ratio - 1.0
