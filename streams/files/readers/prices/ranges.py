"""Read the open, high and low that stand beside a close, and adjust them as the close is."""

from collections import defaultdict
from typing import NamedTuple

import polars as pl

from streams.files.cells.numbers import to_numbers
from streams.files.schema.columns import Layout, PriceColumns
from streams.files.schema.headers import role_and_ticker
from streams.files.table import Sheet, TableChunk

SLACK = 0.005
"""How far outside its low and high a rounded close may be."""


class RangeColumns(NamedTuple):
    open: str | None
    high: str
    low: str
    close: str
    """In the same terms as those, though the price may be adjusted."""

    def read(
        self, table: TableChunk, price: pl.Series, mark: str
    ) -> tuple[pl.DataFrame, pl.Series]:
        """Give the open, high and low. Also mark the rows whose close lies outside those."""
        start, high, low, close = (to_numbers(table.cells[x or self.close], mark) for x in self)
        is_outside = (low > 0) & ((close < (1 - SLACK) * low) | (close > (1 + SLACK) * high))
        factor = pl.when(~is_outside & (low > 0)).then(price / close)
        start = start if self.open else start.clear(len(start))
        ranges = pl.select(open=start * factor, high=high * factor, low=low * factor)
        return ranges.fill_null(float("nan")), is_outside


def find_ranges(sheet: Sheet, layout: Layout) -> dict[PriceColumns, RangeColumns]:
    """A feed's high and low are often those of its day, and a live source does not read them."""
    if sheet.feed and not {"symbol", "ts", "price", "high", "low"} <= set(sheet.names):
        return {}
    meanings = {header.name: role_and_ticker(header) for header in sheet.headers}
    by_ticker = defaultdict[str, dict[str | None, str]](dict)
    for name, (role, ticker) in meanings.items():
        by_ticker[ticker].setdefault(role, name)
    found = {}
    for columns in (x for x in layout.series if len(x.names) == 1):
        (price,), (role, ticker) = columns.names, meanings[columns.names[0]]
        own = by_ticker[ticker]
        close = own.get("close") or own.get("price") if role == "adjusted" else price
        if role in ("adjusted", "close", "price") and close and {"high", "low"} <= own.keys():
            found[columns] = RangeColumns(own.get("open"), own["high"], own["low"], close)
        elif layout.span:  # Only the figures have shown which they are.
            low, high = layout.span
            before = sheet.names[min(map(sheet.names.index, (low, high, price))) - 1]
            found[columns] = RangeColumns(None if sheet.is_headed else before, high, low, price)
    return found
