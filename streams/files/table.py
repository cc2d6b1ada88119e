"""Represent a file's table as a stream of chunks, whose errors can point at any cell."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol, runtime_checkable

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.kinds import CellKind, column_kind, kind_of
from streams.files.feed import Feed

LONGEST_LINE = 4_000_000
"""This allows 200 characters for each of MOST_COLUMNS columns."""
MOST_COLUMNS = 20_000
_SPACES = " \t\r\n\u00a0\u202f\u200b\u200e\u200f\ufeff"


@dataclass
class Skip:
    reason: str
    count: int
    first_line: int
    example: str
    with_figures: int = 0
    """How many of them have a number, beside another cell."""


class Skipped(dict[str, Skip]):
    """Counts the rows that were skipped, by reason."""

    def note(self, reason: str, lines: Sequence[int] | pl.Series, example: str = "") -> None:
        if len(lines):
            self.setdefault(reason, Skip(reason, 0, lines[0], example[:80])).count += len(lines)

    def note_row(self, reason: str, line: int, cells: Sequence[str | None]) -> None:
        filled = list(filter(None, cells))
        self.note(reason, [line], " ".join(filled))
        self[reason].with_figures += len(filled) > 1 and "number" in map(kind_of, filled[:200])


@dataclass(frozen=True)
class TableChunk:
    """Holds some rows of a table. Text cells are trimmed, and empty ones are null."""

    label: str
    unit: str
    cells: pl.DataFrame
    lines: pl.Series

    def error(self, problem: str) -> TailgaugeError:
        return TailgaugeError(f"{self.label}: {problem}")

    def refusal(self, wrong: pl.Series, values: pl.Series, problem: str) -> TailgaugeError:
        """Build the error for the first row that is `wrong`, quoting its value."""
        row = wrong.arg_max() or 0
        try:
            cell = values[row]
        except (ValueError, OverflowError):  # A timestamp in a year that Python does not have.
            cell = values.to_physical()[row]
        value = "an empty cell" if cell is None else repr(str(cell)[:60])
        column = values.name if is_unnamed(values.name) else f"column {values.name!r}"
        return TailgaugeError(
            f"{self.label}, {self.unit} {self.lines[row]}: {value} in {column} {problem}"
        )

    def texts(self, name: str | None) -> pl.Series:
        """Give a column as text. A column that the table lacks, named None, is all null."""
        if name is None:
            return pl.repeat(None, len(self.lines), dtype=pl.String, eager=True)
        return self.cells[name].cast(pl.String, strict=False)

    def without(self, rows: pl.Series) -> "TableChunk":
        return replace(self, cells=self.cells.filter(~rows), lines=self.lines.filter(~rows))

    def refuse(self, wrong: pl.Series, values: pl.Series, problem: str) -> None:
        if wrong.any():
            raise self.refusal(wrong, values, problem)


class Header(NamedTuple):
    """A column's header."""

    name: str
    """This is unique within the table."""
    field: str
    ticker: str | None = None
    """This comes from a second row of headers."""


Chunks = Callable[[Skipped, Sequence[str] | None], Iterator[TableChunk]]
"""Reads a table from the start, noting what it skips. It may omit columns that are not named."""


@runtime_checkable
class CodedChunks(Protocol):
    """Chunks that can give the column `labels` as a Categorical, to avoid a string for each row."""

    def coded(
        self, skipped: Skipped, columns: Sequence[str] | None, labels: str | None
    ) -> Iterator[TableChunk]: ...


