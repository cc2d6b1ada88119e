"""Open a file or a frame as tables. The format is detected from the content, not the name."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import msgspec
import polars as pl

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.files.formats.containers import File, FileFinder
from streams.files.formats.delimited import NAMES, DelimitedGrid
from streams.files.formats.frames import open_frame
from streams.files.formats.grid import Grid, NoTableError
from streams.files.formats.records import is_json, read_records
from streams.files.formats.text import guess_encoding, open_text
from streams.files.formats.workbook import MemoryGrid, read_workbook
from streams.files.hints import FileHints, ListHints
from streams.files.schema.framing import find_tables
from streams.files.table import Chunks, Header, Sheet


def each_sheet(
    files_or_frames: Sequence[Path | Any], finder: FileFinder, hints: FileHints
) -> Iterator[tuple[PurePath, Sheet]]:
    """Yield every table. The caller must finish reading each before it asks for the next."""
    for number, given in enumerate(files_or_frames, start=1):
        if isinstance(given, Path):
            for file in finder.files(given):
                yield from ((file.path, sheet) for sheet in _open(file, finder, hints))
        else:
            name = f"frame {number}" if len(files_or_frames) > 1 else "frame"
            finder.sources.append(Source(name, None))
            yield PurePath(name), open_frame(given, name, hints)


def only_sheet(given: Path | Any, hints: FileHints) -> tuple[Sheet, Source]:
    """Read a file that must hold one table, whole."""
    with FileFinder() as finder:
        sheets = (sheet for _, sheet in each_sheet([given], finder, hints))
        whole = next(sheets).whole()
        if second := next(sheets, None):
            raise second.error(
                "this is a second table, and only one is taken. Name a file or a --sheet."
            )
    return whole, finder.sources[0]


def _open(file: File, finder: FileFinder, hints: FileHints) -> Iterator[Sheet]:
    start = file.start(8)
    if not start:
        raise TailgaugeError(f"{file.label} is empty. Check how it was made.")
    if start.startswith(b"PAR1"):
        from streams.files.formats.parquet import read_parquet  # pyarrow is slow to import.

        yield _sheet(file, *read_parquet(finder.copied(file) if file.packing else file), "Parquet")
    elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _workbook(file, finder, hints)
    else:
        yield from _text(file, hints)


def _sheet(file: File, headers: list[Header], chunks: Chunks, *form: str) -> Sheet:
    return Sheet(file.label, file.path.name, file.stem, headers, chunks, [*file.packing, *form])


def _text(file: File, hints: FileHints) -> list[Sheet]:
    encoding = hints.encoding or guess_encoding(file)
    with open_text(file, encoding) as text:
        start = text.read(2**20)
    if isinstance(hints, ListHints) and (grid := _mapping(start)):
        return _tables(file, grid, file.label, "entry", hints, [encoding, "JSON"])
    if is_json(start):
        headers, chunks, form, feed = read_records(file, encoding, start, hints)
        return [replace(_sheet(file, headers, chunks, encoding, *form), feed=feed)]
    grid = DelimitedGrid(file, encoding, hints.delimiter)
    parted = f"fields parted by {NAMES.get(grid.separator, repr(grid.separator))}"
    sheets = _tables(file, grid, file.label, "line", hints, [encoding, parted])
    return [replace(sheet, separator=grid.separator) for sheet in sheets]


def _mapping(text: str) -> Grid | None:
    """An optimiser saves its weights as one JSON object, of symbols and numbers."""
    try:
        sizes = msgspec.json.decode(text, type=dict[str, float])
    except msgspec.DecodeError:
        return None
    return MemoryGrid(pl.DataFrame([list(sizes), list(map(repr, sizes.values()))], ["0", "1"]))


def _tables(
    file: File, grid: Grid, label: str, unit: str, hints: FileHints, form: list[str]
) -> list[Sheet]:
    whole = replace(_sheet(file, [], lambda *_: iter(()), *form), label=label)
    return find_tables(grid, whole, unit, hints)


def _workbook(file: File, finder: FileFinder, hints: FileHints) -> list[Sheet]:
    """Open every sheet that holds a table, except very short ones beside a longer one."""
    sheets, others, every = {}, [], []
    for name, grid in read_workbook(file, hints.sheet):
        label = f"{file.label}, sheet {name!r}"
        try:
            every += _tables(file, grid, label, "row", hints, [f"sheet {name!r}"])
            sheets[name] = every[-1]
        except NoTableError:
            others.append(name)
    if not sheets:
        raise TailgaugeError(f"{file.label} has no sheet with rows of figures. Check the file.")
    if isinstance(hints, ListHints):
        return every
    # A cover sheet often has a date or a figure or two.
    longest = max(sheet.first.cells.height for sheet in sheets.values())
    others += [
        name for name, sheet in sheets.items() if sheet.first.cells.height < min(longest, 10)
    ]
    finder.passed_over += [f"sheet {name!r} of {file.path.name}" for name in others]
    sheets = {name: sheet for name, sheet in sheets.items() if name not in others}
    for name, sheet in sheets.items() if len(sheets) > 1 else ():
        sheet.name, sheet.stem = f"{sheet.name}, sheet {name!r}", name.strip()
    return list(sheets.values())
