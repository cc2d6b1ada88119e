"""Find a time series' table in a grid: below its title and headers, and above any footnotes."""

from collections.abc import Iterator, Sequence

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import JUDGED_COLUMNS, Grid, GridRow, RowShape, shape_of
from streams.files.hints import FileHints
from streams.files.schema.header_rows import choose_headers, headers_of, label_of
from streams.files.schema.headers import role_of
from streams.files.table import Chunks, Header, Skipped, TableChunk, trim, trimmed

MOST_HEADER_ROWS = 6
MOST_NOTES_WITH_FIGURES = 20
MOST_NOTES = 2000
HEADER_AGAIN = "repeating the header"


def frame_table(grid: Grid, label: str, unit: str, hints: FileHints) -> tuple[list[Header], Chunks]:
    rows = [(line, [trim(cell) for cell in cells]) for line, cells in grid.head]
    rows = [row for row in rows if any(row[1]) and row[0] <= (hints.last_line or row[0])]
    shape = shape_of([row for row in rows if row[0] > (hints.header_line or 0)], label)
    above, header_rows, body = _divide(rows, shape, hints.header_line)
    if not body or (hints.header_line and not header_rows):
        raise TailgaugeError(f"{label}: there is no table there. Correct --header-line.")
    headers = headers_of([cells for _, cells in header_rows], shape, [cells for _, cells in body])
    repeats = {tuple(filter(None, cells)) for _, cells in header_rows}
    first_line = max((line + 1 for line, _ in (*above, *header_rows)), default=1)
    # A header may take several lines.
    first_line = next(line for line, _ in grid.head if line >= first_line)

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for line, cells in above:
            skipped.note_row("above the table", line, cells)
        skipped.title = " ".join(cell for _, cells in above for cell in cells)
        frames = grid.frames(first_line, len(headers))
        for frame in table_rows(frames, shape, repeats, skipped, hints.last_line):
            if frame["fields"].count():
                line, fields = frame.drop_nulls("fields")["line", "fields"].row(0)
                raise too_many_fields(f"{label}, {unit} {line}", fields, len(headers))
            chosen = {
                str(i): h.name for i, h in enumerate(headers) if not columns or h.name in columns
            }
            cells_chosen = trimmed(frame.select(*chosen)).rename(chosen)
            yield TableChunk(label, unit, cells_chosen, frame["line"])

    return headers, chunks


def too_many_fields(where: str, fields: int, width: int) -> TailgaugeError:
    return TailgaugeError(
        f"{where}: there are {fields} fields, and the table has {width}. Quote a number with a "
        "comma in it, or pass --separator."
    )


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
        is_whole = len(cells) >= len(shape.kinds) - 1 and (
            named > others / 2 or (named and header_rows)
        )
        if len(cells) > 1 and (is_known or is_whole):
            header_rows.insert(0, row)
    header_rows = choose_headers(header_rows, shape)
    return [row for row in rows[:start] if row not in header_rows], header_rows, rows[start:]


def _is_titled(cells: Sequence[str], shape: RowShape) -> bool:
    """Return whether this row has a header in the time column, rather than a malformed time."""
    if shape.anchor_of(cells) == "empty":
        return shape.anchor == 0 and all(c.isalnum() or c[:1].isalpha() for c in cells[1:] if c)
    return shape.anchor_of(cells) == "text" and not any(c.isdigit() for c in cells[shape.anchor])


def table_rows(
    frames: Iterator[pl.DataFrame],
    shape: RowShape,
    header_rows: set[tuple[str, ...]],
    skipped: Skipped,
    last_line: int | None,
) -> Iterator[pl.DataFrame]:
    """Yield the data rows, and note the others as skipped. A row that may be bad data is kept."""
    held = None
    for frame in frames:
        if last_line is not None:
            past = frame.filter(pl.col("line") > last_line)
            skipped.note("past --last-line", past.height, last_line + 1)
            frame = frame.head(frame.height - past.height)
        frame = _drop_non_data_rows(frame, shape, header_rows, skipped)
        frame = frame if held is None else pl.concat([held, frame])
        # The rows that end this chunk are footnotes only if no data follows them.
        end = frame.height - _count_notes(frame, shape)
        held = frame[end:]
        if end:
            yield frame[:end]
    for line, cells in _rows(held) if held is not None else ():
        skipped.note_row("below the table", line, cells)


def _rows(frame: pl.DataFrame) -> Iterator[GridRow]:
    for *cells, line, _ in frame.iter_rows():
        yield line, [trim(cell) for cell in cells]


def _drop_non_data_rows(
    frame: pl.DataFrame, shape: RowShape, header_rows: set[tuple[str, ...]], skipped: Skipped
) -> pl.DataFrame:
    """Drop empty rows, comments, and repeats of the header, as where files were joined."""
    anchor = pl.col(str(min(shape.anchor, frame.width - 3)))
    is_comment = pl.col("0").str.contains(r"^\s*(?:#[^A-Z]|#$|//)").fill_null(False)
    odd = frame.filter(~anchor.str.contains(r"\d").fill_null(False) | is_comment)
    if odd.is_empty():
        return frame
    cells = pl.exclude("line", "fields")
    is_empty = trimmed(odd).select(pl.all_horizontal(cells.is_null(), pl.col("fields").is_null()))
    dropped = odd.filter(is_empty.to_series())["line"].to_list()
    skipped.note("empty", len(dropped), dropped[0] if dropped else 0)
    odd = odd.filter(~is_empty.to_series()).with_columns(is_comment.alias("fields"))
    for (line, row), comment in zip(_rows(odd.head(MOST_NOTES)), odd["fields"], strict=False):
        if tuple(filter(None, row)) in header_rows:
            reason = HEADER_AGAIN
        elif comment or not (shape.is_data(row) or "number" in map(kind_of, row[:JUDGED_COLUMNS])):
            reason = "holding no figures" if not comment else "commented out"
        else:
            continue
        skipped.note(reason, 1, line, " ".join(filter(None, row)))
        dropped.append(line)
    return frame.filter(~pl.col("line").is_in(dropped))


def _count_notes(frame: pl.DataFrame, shape: RowShape) -> int:
    """Count the footnotes: final rows that have words where the table has times or numbers."""
    count = with_figures = 0
    for _, cells in _rows(frame.tail(MOST_NOTES).reverse()):
        figures = shape.figures(cells)["number"]
        texts = [
            c for c, k in zip(cells, shape.kinds, strict=False) if k != "text" and c[:1].isalpha()
        ]
        has_words = "text" in map(kind_of, texts)
        if shape.fits(cells) and (
            figures or not has_words or shape.kinds[shape.anchor] == "moment"
        ):
            break
        if figures and not (
            has_words or (shape.anchor_of(cells) == "empty" and cells[0].isalpha())
        ):
            break
        count, with_figures = count + 1, with_figures + bool(figures)
    return count if with_figures <= MOST_NOTES_WITH_FIGURES and count < MOST_NOTES else 0
