"""Represent a file's raw rows, and infer what a row of its table looks like."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.kinds import CellKind, kind_of, usual_kind
from streams.files.table import trim

HEAD_ROWS = 600
"""The table must begin within about the first half of this many rows."""
JUDGED_COLUMNS = 200

GridRow = tuple[int, list[str]]
"""A row is its line number and its cells."""


class NoTableError(TailgaugeError):
    """The file holds nothing but text."""


class Grid(Protocol):
    head: list[GridRow]

    def frames(self, first_line: int, width: int) -> Iterator[pl.DataFrame]:
        """Yield the rows from `first_line` on, as text columns named from 0.

        The column `line` has each row's line, and `fields` the number of fields of a row that has
        too many.
        """


def as_frame(rows: Sequence[GridRow], width: int) -> pl.DataFrame:
    columns = {
        str(i): pl.Series(
            [cells[i] if i < len(cells) else None for _, cells in rows], dtype=pl.String
        )
        for i in range(width)
    }
    fields = [len(cells) if any(map(trim, cells[width:])) else None for _, cells in rows]
    return pl.DataFrame(columns).with_columns(
        line=pl.Series([line for line, _ in rows], dtype=pl.Int64),
        fields=pl.Series(fields, dtype=pl.Int64),
    )


def rows_of(frame: pl.DataFrame) -> Iterator[GridRow]:
    for *cells, line, _ in frame.iter_rows():
        yield line, [trim(cell) for cell in cells]


def every_row(grid: Grid) -> list[GridRow]:
    whole = pl.concat(grid.frames(1, max([2, *(len(cells) for _, cells in grid.head)])))
    if widest := whole["fields"].max():
        whole = pl.concat(grid.frames(1, int(str(widest))))
    return [(line, cells[: used_width(cells)]) for line, cells in rows_of(whole)]


def used_width(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


class RowShape(NamedTuple):
    """Describes a typical data row: the kind of cell in each column."""

    kinds: list[CellKind]
    anchor: int
    """This is the column of times, or else the first column of numbers."""

    def figures(self, cells: Sequence[str | None]) -> Counter[CellKind]:
        """Count the kinds of a row's cells in the numeric columns, apart from the anchor."""
        pairs = enumerate(zip(self.kinds, cells, strict=False))
        return Counter(kind_of(c) for i, (k, c) in pairs if k == "number" and i != self.anchor)

    def anchor_of(self, cells: Sequence[str | None]) -> CellKind:
        return kind_of(cells[self.anchor] if self.anchor < len(cells) else None)

    def fits(self, cells: Sequence[str | None]) -> bool:
        return self.anchor_of(cells) == self.kinds[self.anchor]

    def is_data(self, cells: Sequence[str | None]) -> bool:
        """Return whether the row fits, or has numbers and so may be a faulty data row."""
        return self.fits(cells) or self.figures(cells)["number"] > 0


def shape_of(rows: list[GridRow], label: str) -> RowShape:
    sample = rows if len(rows) < 100 else rows[len(rows) // 3 : -5 : len(rows) // 60] + rows[-5:]
    judged = [[kind_of(cell) for cell in cells[:JUDGED_COLUMNS]] for _, cells in sample]
    solid = [
        kinds for kinds in judged if "number" in kinds and len(kinds) - kinds.count("empty") > 1
    ]
    dated = [kinds for kinds in judged if "moment" in kinds and len(kinds) > 1]
    # Above a short table, the title may have more rows with numbers than the table has.
    body = [kinds for kinds in solid if "moment" in kinds]
    body = body if 4 * len(body) > len(solid) or body[-2:] == solid[-2:] else solid
    if not (body := body or dated):
        raise NoTableError(
            f"{label} has no rows of figures in two or more columns. Check the file, or pass "
            "--separator or --encoding."
        )
    width = max(map(len, body))
    kinds = [usual_kind(row[i] for row in body if i < len(row)) for i in range(width)]
    filled = [sum(i < len(row) and row[i] != "empty" for row in body) for i in range(width)]
    wanted = "moment" if "moment" in kinds else "number"
    candidates = [i for i, kind in enumerate(kinds) if kind == wanted]
    return RowShape(kinds, max(candidates, key=filled.__getitem__, default=0))
