"""Find where a grid's tables begin: at known headers, or else by the shape of the rows."""

import re
from itertools import pairwise
from typing import NamedTuple

from streams.files.formats.grid import JUDGED_COLUMNS, GridRow, RowShape, shape_of
from streams.files.hints import FileHints, ListHints
from streams.files.schema.header_rows import choose_headers, label_of
from streams.files.schema.headers import role_of

MOST_HEADER_ROWS = 6
SURELY_HEADERS = 3
_FIGURE = re.compile(r"[\W_]*\d[\W\d_]*")


class Outline(NamedTuple):
    above: list[GridRow]
    header_rows: list[GridRow]
    body: list[GridRow]
    shape: RowShape | None = None
    """It is known where no header was."""


def outlines_of(rows: list[GridRow], label: str, hints: FileHints) -> list[Outline]:
    """A list may be one row long, so its headers tell more than its shape.

    A time series is the reverse, since its headers may be tickers, or stacked in several rows.
    """
    starts = _known_headers(rows, hints) if isinstance(hints, ListHints) else []
    if not starts:
        shape = shape_of([row for row in rows if row[0] > (hints.header_line or 0)], label)
        return [Outline(*_divide(rows, shape, hints.header_line), shape)]
    return [
        Outline(rows[:start], rows[start : start + 1], rows[start + 1 : end])
        for start, end in pairwise([*starts, len(rows)])
        if rows[start][0] == (hints.header_line or rows[start][0])
    ]


def _known_headers(rows: list[GridRow], hints: ListHints) -> list[int]:
    """A row with two known words may be data, such as the portfolio `value` in `fund`."""
    starts = list[int]()
    for at, (line, cells) in enumerate(rows if hints.header_line != 0 else ()):
        if line != hints.header_line and any(map(_FIGURE.fullmatch, cells)):
            continue
        known = hints.count_known(cells) if sum(map(bool, cells)) > 1 else 0
        is_apart = not starts or rows[at - 1][0] < line - 1
        if (
            line == hints.header_line
            or known >= SURELY_HEADERS
            or (known > 1 and is_apart and all(cells))
            or "header" in map(str.lower, cells[:2])  # Interactive Brokers marks them so.
        ):
            starts.append(at)
    # pandas and R leave the header of their row names empty.
    is_indexed = len(rows) > 1 and not rows[0][1][0] and rows[1][1][0] and hints.header_line != 0
    return starts or [0] * bool(is_indexed)


def _divide(
    rows: list[GridRow], shape: RowShape, header_line: int | None
) -> tuple[list[GridRow], list[GridRow], list[GridRow]]:
    """Split the rows into those above the table, its headers, and the start of its body."""
    if header_line is not None:
        below = [row for row in rows if row[0] > header_line]
        start = next((i for i, (_, cells) in enumerate(below) if shape.is_data(cells)), 0)
        above = [row for row in rows if row[0] < header_line] + below[:start]
        return above, [row for row in rows if row[0] == header_line], below[start:]
    solid = (i for i, (_, c) in enumerate(rows) if shape.fits(c) and shape.figures(c)["number"])
    start = next(solid, next(i for i, (_, cells) in enumerate(rows) if shape.fits(cells)))

    def is_header(at: int) -> bool:
        """A row of numbers is a header only if the row before it does not name the time."""
        is_under_one = any(label_of(row, shape) == "time" for row in rows[max(at - 1, 0) : at])
        return _is_titled(rows[at][1], shape) and not is_under_one

    # Rows with no prices, or with a fault, belong to the body too. Numbers can also be tickers.
    while start and shape.is_data(rows[start - 1][1]) and not is_header(start - 1):
        start -= 1
    header_rows: list[GridRow] = []
    others = len(shape.kinds) - shape.kinds.count("empty") - 1
    for row in reversed(rows[:start][-MOST_HEADER_ROWS:]):
        cells = row[1]
        named = sum(bool(cell) for i, cell in enumerate(cells) if i != shape.anchor)
        is_known = any(map(role_of, cells[:JUDGED_COLUMNS]))
        # Under merged cells, or in a title, only some columns have a word.
        lacking = len(shape.kinds) - len(cells)
        is_whole = lacking <= 1 and (
            named > (others - max(lacking, 0)) / 2 or (named and header_rows)
        )
        if len(cells) > 1 and (is_known or is_whole):
            header_rows.insert(0, row)
    header_rows = choose_headers(header_rows, shape)
    return [row for row in rows[:start] if row not in header_rows], header_rows, rows[start:]


def _is_titled(cells: list[str], shape: RowShape) -> bool:
    """Return whether this row has a header in the time column, rather than a malformed time."""
    if shape.anchor_of(cells) == "empty":
        return shape.anchor == 0 and all(c.isalnum() or c[:1].isalpha() for c in cells[1:] if c)
    return shape.anchor_of(cells) == "text" and not any(c.isdigit() for c in cells[shape.anchor])
