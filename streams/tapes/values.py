"""A column of cells to times or numbers. One that is neither readable nor missing is an error."""

import polars as pl

from streams.core.times import DAY, EARLIEST, LATEST, MINUTE, SECOND, nanoseconds_per_unit
from streams.tapes.table import Table

MISSING = ["null", "none", "nan", "na", "n/a", "#n/a", ".", "-"]

_CALENDAR = (
    r"^(?<a>\d{1,4})[-/.](?<b>\d\d?)[-/.](?<c>\d{1,4})"
    r"(?:[T ]+(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
    r" ?(?:Z|UTC|GMT|(?<sign>[-+])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?)?$"
)
_NOT_A_TIME = "is not a time. Write times as 2024-06-10 or 2024-06-10T14:30:00Z, or as epochs."


def read_numbers(table: Table, name: str, complaint: str) -> pl.Series:
    """Floats, with null where one is missing. `complaint` is for a cell that is something else."""
    cells = table.cells[name]
    if not cells.dtype.is_numeric():
        cells = cells.cast(pl.String, strict=False)
    numbers = cells.cast(pl.Float64, strict=False)
    wrong = numbers.is_infinite().fill_null(False)
    if cells.dtype == pl.String:
        wrong |= numbers.is_null() & ~cells.str.to_lowercase().is_in(MISSING).fill_null(True)
    table.refuse(wrong, cells, complaint)
    return numbers.fill_nan(None)


def read_times(table: Table, names: list[str], day_first: bool | None) -> pl.Series:
    """Microseconds in UTC. A time with no offset is UTC, and a column of midnights holds dates."""
    cells = table.cells[names[0]]
    if len(names) == 2:
        cells = cells.cast(pl.String) + " " + table.cells[names[1]].cast(pl.String)
    table.refuse(cells.is_null(), cells, _NOT_A_TIME)
    if cells.dtype == pl.Date:
        local = utc = cells.cast(pl.Int64) * DAY
    elif cells.dtype == pl.Datetime:
        local, utc = cells.dt.replace_time_zone(None).dt.epoch("us"), cells.dt.epoch("us")
    else:
        text = cells.cast(pl.String, strict=False)
        if text.str.contains(r"^(1[6-9]|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?$").all():
            compact = r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)$"
            text = text.str.pad_end(14, "0").str.replace(compact, "$1-$2-$3 $4:$5:$6")
        if text.head(1).cast(pl.Float64, strict=False).count():
            local = utc = _epochs(table, text)
        else:
            local, utc = _calendar_times(table, text, day_first)
    table.refuse(~utc.is_between(EARLIEST, LATEST - 1).fill_null(False), cells, _NOT_A_TIME)
    return local if (local % DAY == 0).all() else utc


def _epochs(table: Table, text: pl.Series) -> pl.Series:
    """One unit for the whole column."""
    numbers = text.cast(pl.Float64, strict=False)
    table.refuse(~numbers.is_finite().fill_null(False), text, _NOT_A_TIME)
    largest = float(numbers.abs().to_numpy().max())
    # A row number or a spreadsheet's day number would pass for the first hours of 1970.
    table.refuse((numbers.abs() < 1e8) & (largest < 1e8), text, _NOT_A_TIME)
    unit = nanoseconds_per_unit(largest)
    if not (numbers % (DAY * 1000 // unit) == 0).all():
        mixed = numbers.abs() < largest / 100
        table.refuse(mixed, text, "is in another unit than the later epochs. Use one unit.")
    whole = text.cast(pl.Int64, strict=False)
    if whole.null_count():
        return (numbers * (unit / 1000)).round().cast(pl.Int64, strict=False)
    return whole // 1000 if unit == 1 else whole * (unit // 1000)


def _calendar_times(
    table: Table, text: pl.Series, day_first: bool | None
) -> tuple[pl.Series, pl.Series]:
    """The times as written, and in UTC."""
    parts = text.str.extract_groups(_CALENDAR).struct.unnest()
    table.refuse(parts["a"].is_null(), text, _NOT_A_TIME)
    year_first = len(parts["a"][0]) == 4
    year = parts["a" if year_first else "c"]
    table.refuse(year.str.len_chars() != 4, text, _NOT_A_TIME)
    if year_first:
        month, day = parts["b"], parts["c"]
    elif _is_day_first(table, text, parts) if day_first is None else day_first:
        day, month = parts["a"], parts["b"]
    else:
        month, day = parts["a"], parts["b"]
    date = (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False)

    def number(name: str) -> pl.Series:
        return parts[name].cast(pl.Int64, strict=False).fill_null(0)

    hour, minute, second = number("hour"), number("minute"), number("second")
    table.refuse((hour > 23) | (minute > 59) | (second > 59), text, _NOT_A_TIME)
    fraction = parts["fraction"].fill_null("").str.pad_end(6, "0").str.head(6).cast(pl.Int64)
    local = date.cast(pl.Int64) * DAY + (hour * 60 + minute) * MINUTE + second * SECOND + fraction
    sign = 1 - 2 * (parts["sign"] == "-").fill_null(False).cast(pl.Int64)
    return local, local - sign * (number("zone_hour") * 60 + number("zone_minute")) * MINUTE


def _is_day_first(table: Table, text: pl.Series, parts: pl.DataFrame) -> bool:
    first, second = (parts[name].cast(pl.Int64, strict=False) for name in "ab")
    if not ((first > 12) | (second > 12)).any():
        table.refuse(
            first != second,
            text,
            "could be day first or month first, and no date in the file settles it. "
            "Pass --day-first or --month-first.",
        )
    return bool((first > 12).any())
