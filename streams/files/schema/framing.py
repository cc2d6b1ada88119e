"""Turn a grid into its tables, each with its headers and a stream of its rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import Grid, GridRow, as_frame, every_row
from streams.files.hints import FileHints, ListHints
from streams.files.schema.body_rows import OTHER_HEADERS, table_rows
from streams.files.schema.header_rows import headers_of
from streams.files.schema.outlines import Outline, outlines_of
from streams.files.table import Sheet, Skipped, TableChunk, trim, trimmed

_COMMENT = re.compile(r"#\s|#$|//|sep=.?$")
_RECORD = re.compile("[BE]O[FAS]")


def find_tables(grid: Grid, whole: Sheet, unit: str, hints: FileHints) -> list[Sheet]:
    """A time series may be endless, so only the top of its grid is looked at."""
    is_list = isinstance(hints, ListHints)
    rows = every_row(grid) if is_list else [(at, list(map(trim, x))) for at, x in grid.head]
    rows = [row for row in rows if any(row[1]) and row[0] <= (hints.last_line or row[0])]
    outlines = outlines_of(_without_comments(rows) if is_list else rows, whole.label, hints)
    if not (outlines := [x for x in outlines if x.header_rows or not hints.header_line]):
        raise whole.error("there is no table there. Correct --header-line.")
    return [_table(grid, x, whole, unit, hints, is_first=x is outlines[0]) for x in outlines]


def _without_comments(rows: list[GridRow]) -> list[GridRow]:
    """Records such as BOF and EOF, which open and close a file's sections, count as comments."""
    names = [x[1:2] for _, x in rows if rows[0][1][0] == "BOF" and x[0] in ("BOF", "BOA", "BOS")]
    rows = [(at, x) for at, x in rows if not (x[1:2] in names and _RECORD.fullmatch(x[0]))]
    return [row for row in rows if not _COMMENT.match(row[1][0])]


def _table(
    grid: Grid, outline: Outline, whole: Sheet, unit: str, hints: FileHints, *, is_first: bool
) -> Sheet:
    above, header_rows, body, shape = outline
    headers = headers_of([x for _, x in header_rows], shape, [x for _, x in body])
    width, top = len(headers), max((line for line, _ in (*above[-1:], *header_rows)), default=0)

    def frames(skipped: Skipped) -> Iterator[pl.DataFrame]:
        if shape and not isinstance(hints, ListHints):
            # A header may take several lines.
            every = grid.frames(next(line for line, _ in grid.head if line > top), width)
            repeats = [x for _, x in header_rows] + [x for _, x in above if any(x[1:])]
            yield from table_rows(every, shape, repeats, skipped, hints.last_line)
        elif body:  # The reader of a list needs its headings and totals.
            yield as_frame([(at, _fitted(cells, width)) for at, cells in body], width)

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for line, cells in above if is_first else ():
            skipped.note_row("above the table", line, cells)
        for frame in frames(skipped):
            if frame["fields"].count():
                line, fields = frame.drop_nulls("fields")["line", "fields"].row(0)
                raise TailgaugeError(
                    f"{whole.label}, {unit} {line}: there are {fields} fields, and the table has "
                    f"{width}. Quote a number with a comma in it, or pass --separator."
                )
            if (other := skipped.get(OTHER_HEADERS)) and frame["line"][-1] > other.first_line:
                raise whole.error(
                    f"another table begins at {unit} {other.first_line}, with {other.example!r}. "
                    f"Pass --last-line {other.first_line - 1} for the one above it, or "
                    f"--header-line {other.first_line}."
                )
            chosen = {
                str(i): h.name for i, h in enumerate(headers) if not columns or h.name in columns
            }
            cells_chosen = trimmed(frame.select(*chosen)).rename(chosen)
            yield TableChunk(whole.label, unit, cells_chosen, frame["line"])

    before = list(filter(None, above[-1][1])) if above else []
    title = before[0] if len(before) == 1 else ""
    preamble = " ".join(cell for _, cells in above * is_first for cell in cells)
    return replace(whole, headers=headers, chunks=chunks, line=top, title=title, preamble=preamble)


def _fitted(cells: list[str], width: int) -> list[str]:
    """A footnote may have any number of cells."""
    return cells if len(cells) > width and "number" in map(kind_of, cells) else cells[:width]
