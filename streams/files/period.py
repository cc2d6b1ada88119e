"""The part of a tape that is scored, and one symbol's ticks and returns up to its end."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from forecasters.seasonal import Seasonal
from streams.core.bars.builder import BarBuilder
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock, Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY, parse_time
from streams.errors import TailgaugeError
from streams.files.series import Prices, PriceSeries, as_ticks

GATHERED = 65_536
"""Ticks. The core has a cost for each block, however short, so short ones are joined."""


class Period(NamedTuple):
    """The bars that are scored: those that start from `first` to `last`, inclusive."""

    first: int = BEFORE_ALL
    last: int = AFTER_ALL


def ticks_of(symbol: str, series: PriceSeries, config: Config, last: int) -> Iterator[Ticks]:
    """Up to the end of the last bar that starts by `last`."""
    timetable = config.timetable(symbol)
    # With a calendar, a time is in a bar that starts later while the market is shut.
    within = (timetable.bar_of(last - days * DAY) for days in count())
    end = timetable.end_of(next(bar for bar in within if bar <= last))
    while timetable.bar_of(end) <= last:
        end = timetable.end_of(timetable.bar_of(end))
    return as_ticks(_gathered(series.blocks(min(end, AFTER_ALL), ranges=True)), close=True)


def _gathered(blocks: Iterable[Prices]) -> Iterator[Prices]:
    held, size = list[Prices](), 0
    for block in blocks:
        if held and size + len(block.time) > GATHERED:
            yield Prices.joined(held) if held[1:] else held[0]
            held, size = [], 0
        held.append(block)
        size += len(block.time)
    if held:
        yield Prices.joined(held)


def returns_of(symbol: str, series: PriceSeries, config: Config, last: int) -> tuple[Ints, Floats]:
    """The times and returns that a model would be given, by default."""
    builder, times, returns = BarBuilder.of(symbol, config), [np.empty(0, np.int64)], [np.empty(0)]
    for ticks in ticks_of(symbol, series, config, last):
        bars = builder.add(TickBlock.of(0, ticks)).bars
        times.append(bars.time)
        returns.append(bars.returns)
    time, plain = np.concatenate(times)[1:], np.concatenate(returns)[1:]
    if config.bar >= DAY:
        return time, plain
    scales = Seasonal(config.bar).scales(time, plain, config.timetable(symbol).sessions(time))
    return time, plain / scales[:-1]


def parse_period(first: str | None, last: str | None, flag: str = "--from") -> Period:
    """If `last` is a date with no time, the period includes that whole day."""
    period = Period()
    try:
        if first is not None:
            period = period._replace(first=parse_time(first))
        if last is not None:
            time = parse_time(last)
            is_date = len(last) <= len("2024-06-10") and time % DAY == 0
            period = period._replace(last=time + (DAY - 1 if is_date else 0))
    except ValueError as error:
        raise TailgaugeError(f"{error}. Write {flag} and --to as 2024-06-10.") from None
    if period.first > period.last:
        raise TailgaugeError(f"{flag} {first} is after --to {last}. Swap them.")
    return period
