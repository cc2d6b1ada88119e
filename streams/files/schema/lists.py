"""Split a grid into its tables at their headers, where the rows are a list and no time series.

A list may be one row long, and a broker's statement has a dozen, so its rows' shape tells nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import polars as pl

from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import Grid, NoTableError
from streams.files.hints import ListHints
from streams.files.schema.framing import too_many_fields
from streams.files.schema.header_rows import name_columns
from streams.files.table import Sheet, Skipped, TableChunk, trimmed

SURELY_HEADERS = 3


def split_at_headers(grid: Grid, whole: Sheet, unit: str, hints: ListHints) -> list[Sheet]:
    """Each table has every row down to the next one's headers, footnotes and totals included."""
    width = max((len(cells) for _, cells in grid.head), default=0) + 1
    rows = trimmed(pl.concat(grid.frames(1, width))).drop("fields")
    cells = pl.exclude("line")
    is_comment = pl.col("0").str.contains(r"^(#\s|#$|//|sep=.?$)").fill_null(False)
    rows = rows.filter(pl.any_horizontal(cells.is_not_null()), ~is_comment)
    rows = rows.filter(pl.col("line") <= hints.last_line) if hints.last_line else rows
    if rows.height and rows["0"][0] == "BOF":  # Records that open and close a file's sections.
        names = rows.filter(pl.col("0").is_in(["BOF", "BOA", "BOS"]))["1"].implode()
        is_record = pl.col("0").str.contains("^[BE]O[FAS]$") & pl.col("1").is_in(names)
        rows = rows.filter(~is_record.fill_null(False))
    has_figure = pl.any_horizontal(cells.str.contains(r"^[^\p{L}]*\d[^\p{L}]*$").fill_null(False))
    are_words = rows.select(~has_figure).to_series()
    starts = list(_header_rows(rows, are_words, hints))
    if not starts and are_words.all():
        raise NoTableError(
            f"{whole.label} has no rows of figures. Check the file, or pass --separator."
        )
    if not starts and hints.header_line:
        raise whole.error("there is no table there. Correct --header-line.")
    tables = [
        _table(whole, unit, rows[:start], rows[start:end], is_first=start == starts[0])
        for start, end in pairwise([*starts, rows.height])
    ]
    tables = [x for x in tables if x.line == (hints.header_line or x.line)]
    return tables or [_unheaded(whole, unit, rows, hints)]


def _cells(row: Sequence[object]) -> list[str]:
    cells = [str(cell or "") for cell in row[:-1]]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _header_rows(rows: pl.DataFrame, are_words: pl.Series, hints: ListHints) -> Iterator[int]:
    """A row with two known words may be data, such as the portfolio `value` in `fund`."""
    lines, is_first = rows["line"], True
    for at in (are_words | (lines == (hints.header_line or 0))).arg_true():
        cells = _cells(rows.row(at))
        known = hints.count_known(cells) if sum(map(bool, cells)) > 1 else 0
        is_apart = is_first or lines[at - 1] < lines[at] - 1
        if hints.header_line != 0 and (
            lines[at] == hints.header_line
            or known >= SURELY_HEADERS
            or (known > 1 and is_apart and all(cells))
            or "header" in map(str.lower, cells[:2])  # Interactive Brokers marks them so.
        ):
            is_first = False
            yield at


def _unheaded(whole: Sheet, unit: str, rows: pl.DataFrame, hints: ListHints) -> Sheet:
    """With no known header, the first row of several cells is one unless it has a number."""
    several = (at for at, row in enumerate(rows.iter_rows()) if len(_cells(row)) > 1)
    first = _cells(rows.row(at := next(several, 0)))
    if hints.header_line != 0 and not (first[0] and "number" in map(kind_of, first)):
        return _table(whole, unit, rows[:at], rows[at:], is_first=True)
    blank = rows.clear(1).with_columns(line=pl.lit(0, pl.Int64))
    return _table(whole, unit, rows[:at], pl.concat([blank, rows[at:]]), is_first=True)


def _table(
    whole: Sheet, unit: str, above: pl.DataFrame, rows: pl.DataFrame, *, is_first: bool
) -> Sheet:
    """The first of the `rows` has the headers."""
    fields, body = _cells(rows.row(0)), rows[1:]
    first = _cells(body.row(0)) if body.height else []
    if fields and len(first) == len(fields) + 1 and kind_of(first[len(fields) - 1]) == "text":
        fields = ["", *fields]  # R leaves out the header of its row names.
    headers = name_columns(fields or [""] * len(first))

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for row in above.iter_rows() if is_first else ():
            skipped.note_row("above the table", row[-1], _cells(row))
        beyond = pl.any_horizontal(pl.nth(range(len(headers), rows.width - 1)).is_not_null())
        for row in body.filter(beyond).iter_rows():
            if "number" in map(kind_of, cells := _cells(row)):
                raise too_many_fields(f"{whole.label}, {unit} {row[-1]}", len(cells), len(headers))
        named = body[:, : len(headers)].rename({str(i): x.name for i, x in enumerate(headers)})
        if body.height:
            yield TableChunk(whole.label, unit, named, body["line"])

    before = _cells(above.row(-1)) if above.height else []
    title = before[0] if len(before) == 1 else ""
    return replace(whole, headers=headers, chunks=chunks, line=rows["line"][0], title=title)
