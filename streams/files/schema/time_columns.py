"""Choose the time columns, by headers that their cells confirm, or else by content."""

import time

import numpy as np
import polars as pl

from streams.files.cells.dates import days_of
from streams.files.cells.epochs import NANOSECONDS, unit_of
from streams.files.cells.kinds import kind_of
from streams.files.cells.times import are_milliclocks
from streams.files.hints import FileHints
from streams.files.schema.headers import listed, role_of, with_role
from streams.files.table import Sheet

EARLIEST_UNNAMED_EPOCH = 631_152_000
"""This is 1990. With no header, a smaller number is more likely a volume or an id."""


def find_time(sheet: Sheet, hints: FileHints) -> list[str]:
    """Return one column; a date and a time of day; a year, a month and a day; or none."""
    if hints.time_column:
        if len(names := sheet.columns(hints.time_column)) > 3:
            raise sheet.error("--time-column takes a time, a date and a time, or year,month,day.")
        return names
    cells, headed = sheet.first.cells, with_role(sheet.names, "time")
    named = [*headed, *with_role(sheet.names, "day"), *with_role(sheet.names, "month")]
    found = [name for name in named if sheet.kinds[name] == "moment" or is_count(cells[name])]
    # Beside a date, 103000125 is a time of day and not an epoch of 1973.
    found = [name for name in found if not are_milliclocks(cells[name].head(1000))] or found
    parts = [with_role(sheet.names, role)[:1] for role in ("year", "month", "day")]
    if not found and all(parts):
        return [part[0] for part in parts]
    found = found or [name for name, kind in sheet.kinds.items() if kind == "moment"]
    if not found and not headed:
        found = _unnamed_counts(sheet)
    if not found:
        # Choose one anyway, so that the error quotes its cell. A later TS may be a ticker.
        return sorted(headed, key=sheet.names.index)[:1]
    # Skip a column that gives only the day of the download, or of the ticks.
    distinct = {name: cells[name].n_unique() for name in found}
    chosen = next(name for name in found if 2 * distinct[name] > max(distinct.values()))
    field = sheet.header(chosen).field
    if field and [header.field for header in sheet.headers].count(field) > 1:
        raise sheet.error(
            f"several columns are headed {field!r}, as if tables stood side by side. Save each "
            "on its own, or pass the number of one as --time-column."
        )
    return [chosen, *_time_of_day(sheet, chosen)]


def require_time(sheet: Sheet, hints: FileHints) -> list[str]:
    if names := find_time(sheet, hints):
        return names
    if sum(kind_of(name) == "moment" for name in sheet.names[:10]) > 2:
        raise sheet.error("the dates run along the top. Turn the table, so that they run down it.")
    raise sheet.error(f"none of {listed(sheet.names)} is plainly the time. Pass --time-column.")


def _time_of_day(sheet: Sheet, date: str) -> list[str]:
    dates = sheet.first.cells[date].head(1000).cast(pl.String)
    if dates.str.contains(r":[0-5]\d|\d{9}").any() and not dates.str.contains(" 00:00:00").all():
        return []
    for name in with_role(sheet.names, "time"):
        text, kind = sheet.first.texts(name), sheet.kinds[name]
        is_bare = text.str.contains(r"^\d{1,6}$|^\d\d?\.\d\d$").all() and _is_clock(text)
        is_digits = kind == "number" and (is_bare or are_milliclocks(text))
        is_ticker = name.isupper() and not date.isupper()
        if name != date and (kind == "clock" or (is_digits and not is_ticker)):
            return [name]
    after = sheet.names[sheet.names.index(date) + 1 :]
    return [name for name in after if sheet.kinds[name] == "clock"][:1]


def _is_clock(text: pl.Series) -> bool:
    """Accept times of day like 93000 and 9.30, but not an Excel serial date like 45303."""
    return text.str.contains(r"(?:^\d?|[0-5]\d)$").all()


def is_count(cells: pl.Series) -> bool:
    """Return whether the numbers can be epochs, Excel serial dates, or dates like 20240610."""
    text = cells.drop_nulls().head(200).cast(pl.String, strict=False).str.replace(r"\.0+$", "")
    if text.is_empty() or kind_of(text[0]) != "number":
        return False
    unit = unit_of(text)
    is_dates = text.str.contains(r"^\d{6}(\d\d)?$").all() and all(map(days_of, text))
    is_serial = unit == "excel" and (
        role_of(cells.name) != "time" or "time" not in cells.name.lower()
    )
    return is_dates or is_serial or unit in NANOSECONDS or (unit == "excel" and _rises(text))


def _rises(text: pl.Series) -> bool:
    """Return whether the values nearly always move in one direction, as times do."""
    steps = np.diff(text.cast(pl.Float64, strict=False).fill_null(0).to_numpy())
    return bool(min((steps < 0).sum(), (steps > 0).sum()) <= 0.05 * len(steps))


def _are_months(text: pl.Series) -> bool:
    """Detect months like 202406. It takes over a year of them to differ from a counter."""
    is_month = text.str.contains(r"^(18|19|20)\d\d(0[1-9]|1[0-2])$")
    return text.n_unique() > 12 and is_month.all()


def _are_serial_weekdays(text: pl.Series) -> bool:
    """Detect a spreadsheet's days like 45303, by their passing over every weekend."""
    if text.n_unique() < 20 or not text.str.contains(r"^[2-5]\d{4}$").all():
        return False
    return _rises(text) and (text.cast(pl.Int64) % 7 > 1).all()


def _unnamed_counts(sheet: Sheet) -> list[str]:
    """Find dates like 20240610, or else the epochs with the finest unit, as ids are smaller."""
    dates, epochs = [], {}
    for name in (name for name, kind in sheet.kinds.items() if kind == "number"):
        text = sheet.first.cells[name].drop_nulls().head(1000).cast(pl.String)
        if text.str.contains(r"^(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6}|\d{9})?$").all() or (
            name == sheet.names[0] and (_are_months(text.head(24)) or _are_serial_weekdays(text))
        ):
            dates.append(name)
        elif (unit := unit_of(text)) in NANOSECONDS and _rises(text):
            values = text.cast(pl.Float64, strict=False).drop_nulls().to_numpy()
            seconds = values * NANOSECONDS[unit or "s"] / 1e9
            is_id = len(values) > 2 and (np.diff(values) == 1).all()
            if seconds.min() >= EARLIEST_UNNAMED_EPOCH and seconds.max() < time.time() + 4e7:
                epochs[name] = (NANOSECONDS[unit or "s"], is_id)
    return dates[:1] or sorted(epochs, key=epochs.__getitem__)[:1]
