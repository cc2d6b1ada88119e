"""The bar rules: which bar a tick goes into, when a bar closes, and what its return is.

A bar's close is its tick with the latest time; of equal times, the last to arrive. It closes when
the symbol's own clock reaches its end plus the grace. A bar with no ticks does not exist.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import inlined_kernel, kernel, lean_kernel
from forecasters.protocol import Ints
from streams.core.bars.extremes import FIELDS, begin, note_price, note_stated
from streams.core.bars.timetable import Hours, Timetable, bar_of
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE, Kind, TickBlock, Ticks
from streams.core.times import BEFORE_ALL

Records = NDArray[Any]
"""An array with one of the structured types below."""

MARKS = np.dtype(
    [
        ("clock", "i8"),  # The latest event time seen.
        ("open_from", "i8"),  # Bars that start before this have closed.
        ("closed_at", "i8"),  # The time of the tick that was the last close.
        ("last_close", "f8"),
        ("priced", "i8"),  # The time of the latest price that was used.
        ("open", "i8"),  # How many bars are open.
        ("first_split", "i8"),  # Its splits, in the table of all symbols' splits.
        ("end_of_splits", "i8"),
        ("calendar", "i8"),  # Its index in the config's calendars, plus one; zero for none.
    ]
)
PRICE = np.dtype(
    [
        ("row", "i8"),
        ("bar", "i8"),  # The start of its bar.
        ("time", "i8"),
        ("price", "f8"),
        ("growth", "f8"),  # Its ratio to the close before, with splits taken out.
        ("change", "f8"),  # That ratio as a return.
        ("place", "i8"),  # Of a close, the tick that closed it. Of a low, the closes before it.
        *FIELDS,
    ]
)
SPLIT = np.dtype([("time", "i8"), ("factor", "f8")])
"""`factor` turns a price from this time on into the value of one share from before every split."""

TALLY_SIZE = 5
ACCEPTED, REPEATED, OUT_OF_ORDER, CLOSED, REJECTED = range(TALLY_SIZE)
"""The columns of a symbol's tally. Repeated and out-of-order prices are among the accepted."""


class Fate(IntEnum):
    USED = 0
    LATE = 1
    BAD_PRICE = 2


class BarTerms(NamedTuple):
    length: int
    grace: int
    is_log: bool
    hours: Hours
    """Those of all the calendars, end to end."""
    bounds: Ints
    """Where each calendar starts in `hours`, and where the last ends."""


@kernel
def build_bars(
    block: TickBlock, terms: BarTerms, marks: Records, opened: Records, splits: Records
) -> tuple[Records, Records, NDArray[np.uint8], Ints, Records]:
    """Give the closes, the lows, each tick's Fate, each symbol's tally, and `opened`.

    `marks` and the open bars in `opened` have a row for each symbol. A low is a new low
    of the price in the oldest open bar, which is the only one with a forecast. `opened` is replaced
    if it is too narrow.
    """
    room = 0
    for k, row in enumerate(block.rows):
        room += marks[row]["open"] + block.stops[k] - block.starts[k] + 1
    bars, lows, closed, found = np.empty(room, PRICE), np.empty(room, PRICE), 0, 0
    fates = np.zeros(len(block.ticks.time), np.uint8)
    tallies = np.zeros((len(block.rows), TALLY_SIZE), np.int64)
    for k, row in enumerate(block.rows):
        mark, first, first_low = marks[row], closed, found
        for j in range(mark["open"]):
            bars[first + j] = opened[row, j]
        a, b = terms.bounds[mark["calendar"]], terms.bounds[mark["calendar"] + 1]
        hours = Hours(terms.hours.open[a:b], terms.hours.close[a:b], terms.hours.date[a:b])
        ticks = (block.ticks, block.starts[k], block.stops[k])
        closed, found = _sort_into_bars(
            *ticks,
            Timetable(terms.length, hours),
            terms.grace,
            mark,
            bars,
            first,
            lows,
            found,
            fates,
            tallies[k],
        )
        tallies[k, CLOSED] = closed - first

        known = splits[mark["first_split"] : mark["end_of_splits"]]
        worth = mark["last_close"] * _factor(known, mark["closed_at"])
        for i in range(first, closed + 1):
            while first_low < found and lows[first_low]["place"] == i:
                _measure(lows[first_low], row, worth, known, terms.is_log)
                first_low += 1
            if i < closed:
                worth = _measure(bars[i], row, worth, known, terms.is_log)
                if _factor(known, bars[i]["opened_at"]) != _factor(known, bars[i]["time"]):
                    begin(bars[i])  # Its prices are of both old and new shares.
                mark["last_close"], mark["closed_at"] = bars[i]["price"], bars[i]["time"]

        if mark["open"] > opened.shape[1]:
            opened = _widened(opened, 2 * mark["open"])
        for j in range(mark["open"]):
            opened[row, j] = bars[closed + j]
    return bars[:closed], lows[:found], fates, tallies, opened


