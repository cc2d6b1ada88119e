"""Parse columns as times. Their format is inferred first, from as many rows as that takes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from streams.core.times import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND
from streams.errors import TailgaugeError
from streams.files.cells.dates import (
    CLOCK,
    ORDERS,
    PLAINER,
    UNCLEAR_ZONES,
    DateOrder,
    days_of,
    likeliest,
    split_zone,
)
from streams.files.cells.epochs import (
    NANOSECONDS,
    NOT_A_TIME,
    check_serial_days,
    read_epochs,
    unit_of,
)
from streams.files.hints import FileHints
from streams.files.table import Sheet, TableChunk

_COMPACT = r"^(?:(?:1[6-9]|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6}|\d{9})?|\d{6}|\d{8})$"
_ISO = r"^\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(?:\.\d+)?(Z?)$"
_ISO_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first", "ym": "months"}
_UNIT_NAMES = {"excel": "a spreadsheet's days", **{u: f"epochs in {u}" for u in NANOSECONDS}}


class TimeFormat(NamedTuple):
    names: Sequence[str]
    """The time is in one column, in a date and a time of day, or in a year, a month and a day."""
    form: str | None = None
    """This is a unit or a pattern, as --time-format takes them."""
    guessed: bool = True
    order: DateOrder | None = None
    """This is None if every date can be read in only one way."""
    zone: int | str | None = None
    """This applies to times that state no zone."""
    are_dates: bool = False
    """True if all the times are local midnights, so the zone does not matter."""

    def describe(self) -> str:
        zone = f"in {self.zone}" if isinstance(self.zone, str) and not self.are_dates else None
        zone = f"at UTC{self.zone / HOUR:+g}" if isinstance(self.zone, int) and self.zone else zone
        notes = (_UNIT_NAMES.get(self.form or ""), _ORDER_NAMES.get(self.order or ""), zone)
        how = ", ".join(filter(None, notes))
        return " and ".join(map(repr, self.names)) + (f" ({how})" if how else "")


class Times(NamedTuple):
    """Holds microseconds in UTC. The two differ for a local time in the hour that clocks repeat."""

    early: pl.Series
    late: pl.Series | None


def infer_time_format(sheet: Sheet, names: Sequence[str], hints: FileHints) -> TimeFormat:
    cells = _cells(sheet.first, names)
    form, zone = hints.time_format, hints.timezone or split_zone(names[-1].replace("_", " "))[1]
    time_format = TimeFormat(
        names, form, form is None, zone=None if zone in UNCLEAR_ZONES else zone
    )
    if form is None and not cells.dtype.is_temporal():
        if _are_counts(cells) and (unit := unit_of(cells)):
            time_format = time_format._replace(form=unit)
            if unit == "excel":
                check_serial_days(sheet.first, cells)
        else:
            time_format = _infer_text_format(sheet, time_format, hints)
    for table in sheet.tables():
        local, (utc, _) = _read(table, time_format)
        if (local % DAY != 0).any():
            return time_format
        if time_format.zone is None and (local == utc).all() and not _has_zones(table, names):
            return time_format  # They are the same either way.
    return time_format._replace(are_dates=True)


def read_times(table: TableChunk, time_format: TimeFormat) -> Times:
    """Parse the times of one chunk. A time with no zone is taken as UTC."""
    local, times = _read(table, time_format)
    return Times(local, None) if time_format.are_dates else times


def read_dates(sheet: Sheet, name: str, hints: FileHints) -> pl.Series:
    """Parse a column of a short list, to which the flags of a tape do not apply."""
    try:
        return read_times(sheet.first, infer_time_format(sheet, [name], hints)).early
    except TailgaugeError as error:
        cause = re.split(r"(?<=\.) (?=[^.]*--)", str(error))[0]
        raise TailgaugeError(f"{cause} Write the dates as 2024-06-10.") from None


def are_milliclocks(cells: pl.Series) -> bool:
    """Return whether all cells are times of day like 093000125. Eight digits may be a date."""
    text = _text(cells)
    is_clock = text.str.contains(r"^(?:[01]?\d|2[0-3])[0-5]\d[0-5]\d{4}$")
    return is_clock.all() and not text.str.contains(r"^(?:19|20)\d{6}$").all()


def _has_zones(table: TableChunk, names: Sequence[str]) -> bool:
    """Return whether the cells state zones. London's midnights equal UTC's only in winter."""
    cells = table.cells[names[-1]]
    if isinstance(cells.dtype, pl.Datetime):
        return cells.dtype.time_zone is not None
    return cells.dtype == pl.String and cells.str.contains(r":\d\d.*[-+A-Z]").any()


def _are_counts(cells: pl.Series) -> bool:
    """Return whether the cells are epochs or serial dates, and not compact dates like 20240610."""
    text = _text(cells.head(1000)).drop_nulls()
    is_number = text.head(1).str.contains(r"^-?\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?$").any()
    return is_number and not text.str.contains(_COMPACT).all()


def _cells(table: TableChunk, names: Sequence[str]) -> pl.Series:
    if len(names) == 1:
        return table.cells[names[0]]
    first, *others = (_text(table.cells[name]) for name in names)
    if len(others) == 2:
        return first + "-" + others[0] + "-" + others[1]
    # A spreadsheet gives a date a time of day, and a time of day a date.
    date = first.str.replace(r"[ T]00:00:00(?:\.0+)?$", "")
    clock = others[0].str.replace(r"^1899-12-3[01] ", "").str.replace(r"^(\d\d?)\.(\d\d)", "$1:$2")
    if clock.str.contains(r"^\d{1,6}$").all():  # 93000 or 930
        width = 6 if (clock.str.len_chars() > 4).any() else 4
        clock = clock.str.zfill(width).str.pad_end(6, "0")
        clock = clock.str.replace(r"(\d\d)(\d\d)(\d\d)", "${1}:${2}:${3}")
    elif are_milliclocks(clock):
        clock = clock.str.zfill(9).str.replace(r"(\d\d)(\d\d)(\d\d)", "${1}:${2}:${3}.")
    return date + (" " + clock).fill_null("")


def _text(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String, strict=False).str.replace(r"^(\d+)[.,]0+$", "$1")


def _parts(cells: pl.Series) -> pl.DataFrame:
    """Extract the fields of the time of day. `rest` holds the text before and after it."""
    text = _text(cells).str.normalize("NFKC")
    text = text.str.replace(r"^(\d{8})(\d{4}|\d{6}|\d{9})$", "${1} ${2}")
    for old, new in PLAINER:
        text = text.str.replace(old, new)
    parts = text.str.extract_groups(CLOCK).struct.unnest()
    rest = pl.col("before").fill_null("") + "\n" + pl.col("after").fill_null("")
    return parts.with_columns(rest=rest)


def _day_and_zone(rest: str) -> tuple[str, int | str | None]:
    before, _, after = rest.partition("\n")
    more, zone = split_zone(after)
    return f"{before} {more}".strip(), zone


def _infer_text_format(sheet: Sheet, time_format: TimeFormat, hints: FileHints) -> TimeFormat:
    said = None if hints.day_first is None else "dmy" if hints.day_first else "mdy"
    orders, dates = list(ORDERS), dict[str, None]()
    for table in sheet.tables():
        cells = _cells(table, time_format.names)
        if not dates and _read_iso(cells) is not None:
            return time_format
        for day, zone in map(_day_and_zone, _parts(cells)["rest"].unique(maintain_order=True)):
            if isinstance(zone, str) and hints.timezone is None:
                if zone in UNCLEAR_ZONES:
                    raise sheet.error(f"{zone} names several time zones. Pass --timezone.")
                time_format = time_format._replace(zone=zone)
            # A date that fits none of the remaining orders is refused later, with its line.
            if fitting := [order for order in orders if order in days_of(day)]:
                orders, dates[day] = fitting, None
        if said or len(orders) in (1, len(ORDERS)):
            break
    if len(orders) == len(ORDERS):
        return time_format
    if said and {"dmy", "mdy"} & set(orders):
        return time_format._replace(order="dmy" if hints.day_first else "mdy")
    if order := likeliest(list(dates), orders):
        return time_format._replace(order=order)
    cells = _cells(sheet.first, time_format.names)
    unclear = [len(set(days_of(_day_and_zone(r)[0]).values())) > 1 for r in _parts(cells)["rest"]]
    problem = (
        "could be day first or month first, and no date in the file settles it. Pass --day-first "
        "or --month-first, or --time-format."
    )
    if "ym" in orders:
        problem = (
            "could be a day or a month, and the file does not settle it. Pass --time-format "
            "%y%m%d or --time-format %Y%m."
        )
    raise sheet.first.refusal(pl.Series(unclear), cells, problem)


def _read(table: TableChunk, time_format: TimeFormat) -> tuple[pl.Series, Times]:
    """Return the times as the local clock showed them, and in UTC."""
    cells, form = _cells(table, time_format.names), time_format.form
    if time_format.zone is None and (plain := _read_plain(cells)) is not None:
        return plain, Times(plain, None)
    table.refuse(cells.is_null(), cells, NOT_A_TIME)
    typed, offset = cells, None
    if form and "%" in form and not cells.dtype.is_temporal():
        typed = _by_pattern(table, cells, form)
    elif form is None and (quick := _read_iso(cells)) is not None:
        typed = quick
    if isinstance(typed.dtype, pl.Datetime | pl.Date):
        typed = typed.cast(pl.Datetime("us")) if typed.dtype == pl.Date else typed
        local = typed.dt.replace_time_zone(None).dt.epoch("us")
        offset = local - typed.dt.epoch("us") if getattr(typed.dtype, "time_zone", None) else None
    elif form:
        local = read_epochs(table, cells, form, guessed=time_format.guessed)
        offset = None if form == "excel" else local * 0
    else:
        local, offset = _read_text(table, cells, time_format.order)
    table.refuse(~local.is_between(EARLIEST, LATEST - 1).fill_null(False), cells, NOT_A_TIME)
    return _place(table, cells, local, offset, time_format.zone)


def _read_plain(cells: pl.Series) -> pl.Series | None:
    """Take the fast path for UTC or naive timestamps. Return None unless all are valid."""
    kind = cells.dtype
    if not isinstance(kind, pl.Datetime) or kind.time_zone not in (None, "UTC"):
        return None
    if cells.null_count() or cells.is_empty():
        return None
    times = cells.to_physical() if kind.time_unit == "us" else cells.dt.epoch("us")
    values = times.to_numpy()
    return times if values.min() >= EARLIEST and values.max() < LATEST else None


def _place(
    table: TableChunk,
    cells: pl.Series,
    local: pl.Series,
    offset: pl.Series | None,
    zone: int | str | None,
) -> tuple[pl.Series, Times]:
    """Convert local times to UTC. `offset` is null, or None, where a time states no zone."""
    if not isinstance(zone, str):
        shift = zone or 0
        return local, Times(local - (shift if offset is None else offset.fill_null(shift)), None)
    clock = local.cast(pl.Datetime("us"))
    if offset is not None and not offset.null_count():
        there = (local - offset).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
        shown = there.dt.replace_time_zone(None).dt.epoch("us")
        return local if (local % DAY == 0).all() else shown, Times(local - offset, None)
    early, late = (
        clock.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.epoch("us")
        for which in ("earliest", "latest")
    )
    if offset is not None:
        early, late = ((local - offset).fill_null(times) for times in (early, late))
    early = early.zip_with(early.is_not_null() | (local % DAY != 0), local)  # A date always exists.
    problem = f"did not exist in {zone}, whose clocks had gone forward. Check --timezone."
    table.refuse(early.is_null(), cells, problem)
    return local, Times(early, late.fill_null(early))


def _by_pattern(table: TableChunk, cells: pl.Series, form: str) -> pl.Series:
    pattern, text = form.replace(".%f", "%.f"), _text(cells)
    # To polars a bare %f counts nanoseconds, so that 103 would not be 0.103.
    if fraction := re.search(r"([ ,:_-])%f$", pattern):
        pattern = pattern[: fraction.start()] + "%.f"
        text = text.str.replace(rf"[{fraction[1]}](\d+)$", ".${1}")
    if "%f" in pattern:
        raise table.error(
            f"--time-format {form!r} does not say how many digits %f has. Write %3f, %6f or %9f."
        )
    if re.search("%[HI]", pattern) and "%M" not in pattern:  # polars wants minutes with an hour.
        pattern, text = pattern + " %M", text + " 00"
    try:
        times = text.str.to_datetime(pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise table.error(f"--time-format {form!r} cannot be used ({cause}). Correct it.") from None
    table.refuse(times.is_null(), cells, f"does not fit --time-format {form!r}. Correct that.")
    return times


def _read_iso(cells: pl.Series) -> pl.Series | None:
    """Parse the commonest ISO 8601 formats, ten times as fast as the general parser does."""
    if cells.dtype == pl.String and re.match(_ISO_DATE, cells[0] or ""):
        days = cells.str.to_date("%Y-%m-%d", strict=False, cache=False)
        return None if days.null_count() or not cells.str.contains(_ISO_DATE).all() else days
    if cells.dtype != pl.String or not (first := re.match(_ISO, cells[0] or "")):
        return None
    form = f"%Y-%m-%d{first[1]}%H:%M:%S%.f{first[2]}"
    times = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
    return None if times.null_count() else times.dt.replace_time_zone("UTC" if first[2] else None)


def _read_text(
    table: TableChunk, cells: pl.Series, order: DateOrder | None
) -> tuple[pl.Series, pl.Series]:
    parts = _parts(cells)
    rests = parts["rest"].unique()
    days, offsets = [], []
    for day, zone in map(_day_and_zone, rests):
        readings = days_of(day)
        is_clear = len(readings) == len(ORDERS)
        days.append(readings.get(order or "ymd") if order or is_clear else None)
        offsets.append(zone if isinstance(zone, int) else None)

    def looked_up(values: Sequence[int | None]) -> pl.Series:
        return parts["rest"].replace_strict(rests, pl.Series(values, dtype=pl.Int64))

    def number(name: str) -> pl.Series:
        return parts[name].cast(pl.Int64, strict=False).fill_null(0)

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = parts["half"].str.head(1).str.to_lowercase()
    fraction = parts["fraction"].fill_null("").str.pad_end(6, "0").str.head(6).cast(pl.Int64)
    wrong = (minute > 59) | (second > 60) | (half.is_not_null() & (hour > 12))
    hour = (hour % 12 + 12 * (half == "p").cast(pl.Int64)).fill_null(hour)
    clock = hour * HOUR + minute * MINUTE + second * SECOND + fraction
    table.refuse(wrong | (clock > DAY), cells, NOT_A_TIME)
    return looked_up(days) * DAY + clock, looked_up(offsets)
