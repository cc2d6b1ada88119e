"""Open a pandas or polars frame as a table, which is then read like a file's."""

import sys
from datetime import timedelta
from typing import Any

import polars as pl

from streams.errors import TailgaugeError
from streams.files.formats.typed import TypedChunks
from streams.files.hints import FileHints, Hints
from streams.files.schema.header_rows import name_columns
from streams.files.table import Sheet, trimmed

_MINUTE = timedelta(minutes=1)
_CLOSES = ("Adj Close", "Close")
_ABOVE = "\0"
"""This parts a field from its ticker, in the name of a column that had both."""


def is_frame(value: object) -> bool:
    """Test without importing pandas, which is slow. Anyone with a pandas frame has imported it."""
    pandas = sys.modules.get("pandas")
    kinds = (pl.DataFrame, pl.LazyFrame, *((pandas.DataFrame, pandas.Series) if pandas else ()))
    return isinstance(value, kinds)


def open_frame(frame: Any, name: str, hints: FileHints) -> Sheet:
    cells = cells_of(frame, hints)
    parts = [column.partition(_ABOVE) for column in cells.columns]
    headers = name_columns([field for field, _, _ in parts], [ticker for _, _, ticker in parts])
    chunks = TypedChunks(name, headers, lambda at, _: [trimmed(cells[:, at])])
    return Sheet(name, name, name, headers, chunks)


def cells_of(frame: Any, hints: FileHints | None = None) -> pl.DataFrame:
    """Convert a frame. A pandas index becomes columns, unless it only numbers the rows."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        frame = _flattened(frame, hints)
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    columns = [(str(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    taken = {name for name, _ in columns}
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is None and pd.api.types.is_integer_dtype(index):
            continue
        name = "column 1" if index.name is None else str(index.name)
        if index.name is None and isinstance(index, pd.DatetimeIndex) and "time" not in taken:
            name = "time"
        if name not in taken:
            columns.insert(0, (name, index.to_series()))
    try:
        return pl.DataFrame([pl.Series(name, values) for name, values in columns])
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise TailgaugeError(
            f"The frame cannot be read: {cause}. Give each column its own name and one type."
        ) from None


def _flattened(frame: Any, hints: FileHints | None) -> Any:
    """Read fields by tickers, as yfinance gives them, like a file's two rows of headers."""
    levels = [frame.columns.get_level_values(i) for i in (0, 1) if frame.columns.nlevels == 2]
    for close, level in ((x, i) for x in _CLOSES for i, names in enumerate(levels) if x in names):
        # Flags name the closes by ticker alone. Closes under a minute apart are raw ticks.
        is_named = not isinstance(hints, Hints) or hints.wide or hints.price_column
        is_timed = frame.index.dtype.kind == "M"
        if is_named or (is_timed and frame.index.to_series().diff().abs().median() < _MINUTE):
            return frame.xs(close, axis=1, level=level)
        bars = frame.loc[:, levels[level].isin((*_CLOSES, "Open", "High", "Low"))]
        return bars.set_axis([f"{x[level]}{_ABOVE}{x[1 - level]}" for x in bars.columns], axis=1)
    raise TailgaugeError("The frame has several levels of columns. Select one, such as the close.")
