"""Identify the columns of a file of positions, and read its rows with signed sizes."""

import re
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
# A lot's trade date is left out, since it does not date a snapshot of the whole portfolio.
DATES = ("date", "time", "ts", "asof", "asofdate", "datum", "fecha")
MULTIPLIERS = ("multiplier", "contractsize", "pointvalue")
SIDES = {"long": 1.0, "buy": 1.0, "l": 1.0, "b": 1.0, "short": -1.0, "sell": -1.0, "s": -1.0}
TOTALS = ("total", "totals", "sum", "summe", "gesamt", "totale")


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
    currency = find(names, ("currency", "ccy"))
    return PositionColumns(
        symbols[0], size, measure, book, time, capital, multiplier, side, currency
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
    size = _numbers(table, columns.size, mark)
    table.refuse(size.is_null(), table.cells[columns.size], "is no size. Give 0, or drop the row.")
    is_percent = read_text(table, columns.size).str.contains("%") | ("%" in columns.size)
    size = (size / 100.0).zip_with(is_percent, size)
    if columns.multiplier:
        size *= _numbers(table, columns.multiplier, mark).fill_null(1.0)
    if columns.side:
        size = _signed(table, size, columns.side, is_dated=columns.time is not None)
    if columns.currency:
        codes = read_text(table, columns.currency).str.to_uppercase()
        why = f"is not {codes[0]}. A portfolio has one currency: convert the prices, or split it."
        table.refuse(codes != codes[0], codes, why)
    return pl.DataFrame({"symbol": read_text(table, columns.symbol), "size": size}).with_columns(
        book=read_text(table, columns.book) if columns.book else pl.lit(sheet.stem),
        time=pl.lit(read_dates(sheet, table, columns.time) if columns.time else None, pl.Int64),
        capital=pl.lit(
            _numbers(table, columns.capital, mark) if columns.capital else None, pl.Float64
        ),
    )


def _names_sides(cells: pl.Series) -> bool:
    words = set(cells.cast(pl.String, strict=False).str.to_lowercase().drop_nulls())
    return bool(words & {"short", "sell"}) or words in ({"l", "s"}, {"b", "s"})


def _signed(table: TableChunk, size: pl.Series, side: str, *, is_dated: bool) -> pl.Series:
    words = read_text(table, side)
    signs = words.str.to_lowercase().replace_strict(SIDES, default=None)
    table.refuse(signs.is_null(), words, "is no side. Write long or short.")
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
