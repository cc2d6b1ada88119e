"""A symbol's closes on a tape, as a live monitor would send them to a portfolio."""

from collections.abc import Iterator

import numpy as np

from streams.core.bars.builder import BarBuilder
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock
from streams.core.portfolio.close_publisher import closes_after
from streams.core.portfolio.legs import Leg
from streams.core.portfolio.records import Closes, Delivery
from streams.core.portfolio.remarks import Remarks, nonpositive_ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL, show_time
from streams.files.period import ticks_of
from streams.files.series import PriceSeries


def whole_history(symbol: str, series: PriceSeries, config: Config, last: int) -> Delivery:
    leg = whole_leg(symbol, series, config, last)
    time, price, worth = (column.tolist() for column in leg.closes)
    return Delivery(
        symbol, BEFORE_ALL, AFTER_ALL, BEFORE_ALL, time, price, worth, splits=leg.splits
    )


def whole_leg(symbol: str, series: PriceSeries, config: Config, last: int) -> Leg:
    builder, closes, remarks = BarBuilder.of(symbol, config), Closes.none(), Remarks()
    for ticks in ticks_of(symbol, series, config, last):
        built = builder.add(TickBlock.of(0, ticks))
        remarks.note_prices(
            nonpositive_ticks(symbol, ticks, built, slice(None)), config.timetable(symbol)
        )
        remarks.note_closes(built.bars, builder.marks["open_from"].item(0))
        closes = closes.joined(closes_after(closes, built.bars))
    closes, splits = remarks.laid_over(closes, BEFORE_ALL, AFTER_ALL), builder.splits(0)
    return Leg(closes, closes.last, AFTER_ALL, has_history=True, splits=remarks.known(splits))


def describe_nonpositive(book: str, symbol: str, closes: Closes) -> Iterator[str]:
    """Say what the first close of zero or below does to a portfolio."""
    for i in np.flatnonzero((closes.price[1:] <= 0.0) & (closes.price[:-1] > 0.0))[:1].tolist():
        before, price = closes.price[i : i + 2].tolist()
        yield (
            f"{book} is valued at the close of {price:g} that {symbol} had at "
            f"{show_time(closes.time.item(i + 1))}. As a scenario that bar is a return of "
            f"{price / before - 1:.0%}, "
            "its change over the last close above zero. If that price is a fault, remove it."
        )