@lean_kernel
def _sort_into_bars(
    ticks: Ticks,
    first: int,
    stop: int,
    timetable: Timetable,
    grace: int,
    mark: Any,
    bars: Records,
    closed: int,
    lows: Records,
    found: int,
    fates: NDArray[np.uint8],
    tally: Ints,
) -> tuple[int, int]:
    """Take one symbol's ticks. Its open bars are `bars[closed:total]`, in time order.

    Give the new `closed`, and the number of lows that have been `found`.
    """
    total, clock, open_from = closed + mark["open"], mark["clock"], mark["open_from"]
    oldest, lowest = BEFORE_ALL, math.inf
    # With no calendar, a time that is in the same bar as the last needs no division.
    start, lagging, span = 0, 0, 0 if len(timetable.hours.open) else timetable.bar
    for i in range(first, stop + 1):
        if closed < total and (bars[closed]["bar"] != oldest or bars[closed]["price"] < lowest):
            oldest, lowest = bars[closed]["bar"], bars[closed]["price"]
            lows[found] = bars[closed]
            lows[found]["place"] = closed
            found += 1
        if i == stop:
            break
        time, price, kind = ticks.time[i], ticks.price[i], ticks.kind[i]
        if not start <= time < start + span:
            start = bar_of(time, timetable)
        if kind == Kind.PRICE:
            if start < open_from or not LOWEST_PRICE <= price <= HIGHEST_PRICE:
                fates[i] = Fate.LATE if start < open_from else Fate.BAD_PRICE
                tally[REJECTED] += 1
                continue
            tally[ACCEPTED] += 1
            if total > closed and time <= bars[total - 1]["time"]:
                is_older = time < bars[total - 1]["time"]
                tally[OUT_OF_ORDER] += is_older
                tally[REPEATED] += not is_older and price == bars[total - 1]["price"]
            slot = total
            while slot > closed and bars[slot - 1]["bar"] >= start:
                slot -= 1
            if slot == total or bars[slot]["bar"] != start:
                for j in range(total, slot, -1):
                    bars[j] = bars[j - 1]
                bars[slot]["bar"], bars[slot]["time"], bars[slot]["price"] = start, time, price
                begin(bars[slot])
                total += 1
            _add_price(bars[slot], time, price)
            if len(ticks.ranges):
                note_stated(bars[slot], time, ticks.ranges[i])
            mark["priced"] = max(mark["priced"], bars[total - 1]["time"])

        if not lagging <= time - grace < lagging + span:
            lagging = bar_of(time - grace, timetable)
        clock = max(clock, time)
        open_from = max(open_from, start + 1 if kind == Kind.CLOSE_THROUGH else lagging)
        while closed < total and bars[closed]["bar"] < open_from:
            bars[closed]["place"] = i
            closed += 1
    mark["clock"], mark["open_from"], mark["open"] = clock, open_from, total - closed
    return closed, found


@inlined_kernel
def _add_price(bar: Any, time: int, price: float) -> None:
    if time < bar["time"]:
        note_price(bar, time, price)
    elif time > bar["time"] or price != bar["price"]:
        note_price(bar, bar["time"], bar["price"])
        bar["time"], bar["price"] = time, price


@lean_kernel
def _measure(price: Any, row: int, last: float, splits: Records, is_log: bool) -> float:
    """Fill in a price's return. `last` and the result value a share from before any split."""
    worth = price["price"] * _factor(splits, price["time"])
    price["row"], price["growth"] = row, worth / last
    price["change"] = math.log(price["growth"]) if is_log else price["growth"] - 1.0
    return float(worth)


@lean_kernel
def _factor(splits: Records, time: int) -> float:
    count = len(splits)
    while count and splits[count - 1]["time"] > time:
        count -= 1
    return float(splits[count - 1]["factor"]) if count else 1.0


@kernel
def _widened(opened: Records, width: int) -> Records:
    wider = np.empty((len(opened), width), PRICE)
    for row in range(len(opened)):
        for j in range(opened.shape[1]):
            wider[row, j] = opened[row, j]
    return wider
