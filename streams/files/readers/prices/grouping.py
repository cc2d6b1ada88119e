"""Group the rows of a chunk by symbol."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.protocol import Ints

ColumnArrays = dict[str, NDArray[Any]]


def by_symbol(symbols: pl.Series, rows: pl.DataFrame) -> Iterator[tuple[str, ColumnArrays]]:
    """Yield each symbol's columns, in order of first appearance. No cell may be null."""
    if not isinstance(symbols.dtype, pl.Categorical):
        rows = rows.with_columns(symbol=symbols)
        for (symbol,), symbol_rows in rows.partition_by(
            "symbol", as_dict=True, include_key=False
        ).items():
            yield str(symbol), columns_of(symbol_rows)
        return
    if symbols.is_empty():
        return
    codes, columns = symbols.to_physical().to_numpy(), columns_of(rows)
    if (highest := int(codes.max())) == codes.min():
        yield symbols[0], columns
        return
    order, ends = np.empty(len(codes), np.int64), np.zeros(highest + 1, np.int64)
    _sort_by_count(codes, order, ends)
    starts = np.append(0, ends[:-1])
    spans = [(start, end) for start, end in zip(starts, ends, strict=True) if start < end]
    for start, end in sorted(spans, key=lambda span: order[span[0]]):
        indices = order[start:end]
        yield symbols[int(indices[0])], {name: x.take(indices) for name, x in columns.items()}


def columns_of(rows: pl.DataFrame) -> ColumnArrays:
    return {column.name: column.to_numpy() for column in rows}


@kernel
def _sort_by_count(codes: NDArray[np.uint32], order: Ints, ends: Ints) -> None:
    """Run a stable counting sort of the rows by code.

    `codes` and `order` have shape (rows,), and `ends` (highest code + 1,) starts as zeros. `order`
    receives the sorted rows, and `ends` the position at which each code's rows end.
    """
    for code in codes:
        ends[code] += 1
    start = 0
    for code in range(len(ends)):
        ends[code], start = start, start + ends[code]
    for row, code in enumerate(codes):
        order[ends[code]] = row
        ends[code] += 1
