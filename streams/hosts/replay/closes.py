"""A symbol's closes on a tape, as a live monitor would send them to a portfolio."""

from streams.core.bars.builder import BarBuilder
from streams.core.config import Config
from streams.core.ingest.ticks import TickBlock
from streams.core.portfolio.close_publisher import closes_after
from streams.core.portfolio.records import Closes, Delivery
from streams.core.portfolio.remarks import Remarks, nonpositive_ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.files.period import ticks_of
from streams.files.series import PriceSeries


def whole_history(symbol: str, series: PriceSeries, config: Config, last: int) -> Delivery:
    builder, closes, remarks = BarBuilder.of(symbol, config), Closes.none(), Remarks()
    for ticks in ticks_of(symbol, series, config, last):
        built = builder.add(TickBlock.of(0, ticks))
        remarks.note_prices(nonpositive_ticks(ticks, built, slice(None)), config.timetable(symbol))
        remarks.note_closes(built.bars, builder.marks["open_from"].item(0))
        closes = closes.joined(closes_after(closes, built.bars))
    columns = (column.tolist() for column in remarks.laid_over(closes, BEFORE_ALL, AFTER_ALL))
    delivery = Delivery(symbol, BEFORE_ALL, AFTER_ALL, BEFORE_ALL, *columns)
    delivery.splits = remarks.known(builder.splits(0))
    return delivery
