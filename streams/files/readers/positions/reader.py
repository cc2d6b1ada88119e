"""Read portfolios: a row for each position, with its weight, quantity or value."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from msgspec.structs import replace

from backtest.report.origin import Source
from streams.core.ingest.ticks import check_symbol
from streams.core.positions.currencies import Conversion, major_of, unit_of
from streams.core.positions.instruments import CASH, Instrument
from streams.core.positions.positions import Positions, check_capital, make_positions
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.files.readers.positions.given import frame_of
from streams.files.readers.positions.kinds import instrument_of
from streams.files.readers.positions.rows import (
    PositionColumns,
    PositionHints,
    SizeKind,
    choose_columns,
    decimal_mark,
    read_rows,
    without_total,
)
from streams.files.readers.positions.trees import Books, Rows, assembled
from streams.files.readers.whole import read_whole
from streams.files.reading import describe_skips
from streams.files.schema.headers import listed


class Known(NamedTuple):
    """What the reading of positions depends on."""

    base_currency: str = ""
    rates: Collection[str] | None = ()
    """The symbols that are exchange rates. None if they are not known yet."""
    priced: Collection[str] | None = None
    """The symbols of the tape, if there is one."""
    now: int | None = None
    """Quantities with no date are those of this moment."""


class PositionFiles(NamedTuple):
    books: Books
    """This maps each portfolio to its positions, in time order."""
    readings: list[str]
    sources: list[Source]


def read_positions(given: Sequence[Path | Any], known: Known = Known()) -> PositionFiles:  # noqa: B008
    """Each is a file, or what `frame_of` takes."""
    rows, readings, sources = Rows({}, {}, {}), [], []
    for each in given:
        reading, source = _add(each if isinstance(each, Path) else frame_of(each), rows, known)
        readings.append(reading)
        sources.append(source)
    books = assembled(rows, known.base_currency, known.rates)
    for name, schedule in books.items():
        if held := sorted({s for positions in schedule for s in positions.symbols} & set(books)):
            raise TailgaugeError(
                f"{name} holds the portfolio {held[0]}. List its symbols instead, or give "
                f"{held[0]} the parent {name}."
            )
    for name in [name for name, dated in books.items() if not all(x.symbols for x in dated)]:
        if not books.pop(name)[0].parents:
            raise TailgaugeError(
                f"{name} has only cash in its own currency, and so no risk. Drop it."
            )
        readings.append(f"{name} has only cash, so it is counted in its parent and not watched.")
    every = [positions for dated in books.values() for positions in dated]
    rates = {(c, x.currency): steps for x in every for c, steps in x.rates.items()}
    readings += (
        f"The price of {c} in {base} is {_how(x)}." for (c, base), x in sorted(rates.items())
    )
    return PositionFiles(books, readings, sources)


def _add(given: Path | pl.DataFrame, read: Rows, known: Known) -> tuple[str, Source]:
    sheet, whole, source, skipped = read_whole(given, PositionHints())
    columns, mark = choose_columns(sheet, whole), decimal_mark(sheet, whole)
    for reason in ("holding no figures", "below the table"):
        if skip := skipped.get(reason):  # In a tape it would be a note. Here it may be a position.
            raise TailgaugeError(
                f"{sheet.label}, {whole.unit} {skip.first_line}: {skip.example!r} does not look "
                "like a position. Give it a symbol and a size, or drop the row."
            )
    table = without_total(whole, columns, mark)
    skipped.note("as a total", len(whole.lines) - len(table.lines), whole.lines[-1])
    rows, books = read_rows(sheet, table, columns, mark).sort("time"), defaultdict(list)
    for (name, time), book_rows in rows.partition_by("book", "time", as_dict=True).items():
        try:
            if name in read.own:
                raise ValueError("it is in an earlier file too: rename one")
            _note_parent(name, book_rows, read)
            if (held := book_rows.drop_nulls("symbol")).height:
                books[name].append(_positions(name, time, held, columns.measure, known))
        except ValueError as error:
            when = "" if time is None else f" at {show_time(time)}"
            raise sheet.error(f"{name}{when} cannot be used: {error}.") from None
    read.own.update((name, tuple(schedule)) for name, schedule in books.items())
    notes = [
        *_describe(rows.drop_nulls("symbol"), books, columns),
        *(["decimal commas"] if mark == "," else []),
        *([f"not used: {listed(x)}"] if (x := columns.unused(sheet.names)) else []),
        *([describe_skips(list(skipped.values()))] if skipped else []),
    ]
    return f"{sheet.name}: {'; '.join(notes)}.", source


def _describe(
    rows: pl.DataFrame, books: dict[str, list[Positions]], columns: PositionColumns
) -> list[str]:
    repeats = rows.height - sum(len(x.sizes) for dated in books.values() for x in dated)
    roles = {"times": columns.multiplier, "signed by": columns.side, "dated by": columns.time}
    roles |= {"under": columns.parent, "priced in": columns.currency}
    how = "".join(f", {role} {name!r}" for role, name in roles.items() if name)
    held = {s: x.instrument(s) for dated in books.values() for x in dated for s in x.sizes}
    kinds = {
        "cash": [symbol for symbol in held if symbol.startswith(CASH)],
        "futures": [symbol for symbol, x in held.items() if x.is_future],
        "in hundredths of their currency": [s for s, x in held.items() if unit_of(x.currency) != 1],
        "with a proxy": [symbol for symbol, x in held.items() if x.proxy],
    }
    return [
        f"the positions of {listed(list(books))} in {len(held) - len(kinds['cash']):,} series",
        f"{columns.measure} from {columns.size!r}{how}",
        *(f"{kind}: {listed(symbols)}" for kind, symbols in kinds.items() if symbols),
        *([f"rows added to others of their symbol: {repeats:,}"] if repeats else []),
    ]


def _how(conversion: Conversion) -> str:
    return " times ".join(symbol if x > 0 else f"1/{symbol}" for symbol, x in conversion)


def _note_parent(name: str, rows: pl.DataFrame, read: Rows) -> None:
    check_symbol(name)
    for parent in rows["parent"].drop_nulls().unique(maintain_order=True):
        check_symbol(parent)
        if read.parents.setdefault(name, parent) != parent:
            raise ValueError(f"its parent is both {read.parents[name]} and {parent}: give it one")
    if rows["symbol"].has_nulls() and (capital := _capital(rows)) is not None:
        check_capital(capital)
        if read.capitals.setdefault(name, capital) != capital:
            raise ValueError("its capital changes, on rows with no position: give it one")


def _capital(rows: pl.DataFrame) -> float | None:
    capital, *others = rows["capital"].drop_nulls().unique().to_list() or [None]
    if others:
        raise ValueError("its rows give different capitals: give the whole portfolio's")
    return None if capital is None else float(capital)


def _positions(
    name: str, time: int | None, rows: pl.DataFrame, measure: SizeKind, known: Known
) -> Positions:
    capital, sizes = _capital(rows), defaultdict[str, float](float)
    instruments: dict[str, Instrument] = {}
    for row in rows.iter_rows(named=True):
        symbol, instrument = instrument_of(row, known.base_currency, known.priced)
        sizes[symbol] += row["size"]
        first = instruments.setdefault(symbol, instrument)
        if replace(first, multiplier=1.0) != replace(instrument, multiplier=1.0):
            raise ValueError(f"the rows of {symbol} give it different currencies, types or proxies")
    is_implied = measure == "values" and capital is None
    if measure == "values":
        codes = {x.currency for x in instruments.values()} | {known.base_currency}
        if len(codes := codes - {""}) > 1 or any(code != major_of(code) for code in codes):
            raise ValueError(
                "there is no telling which currency its values are in: give quantities"
            )
        capital = sum(map(abs, sizes.values())) if capital is None else capital
        sizes.update({symbol: value / (capital or 1.0) for symbol, value in sizes.items()})
    made = make_positions(
        name,
        sizes,
        are_weights=measure != "quantities",
        capital=capital,
        time=time,
        instruments=instruments,
    )
    return replace(made, sent=known.now if time is None else None, is_capital_implied=is_implied)
