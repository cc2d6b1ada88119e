"""Parse times that are written as one number: Unix epochs and Excel serial dates."""

import time

import numpy as np
import polars as pl

from streams.core.times import DAY, SECOND, nanoseconds_per_unit
from streams.files.table import TableChunk

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NOT_A_TIME = "is not a time. Write times as 2024-06-10T14:30:00Z, or pass --time-format."
SERIAL_DAYS = (3000, 80_000)
"""These span 1908 to 2119. A lower value is more likely a row number or a year."""
_SERIAL_OF_1970, _SERIAL_OF_2000 = 25_569, 36_526


def _numbers(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_numeric():
        return cells.cast(pl.Float64)
    text = cells.cast(pl.String, strict=False).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)


def unit_of(cells: pl.Series) -> str | None:
    """Infer a key of NANOSECONDS, or `excel`, from the largest value. None means too small."""
    sizes = _numbers(cells).fill_nan(None).drop_nulls().abs().to_numpy()
    if not len(sizes):
        return None
    if sizes.max() >= 1e8:
        return next(u for u, n in NANOSECONDS.items() if n == nanoseconds_per_unit(sizes.max()))
    return "excel" if SERIAL_DAYS[0] <= sizes.min() and sizes.max() <= SERIAL_DAYS[1] else None


def check_serial_days(table: TableChunk, cells: pl.Series) -> None:
    """Raise if the values may be seconds since midnight: 34200 is 09:30, and a day of 1993."""
    days = np.unique(_numbers(cells).drop_nulls().to_numpy())
    has_clocks = len(np.unique((days % 1).round(5))) > max(len(days) / 2, 2)
    is_sparse = has_clocks and (days[0] < _SERIAL_OF_2000 or np.median(np.diff(days)) > 0.25)
    is_far_ahead = days[-1] > _SERIAL_OF_1970 + time.time() * SECOND / DAY + 5 * 365
    if is_sparse or is_far_ahead:
        problem = (
            "could be a spreadsheet's day, or seconds since midnight. If it is a day, pass "
            "--time-format excel. Otherwise add the epoch of that midnight to each."
        )
        raise table.refusal(cells.is_not_null(), cells, problem)


def read_epochs(table: TableChunk, cells: pl.Series, unit: str, *, guessed: bool) -> pl.Series:
    """Convert to microseconds. Excel serial dates are local times, and epochs are UTC."""
    numbers = _numbers(cells)
    table.refuse(~numbers.is_finite().fill_null(False), cells, NOT_A_TIME)
    if unit == "excel":  # A day's fraction has about a millisecond's precision.
        seconds = (numbers - _SERIAL_OF_1970) * (DAY // SECOND)
        return (seconds * 1000).round().cast(pl.Int64, strict=False) * 1000
    size = NANOSECONDS[unit]
    if guessed:
        # Near 1970 the units look alike, so only whole days are accepted there.
        small = numbers.abs() < (1e17 / size if size < 10**9 else 1e7)
        if small.any():
            small &= numbers % (DAY * 1000 // size) != 0
        large = numbers.abs() >= 1e20 / size
        table.refuse(small | large, cells, "is in another unit than the other epochs. Use one.")
    whole = None if cells.dtype.is_float() else cells.cast(pl.Int64, strict=False)
    if whole is None or whole.null_count():
        return (numbers * (size / 1000)).round().cast(pl.Int64, strict=False)
    table.refuse(numbers.abs() * size > 9e21, cells, NOT_A_TIME)
    return whole // 1000 if size == 1 else whole * (size // 1000)
