"""Read a file's small tables, such as forecasts or positions, all at once."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.files.formats.containers import FileFinder
from streams.files.hints import FileHints
from streams.files.readers.prices.reader import each_sheet
from streams.files.table import Sheet, Skipped, TableChunk


class Whole(NamedTuple):
    """A table in memory. It is its sheet's only chunk."""

    sheet: Sheet
    table: TableChunk
    skipped: Skipped

    @classmethod
    def of(cls, sheet: Sheet) -> "Whole":
        parts = list(sheet.tables(skipped := Skipped()))
        cells, lines = pl.concat(p.cells for p in parts), pl.concat(p.lines for p in parts)
        table = replace(sheet.first, cells=cells, lines=lines)
        return cls(sheet.with_table(table), table, skipped)


def read_whole(given: Path | Any, hints: FileHints) -> tuple[Whole, Source]:
    """Read a file that must hold one table."""
    with ExitStack() as scratch:
        finder, found = FileFinder(scratch), None
        for _, sheet in each_sheet([given], finder, hints):
            if found:
                raise sheet.error(
                    "this is a second table, and only one is taken. Name a file or a --sheet."
                )
            found = Whole.of(sheet)
    if found is None:
        raise TailgaugeError(f"{given} has no table. Check the file.")
    return found, finder.sources[0]
