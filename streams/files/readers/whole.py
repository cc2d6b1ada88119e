"""Read a file that holds one small table, such as forecasts or positions, all at once."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from backtest.report.origin import Source
from streams.files.formats.containers import FileFinder
from streams.files.hints import FileHints
from streams.files.readers.prices.reader import each_sheet
from streams.files.table import Sheet, Skipped, TableChunk


def read_whole(given: Path | Any, hints: FileHints) -> tuple[Sheet, TableChunk, Source, Skipped]:
    """Return the sheet, its whole table in memory, its source, and the rows that were skipped."""
    found, skipped = list[tuple[Sheet, TableChunk]](), Skipped()
    with ExitStack() as scratch:
        finder = FileFinder(scratch)
        for _, sheet in each_sheet([given], finder, hints):
            if found:
                raise sheet.error(
                    "this is a second table, and only one is taken. Name a file or a --sheet."
                )
            parts = list(sheet.tables(skipped))
            cells, lines = pl.concat(p.cells for p in parts), pl.concat(p.lines for p in parts)
            found.append((sheet, replace(sheet.first, cells=cells, lines=lines)))
    ((sheet, table),) = found
    return replace(sheet, chunks=lambda *_: iter([table])), table, finder.sources[0], skipped
