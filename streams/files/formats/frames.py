"""Convert pandas and polars frames to cells, which are then read like a file's."""

import sys
from typing import Any

import polars as pl

from streams.errors import TailgaugeError

_CLOSES = ("Adj Close", "Close")


def is_frame(value: object) -> bool:
    """Test without importing pandas, which is slow. Anyone with a pandas frame has imported it."""
    pandas = sys.modules.get("pandas")
    kinds = (pl.DataFrame, pl.LazyFrame, *((pandas.DataFrame, pandas.Series) if pandas else ()))
    return isinstance(value, kinds)


def cells_of(frame: Any) -> pl.DataFrame:
    """Convert a frame. A pandas index becomes columns, unless it only numbers the rows."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else frame.name)
    if frame.columns.nlevels > 1:
        frame = _closes(frame)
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


def _closes(frame: Any) -> Any:
    """Select the closes from columns indexed by field and ticker, as yfinance gives them."""
    for level in range(2 if frame.columns.nlevels == 2 else 0):
        fields = [x for x in _CLOSES if x in frame.columns.get_level_values(level)]
        if len(fields) == 1:
            return frame.xs(fields[0], axis=1, level=level)
        if fields:  # Quantities are valued at the close, so both are kept.
            both = frame.loc[:, frame.columns.get_level_values(level).isin(fields)]
            return both.set_axis([f"{x[level]}|{x[1 - level]}" for x in both.columns], axis=1)
    raise TailgaugeError("The frame has several levels of columns. Select one, such as the close.")
