"""Classify cells and columns, before their format is known."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import polars as pl

from streams.core.positions.currencies import CURRENCY_CODES
from streams.files.cells.dates import CLOCK, PLAINER, is_day, split_zone

CellKind = Literal["empty", "number", "moment", "clock", "text"]
"""A "moment" is a date, with or without a time of day. A "clock" is a time of day alone."""

SAMPLE_CELLS = 20
MISSING = (
    *("null", "none", "nil", "nan", "na", "n/a", "n.a.", "n/d", "nd", "n.d.", "k.a.", "<na>"),
    *(".", "..", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "\\n"),
    # What spreadsheets, and their data add-ins, leave in a cell.
    *("#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "#n/b", "#value!", "#div/0!", "#ref!", "#num!"),
)
_SIGNS = r"[A-Z]{0,2}\$|[€£¥₹₽₩₺₪¢฿₿]|zł|Kč|Ft|kr\.?|Fr\.|Rs\.?|GBp|TL"
CURRENCY = rf"(?:{'|'.join(reversed(CURRENCY_CODES))}|{_SIGNS})"

_NUMBER = re.compile(
    rf"""=?"?[-+(\N{{MINUS SIGN}}]?\s*{CURRENCY}?\s*[-+\N{{MINUS SIGN}}]?[.,]?\d[\d.,'\u2019 ]*"""
    rf"""(?:[eE][-+]?\d+)?\s*(?:{CURRENCY}|[%KMB])?[-)]?"?"""
)
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?")
_CLOCK = re.compile(CLOCK)
_PLAINER = [(re.compile(old), re.sub(r"\$\{(\d)\}", r"\\g<\1>", new)) for old, new in PLAINER]


def kind_of(cell: str | None) -> CellKind:
    """Classify a cell.

    A time that is written as one number, such as an epoch, counts as a number.
    """
    text = unicodedata.normalize("NFKC", cell or "").strip()
    if not text or text.lower() in MISSING:
        return "empty"
    if _PLAIN_NUMBER.fullmatch(text):
        return "number"
    if len(text) < 80:
        if moment := _moment(text):
            return moment
        if _NUMBER.fullmatch(text):
            return "number"
    return "text"


def usual_kind(kinds: Iterable[CellKind]) -> CellKind:
    """Return the commonest kind among the cells that are not empty. Text loses a tie."""
    counts = Counter(kind for kind in kinds if kind != "empty")
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="empty")


def column_kind(column: pl.Series) -> CellKind:
    if not column.count():
        return "empty"
    if column.dtype.is_numeric():
        return "number"
    if column.dtype.is_temporal():
        return "clock" if column.dtype == pl.Time else "moment"
    cells = column.cast(pl.String, strict=False).drop_nulls()
    return usual_kind(map(kind_of, cells.gather_every(max(len(cells) // SAMPLE_CELLS, 1))))


def is_missing(cells: pl.Series) -> pl.Series:
    """Mark the cells that are empty, or have a code for that, such as `N/A`."""
    return cells.cast(pl.String, strict=False).str.to_lowercase().is_in(MISSING).fill_null(True)


def _moment(text: str) -> CellKind | None:
    for pattern, plainer in _PLAINER:
        text = pattern.sub(plainer, text)
    if not (parts := _CLOCK.fullmatch(text)):
        return None
    rest = parts["before"] + " " + split_zone(parts["after"] or "")[0]
    if parts["hour"] and rest.strip() in ("", "1899-12-30", "1899-12-31"):  # A spreadsheet's day 0.
        return "clock"
    return "moment" if is_day(rest, has_clock=bool(parts["hour"])) else None
