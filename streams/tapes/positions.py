"""Read portfolios from files: a row for each position, with its weight or its quantity."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from streams.core.portfolio.positions import Positions, make_positions
from streams.core.ticks import check_symbol
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.tapes.cells.numbers import read_numbers, settle_mark
from streams.tapes.cells.times import read_times, settle_times
from streams.tapes.files.table import Sheet, Table
from streams.tapes.headers import find, listed, with_role
from streams.tapes.hints import Spelling
from streams.tapes.reading import describe_skips
from streams.tapes.whole import read_whole

WEIGHTS = ("weight", "weights", "allocation", "gewicht", "gewichtung", "poids", "peso")
QUANTITIES = ("quantity", "quantities", "qty", "shares", "units", "anzahl", "quantité", "cantidad")
BOOKS = ("portfolio", "book", "account")
CAPITALS = ("capital",)
SIDES = {"long": 1.0, "buy": 1.0, "l": 1.0, "b": 1.0, "short": -1.0, "sell": -1.0, "s": -1.0}
_HOW = "Head the columns symbol, and weight or quantity."


class _Columns(NamedTuple):
    symbol: str
    size: str
    are_weights: bool
    book: str | None
    time: str | None
    capital: str | None
    side: str | None
    currency: str | None


def read_positions(files: Sequence[Path]) -> tuple[dict[str, tuple[Positions, ...]], list[str]]:
    """Each portfolio's positions in time order, and a line for each file on how it was read."""
    books: dict[str, tuple[Positions, ...]] = {}
    readings = []
    for file in files:
        own, reading = _read_file(file)
        if twice := sorted(own.keys() & books.keys()):
            raise TailgaugeError(f"{file}: {twice[0]} is in an earlier file too. Rename one.")
        books |= own
        readings.append(reading)
    for name, own_positions in books.items():
        if held := sorted({s for positions in own_positions for s in positions.sizes} & set(books)):
            raise TailgaugeError(f"{name} holds the portfolio {held[0]}. List its symbols instead.")
    return books, readings


def _read_file(file: Path) -> tuple[dict[str, tuple[Positions, ...]], str]:
    sheet, table, _, skipped = read_whole(file, Spelling())
    columns = _choose(sheet)
    for reason in ("holding no figures", "below the table"):
        if skip := skipped.get(reason):  # In a tape it would be a note. Here it may be a position.
            raise TailgaugeError(
                f"{sheet.label}, {table.unit} {skip.first_line}: {skip.example!r} does not look "
                "like a position. Give it a symbol and a size, or drop the row."
            )
    rows = _rows(sheet, table, columns)
    books, summed = defaultdict(list), 0
    for (name, time), own in rows.sort("time").partition_by("book", "time", as_dict=True).items():
        sizes = own.group_by("symbol", maintain_order=True).agg(pl.sum("size"))
        capitals, summed = own["capital"].drop_nulls().unique(), summed + own.height - sizes.height
        try:
            check_symbol(name)
            if len(capitals) > 1:
                raise ValueError("its rows give different capitals: give the whole portfolio's")
            held, capital = dict(sizes.rows()), next(iter(capitals), None)
            books[name].append(
                make_positions(
                    name, held, are_weights=columns.are_weights, capital=capital, time=time
                )
            )
        except ValueError as error:
            when = "" if time is None else f" at {show_time(time)}"
            raise sheet.error(f"{name}{when} cannot be used: {error}.") from None

    unused = [name for name in sheet.names if name not in columns]
    notes = [
        f"{rows['symbol'].n_unique():,} symbols, held by {listed(list(books))}",
        f"{'weights' if columns.are_weights else 'quantities'} from {columns.size!r}",
        *([f"dates from {columns.time!r}"] if columns.time else []),
        *([f"{summed:,} rows added to others of their symbol"] if summed else []),
        *([f"not used: {listed(unused)}"] if unused else []),
        *([describe_skips(list(skipped.values()))] if skipped else []),
    ]
    return {name: tuple(own) for name, own in books.items()}, f"{sheet.name}: {'; '.join(notes)}."


def _choose(sheet: Sheet) -> _Columns:
    names = sheet.names
    weight, quantity = find(names, WEIGHTS), find(names, QUANTITIES)
    symbols = with_role(names, "symbol") or with_role(names, "label")
    if not symbols or not (size := weight or quantity):
        raise sheet.error(f"{listed(names)} are not the columns of a portfolio. {_HOW}")
    if weight and quantity:
        raise sheet.error(f"it has both {weight!r} and {quantity!r}. Keep the one that is meant.")
    # A lot's trade date is not when the whole portfolio stood so.
    time = find(names, ("date", "time", "ts", "asof", "asofdate", "datum", "fecha"))
    others = (BOOKS, CAPITALS, ("side", "direction", "longshort"), ("currency", "ccy"))
    book, capital, side, currency = (find(names, words) for words in others)
    return _Columns(symbols[0], size, weight is not None, book, time, capital, side, currency)


def _rows(sheet: Sheet, table: Table, columns: _Columns) -> pl.DataFrame:
    figures = [name for name in (columns.size, columns.capital) if name]
    mark = settle_mark(sheet, figures, Spelling())

    def text(name: str) -> pl.Series:
        cells = table.cells[name].cast(pl.String)
        table.refuse(cells.is_null(), cells, "must be filled in, on every row.")
        return cells

    size = read_numbers(table, columns.size, mark, "is not a number. Correct it.")
    table.refuse(size.is_null(), table.cells[columns.size], "is no size. Give 0, or drop the row.")
    is_percent = text(columns.size).str.contains("%") | ("%" in columns.size)
    size = (size / 100.0).zip_with(is_percent, size)
    if columns.side:
        words = text(columns.side)
        signs = words.str.to_lowercase().replace_strict(SIDES, default=None)
        table.refuse(signs.is_null(), words, "is no side. Write long or short.")
        table.refuse((signs > 0) & (size < 0), words, "has a negative size. Correct one of them.")
        size = size.abs() * signs
    if columns.currency:
        codes = text(columns.currency).str.to_uppercase()
        why = f"is not {codes[0]}. A portfolio has one currency: convert the prices, or split it."
        table.refuse(codes != codes[0], codes, why)
    time = capital = None
    if columns.time:
        time = read_times(table, settle_times(sheet, [columns.time], Spelling())).early
    if columns.capital:
        capital = read_numbers(table, columns.capital, mark, "is not a number. Correct it.")
    return pl.DataFrame({"symbol": text(columns.symbol), "size": size}).with_columns(
        book=text(columns.book) if columns.book else pl.lit(sheet.stem),
        time=pl.lit(time, pl.Int64),
        capital=pl.lit(capital, pl.Float64),
    )
