"""A file or a frame to its tables. What it is goes by its content, not by its name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import polars as pl

from streams.errors import TailgaugeError
from streams.tapes.files.arrow import from_arrow
from streams.tapes.files.containers import FORMATS, File, Finder
from streams.tapes.files.delimited import NAMES, Delimited
from streams.tapes.files.frames import cells_of
from streams.tapes.files.framing import frame_table
from streams.tapes.files.grid import NoTableError
from streams.tapes.files.heads import name_columns
from streams.tapes.files.records import is_json, read_records
from streams.tapes.files.table import Chunks, Head, Sheet, Skipped, Table, check_width, trimmed
from streams.tapes.files.text import guess_encoding, open_text
from streams.tapes.files.workbook import read_workbook
from streams.tapes.hints import Spelling

BATCH_CELLS = 500_000
FEWEST_BATCH_ROWS = 1000
MOST_ROWS = 5_000_000_000

Batches = Callable[[list[int]], Iterable[pl.DataFrame]]
"""Gives the columns at these positions."""


def open_sheets(file: File, finder: Finder, hints: Spelling) -> Iterator[Sheet]:
    start = file.start(8)
    if not start:
        raise TailgaugeError(f"{file.label} is empty. Check how it was made.")
    if start.startswith(b"PAR1"):
        yield _sheet(file, *_parquet(finder.copied(file) if file.packing else file), "Parquet")
    elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _workbook(file, finder, hints)
    else:
        yield _text(file, hints)


def open_frame(frame: Any, name: str) -> Sheet:
    cells = cells_of(frame)
    heads = name_columns(cells.columns)
    return Sheet(name, name, name, heads, _typed(name, heads, lambda at: [cells[:, at]]))


def _sheet(file: File, heads: list[Head], chunks: Chunks, *form: str) -> Sheet:
    return Sheet(file.label, file.path.name, file.stem, heads, chunks, [*file.packing, *form])


def _text(file: File, hints: Spelling) -> Sheet:
    encoding = hints.encoding or guess_encoding(file)
    with open_text(file, encoding) as text:
        start = text.read(2**20)
    if is_json(start):
        heads, chunks, form = read_records(file, encoding, start, hints.sheet)
        return _sheet(file, heads, chunks, encoding, form)
    grid = Delimited(file, encoding, hints.delimiter)
    parted = f"fields parted by {NAMES.get(grid.separator, repr(grid.separator))}"
    sheet = _sheet(file, *frame_table(grid, file.label, "line", hints), encoding, parted)
    sheet.separator = grid.separator
    return sheet


def _workbook(file: File, finder: Finder, hints: Spelling) -> list[Sheet]:
    """Every sheet that has a column of dates, or else every one that has a table."""
    sheets, others = {}, []
    for name, grid in read_workbook(file, hints.sheet):
        label = f"{file.label}, sheet {name!r}"
        try:
            sheets[name] = _sheet(file, *frame_table(grid, label, "row", hints), f"sheet {name!r}")
            sheets[name].label = label
        except NoTableError:
            others.append(name)
    if not sheets:
        raise TailgaugeError(f"{file.label} has no sheet with rows of figures. Check the file.")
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


def _parquet(file: File) -> tuple[list[Head], Chunks]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    def batches(positions: list[int]) -> Iterator[pl.DataFrame]:
        try:
            with file.reading() as content:
                # Buffered, so that one huge row group is not read whole.
                table = ParquetFile(content, buffer_size=2**20, pre_buffer=False)
                if table.metadata.num_rows > MOST_ROWS:
                    raise ValueError(f"it has over {MOST_ROWS:,} rows")
                if not positions:
                    yield from_arrow(table.schema_arrow.empty_table())
                    return
                names = [table.schema_arrow.names[i] for i in positions]
                for batch in table.iter_batches(
                    max(BATCH_CELLS // len(heads), FEWEST_BATCH_ROWS), columns=names
                ):
                    yield from_arrow(batch).select(pl.nth(range(len(names))))
            pyarrow.default_memory_pool().release_unused()
        except (pyarrow.ArrowException, pl.exceptions.PolarsError, ValueError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise TailgaugeError(f"{file.label} cannot be read: {cause}. {FORMATS}") from None

    heads = name_columns(next(batches([])).columns)
    check_width(file.label, len(heads))
    return heads, _typed(file.label, heads, batches)


def _typed(label: str, heads: list[Head], batches: Batches) -> Chunks:
    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[Table]:
        chosen = [i for i, head in enumerate(heads) if not columns or head.name in columns]
        first = 1
        for batch in batches(chosen) if chosen else ():
            names = dict(zip(batch.columns, (heads[i].name for i in chosen), strict=True))
            cells = trimmed(batch.rename(names))
            odd = [n for n, kind in cells.schema.items() if kind.is_nested() or kind.is_object()]
            cells = cells.with_columns(pl.lit("a list or an object").alias(name) for name in odd)
            lines = pl.int_range(first, first + cells.height, eager=True)
            first += cells.height
            if all(column.null_count() for column in cells):
                filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
                empty = lines.filter(~filled)
                skipped.note("empty", len(empty), empty[0] if len(empty) else 0)
                cells, lines = cells.filter(filled), lines.filter(filled)
            if cells.height:
                yield Table(label, "row", cells, lines)

    return chunks