@dataclass
class Sheet:
    """One table: a file, a member of a zip, a workbook's sheet, or a frame."""

    label: str
    """This says where the table is, for error messages."""
    name: str
    stem: str
    """This is the default name of a single series."""
    headers: list[Header]
    chunks: Chunks
    form: list[str] = field(default_factory=list)
    """These words describe how it was opened, such as its encoding."""
    separator: str | None = None
    feed: Feed | None = None
    """This is set if the rows are from JSON that may be a feed's messages."""
    line: int = 0
    title: str = ""
    """Of one of several tables in a file: the line of its headers, and the text just above."""
    preamble: str = ""
    """This is all the text above a file's first table."""

    @property
    def names(self) -> list[str]:
        return [header.name for header in self.headers]

    @property
    def is_headed(self) -> bool:
        return not all(map(is_unnamed, self.names))

    @property
    def is_empty(self) -> bool:
        try:
            return next(self.chunks(Skipped(), None), None) is None
        except TailgaugeError:  # That matters only if this table is read.
            return False

    @cached_property
    def kinds(self) -> dict[str, CellKind]:
        """What each column holds, as far as the first chunk shows."""
        return {column.name: column_kind(column) for column in self.first.cells}

    def header(self, name: str) -> Header:
        return self.headers[self.names.index(name)]

    def whole(self) -> "Sheet":
        """Read it into memory, so that its `first` chunk has every row."""
        parts = list(self.tables(skipped := Skipped()))
        cells, lines = pl.concat(p.cells for p in parts), pl.concat(p.lines for p in parts)
        return self.with_cells(cells, lines, skipped)

    def with_cells(
        self, cells: pl.DataFrame, lines: pl.Series | None = None, skipped: Skipped | None = None
    ) -> "Sheet":
        """Make a sheet of these cells alone. By default it has this one's lines and skips."""
        table = replace(self.first, cells=cells, lines=self.first.lines if lines is None else lines)

        def chunks(noted: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
            noted.update(self.first_skipped if skipped is None else skipped)
            yield table

        known = {header.name: header for header in self.headers}
        headers = [known.get(name) or Header(name, name) for name in cells.columns]
        return replace(self, headers=headers, chunks=chunks)

    def stacked(self, groups: Mapping[str, Mapping[str, str]], across: str) -> "Sheet":
        """Put groups of columns one below another, with each group's name in the column `across`.

        A group maps its columns to their new names. All the other columns are repeated.
        """
        cells = self.first.cells
        taken = {across, *(name for own in groups.values() for name in (*own, *own.values()))}
        parts = (
            cells.select(
                *(cells[name] for name in self.names if name not in taken),
                *(cells[name].alias(new) for name, new in own.items()),
                pl.lit(group).alias(across),
            )
            for group, own in groups.items()
        )
        lines = pl.concat([self.first.lines] * len(groups))
        return self.with_cells(pl.concat(parts, how="diagonal_relaxed"), lines)

    @property
    def first(self) -> TableChunk:
        return self._opening[0][0]

    @property
    def first_skipped(self) -> Skipped:
        """Return the rows that were skipped in the first chunks."""
        return self._opening[1]

    def tables(
        self,
        skipped: Skipped | None = None,
        columns: Sequence[str] | None = None,
        labels: str | None = None,
    ) -> Iterator[TableChunk]:
        """Yield every chunk. A short table is parsed only once, however often it is iterated.

        The column `labels` may come as a Categorical, if it is text.
        """
        opening, noted = self._opening
        if len(opening) == 1:
            if skipped is not None:
                skipped.update({reason: replace(skip) for reason, skip in noted.items()})
            yield self.first
        elif skipped is None:
            yield self.first
            yield from islice(self.chunks(Skipped(), columns), 1, None)
        elif isinstance(self.chunks, CodedChunks):
            yield from self.chunks.coded(skipped, columns, labels)
        else:
            yield from self.chunks(skipped, columns)

    def column(self, given: str) -> str:
        """Find a column by its header, or by its number from 1."""
        if given in self.names:
            return given
        if given.isdecimal() and 0 < int(given[:9]) <= len(self.headers):
            return self.names[int(given) - 1]
        from forecasters.registry import suggest

        raise self.error(f"there is no column {given!r}. {suggest(given, self.names[:50])}")

    def columns(self, given: str) -> list[str]:
        """Find one column, or several that are separated by commas, as `GARCH(1,1),EWMA` are."""
        parts = [given] if given in self.names else re.split(r",(?![^()]*\))", given)
        return [self.column(part if part in self.names else part.strip()) for part in parts]

    def error(self, problem: str) -> TailgaugeError:
        return TailgaugeError(f"{self.label}: {problem}")

    @cached_property
    def _opening(self) -> tuple[list[TableChunk], Skipped]:
        skipped = Skipped()
        if opening := list(islice(self.chunks(skipped, None), 2)):
            return opening, skipped
        raise self.error("there are no rows. Check how it was made.")


def unnamed(index: int) -> str:
    return f"column {index + 1}"


def is_unnamed(name: str) -> bool:
    return name.startswith("column ") and name[7:].isdecimal()


def trimmed(cells: pl.DataFrame) -> pl.DataFrame:
    if all(kind.is_numeric() or kind.is_temporal() for kind in cells.dtypes):
        return cells
    cells = cells.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    return cells.with_columns(pl.col(pl.String).str.strip_chars(_SPACES).replace("", None))


def trim(text: str | None) -> str:
    return (text or "").strip(_SPACES)


def folded(name: str) -> str:
    """Make names equal that differ only in letter case, spaces or Unicode form."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return "".join(c for c in plain if not c.isspace() and unicodedata.category(c) != "Cf")


def first_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map each name that only respells an earlier one to that one."""
    first: dict[str, str] = {}
    usual = {name: first.setdefault(folded(name), name) for name in dict.fromkeys(names)}
    return {name: spelling for name, spelling in usual.items() if name != spelling}


def check_width(label: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise TailgaugeError(
            f"{label} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Split it, or "
            "give it a row for each time and symbol."
        )
