"""Identify the columns of a file of positions, and read its rows with signed sizes."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.numbers import evident_mark, read_numbers
from streams.files.cells.times import infer_time_format, read_times
from streams.files.hints import FileHints
from streams.files.schema.headers import find, listed, with_role
from streams.files.table import Sheet, TableChunk

SizeKind = Literal["weights", "quantities", "values"]

SIZES: dict[SizeKind, tuple[str, ...]] = {
    "weights": ("weight", "weights", "allocation", "gewicht", "gewichtung", "poids", "peso"),
    "quantities": (
        *("quantity", "quantities", "qty", "shares", "units", "contracts", "position"),
        *("anzahl", "quantité", "cantidad"),
    ),
    "values": ("marketvalue", "exposure", "notional", "value"),
}
BOOKS = ("portfolio", "book", "account")
PARENTS = ("parent", "parentportfolio", "parentbook")
# A lot's trade date is left out, since it does not date a snapshot of the whole portfolio.
DATES = ("date", "time", "ts", "asof", "asofdate", "datum", "fecha")
MULTIPLIERS = ("multiplier", "mult", "contractsize", "pointvalue")
SIDES = {"long": 1.0, "buy": 1.0, "l": 1.0, "b": 1.0, "short": -1.0, "sell": -1.0, "s": -1.0}
KINDS = (
    *("instrumenttype", "securitytype", "sectype", "assettype", "producttype", "type", "kind"),
    *("assetcategory", "assetclass"),
)
STRIKES = ("strike", "strikeprice", "putcall", "callput", "optiontype", "right")
TOTALS = ("total", "totals", "sum", "summe", "gesamt", "totale")


class PositionHints(FileHints):
    def key_column(self, headers: Sequence[str]) -> int | None:
        """A row may only give a portfolio its parent."""
        book = find(headers, BOOKS)
        return headers.index(book) if book and find(headers, PARENTS) else None


class PositionColumns(NamedTuple):
    symbol: str
    size: str
    measure: SizeKind
    book: str | None
    time: str | None
    capital: str | None
    multiplier: str | None
    side: str | None
    currency: str | None
    parent: str | None
    proxy: str | None
    kind: str | None
    strike: str | None

    def unused(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self[:2] + self[3:]]


def choose_columns(sheet: Sheet, table: TableChunk) -> PositionColumns:
    names = sheet.names
    sizes = {measure: name for measure, words in SIZES.items() if (name := find(names, words))}
    symbols = with_role(names, "symbol") or with_role(names, "label")
    if not symbols or not sizes:
        raise sheet.error(
            f"{listed(names)} are not the columns of a portfolio. Head them symbol, and weight, "
            "quantity or market value."
        )
    if {"weights", "quantities"} <= sizes.keys():
        both = f"{sizes['weights']!r} and {sizes['quantities']!r}"
        raise sheet.error(f"it has both {both}. Drop or rename the one that is not meant.")
    measure, size = next(iter(sizes.items()))
    book, time, capital = (find(names, words) for words in (BOOKS, DATES, ("capital",)))
    multiplier = find(names, MULTIPLIERS) if measure == "quantities" else None
    # Reading a short as a long is the worst mistake, so a side column is also found by its cells.
    sides = (n for n in names if n not in (symbols[0], book) and _names_sides(table.cells[n]))
    side = find(names, ("side", "direction", "longshort", "buysell", "ls", "bs")) or next(
        sides, None
    )
    words = (
        ("currency", "ccy"),
        PARENTS,
        ("proxy",),
        KINDS,
        STRIKES,
    )
    others = (find(names, each) for each in words)
    return PositionColumns(
        symbols[0], size, measure, book, time, capital, multiplier, side, *others
    )


def without_total(table: TableChunk, columns: PositionColumns, mark: str) -> TableChunk:
    """Drop the last row if it is labelled as a total and equals the sum of the others."""
    if str(table.cells[columns.symbol][-1]).lower().rstrip(":") not in TOTALS:
        return table
    *sizes, total = _numbers(table, columns.size, mark).fill_null(0.0).to_list()
    if min(abs(sum(terms) - total) for terms in (sizes, map(abs, sizes))) > 0.01 * abs(total):
        return table
    return TableChunk(table.label, table.unit, table.cells[:-1], table.lines[:-1])


def decimal_mark(sheet: Sheet, table: TableChunk) -> str:
    """Infer the decimal mark.

    A tape's rule assumes a smooth series: it reads 5, 1,200 as 5, 1.2.
    """
    texts = (column for column in table.cells if column.dtype == pl.String)
    return evident_mark(texts) or ("," if sheet.separator == ";" else ".")


def read_rows(sheet: Sheet, table: TableChunk, columns: PositionColumns, mark: str) -> pl.DataFrame:
    """A row with no symbol holds nothing, and only gives a portfolio its parent or its capital."""
    nothing = pl.repeat(None, len(table.lines), dtype=pl.String, eager=True)

    def text(name: str | None) -> pl.Series:
        return table.cells[name].cast(pl.String) if name else nothing

    def numbers(name: str | None) -> pl.Series:
        return _numbers(table, name, mark) if name else nothing.cast(pl.Float64)

    size, symbol, multiplier = (
        numbers(columns.size),
        text(columns.symbol),
        numbers(columns.multiplier),
    )
    is_link = text(columns.parent).is_not_null() | text(columns.capital).is_not_null()
    is_held = symbol.is_not_null() | size.is_not_null() | ~is_link | (columns.parent is None)
    table.refuse(
        size.is_null() & is_held, table.cells[columns.size], "is no size. Give 0, or drop the row."
    )
    for name in filter(None, (columns.symbol, columns.currency, columns.side)):
        table.refuse(text(name).is_null() & is_held, text(name), "must be filled in, on every row.")
    is_percent = text(columns.size).str.contains("%").fill_null(False) | ("%" in columns.size)
    size = (size / 100.0).zip_with(is_percent, size) * multiplier.fill_null(1.0)
    if columns.side:
        size = _signed(table, size, columns.side, is_dated=columns.time is not None)
    return pl.DataFrame(
        {
            "symbol": symbol,
            "size": size,
            "multiplier": multiplier.fill_null(1.0),
            "book": read_text(table, columns.book)
            if columns.book
            else nothing.fill_null(sheet.stem),
            "time": read_dates(sheet, table, columns.time)
            if columns.time
            else nothing.cast(pl.Int64),
            "capital": numbers(columns.capital),
            "is_option": text(columns.strike).str.contains("[1-9CPcp]").fill_null(False),
            **{key: text(getattr(columns, key)) for key in ("currency", "parent", "proxy", "kind")},
        }
    )


def _names_sides(cells: pl.Series) -> bool:
    words = set(cells.cast(pl.String, strict=False).str.to_lowercase().drop_nulls())
    return bool(words & {"short", "sell"}) or words in ({"l", "s"}, {"b", "s"})


def _signed(table: TableChunk, size: pl.Series, side: str, *, is_dated: bool) -> pl.Series:
    words = table.cells[side].cast(pl.String)
    signs = words.str.to_lowercase().replace_strict(SIDES, default=None)
    table.refuse(signs.is_null() & size.is_not_null(), words, "is no side. Write long or short.")
    table.refuse((signs > 0) & (size < 0), words, "has a negative size. Correct one of them.")
    why = "is a trade, and a date's rows must be the whole portfolio. To net them, drop the dates."
    table.refuse(words.str.to_lowercase().is_in(["buy", "sell", "b"]) & is_dated, words, why)
    return size.abs() * signs


def read_dates(sheet: Sheet, table: TableChunk, name: str) -> pl.Series:
    try:
        return read_times(table, infer_time_format(sheet, [name], FileHints())).early
    except TailgaugeError as error:  # A tape's flags do not apply to this file.
        cause = re.split(r"(?<=\.) (?=[^.]*--)", str(error))[0]
        raise TailgaugeError(f"{cause} Write the dates as 2024-06-10.") from None


def _numbers(table: TableChunk, name: str, mark: str) -> pl.Series:
    return read_numbers(table, name, mark, "is not a number. Correct it.")


def read_text(table: TableChunk, name: str) -> pl.Series:
    cells = table.cells[name].cast(pl.String)
    table.refuse(cells.is_null(), cells, "must be filled in, on every row.")
    return cells
