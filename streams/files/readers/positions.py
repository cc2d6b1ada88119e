"""Read portfolios from files: a row for each position, with its weight, quantity or value."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from backtest.report.origin import Source
from streams.core.ingest.ticks import check_symbol
from streams.core.portfolio.positions import Positions, make_positions
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.files.hints import FileHints
from streams.files.readers.position_rows import (
    SizeKind,
    choose_columns,
    decimal_mark,
    read_rows,
    without_total,
)
from streams.files.readers.whole import read_whole
from streams.files.reading import describe_skips
from streams.files.schema.headers import listed


class PositionFiles(NamedTuple):
    books: dict[str, tuple[Positions, ...]]
    """This maps each portfolio to its positions, in time order."""
    readings: list[str]
    sources: list[Source]


def read_positions(files: Sequence[Path]) -> PositionFiles:
    read = PositionFiles({}, [], [])
    for file in files:
        _add_file(file, read)
    for name, schedule in read.books.items():
        if held := sorted({s for positions in schedule for s in positions.sizes} & set(read.books)):
            raise TailgaugeError(f"{name} holds the portfolio {held[0]}. List its symbols instead.")
    return read


def _add_file(file: Path, read: PositionFiles) -> None:
    sheet, whole, source, skipped = read_whole(file, FileHints())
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
            if name in read.books:
                raise ValueError("it is in an earlier file too: rename one")
            books[name].append(_positions(name, time, book_rows, columns.measure))
        except ValueError as error:
            when = "" if time is None else f" at {show_time(time)}"
            raise sheet.error(f"{name}{when} cannot be used: {error}.") from None

    unused = [name for name in sheet.names if name not in columns[:2] + columns[3:]]
    repeats = rows.height - rows.n_unique(["book", "time", "symbol"])
    roles = {"times": columns.multiplier, "signed by": columns.side, "dated by": columns.time}
    how = "".join(f", {role} {name!r}" for role, name in roles.items() if name)
    notes = [
        f"the positions of {listed(list(books))} in {rows['symbol'].n_unique():,} series",
        f"{columns.measure} from {columns.size!r}{how}",
        *(["decimal commas"] if mark == "," else []),
        *([f"rows added to others of their symbol: {repeats:,}"] if repeats else []),
        *([f"not used: {listed(unused)}"] if unused else []),
        *([describe_skips(list(skipped.values()))] if skipped else []),
    ]
    read.books.update((name, tuple(schedule)) for name, schedule in books.items())
    read.readings.append(f"{sheet.name}: {'; '.join(notes)}.")
    read.sources.append(source)


def _positions(name: str, time: int | None, rows: pl.DataFrame, measure: SizeKind) -> Positions:
    check_symbol(name)
    capital, *others = rows["capital"].drop_nulls().unique().to_list() or [None]
    if others:
        raise ValueError("its rows give different capitals: give the whole portfolio's")
    sizes = dict(rows.group_by("symbol", maintain_order=True).agg(pl.sum("size")).rows())
    if measure == "values":
        capital = sum(map(abs, sizes.values())) if capital is None else capital
        sizes = {symbol: value / (capital or 1.0) for symbol, value in sizes.items()}
    are_weights = measure != "quantities"
    return make_positions(name, sizes, are_weights=are_weights, capital=capital, time=time)
