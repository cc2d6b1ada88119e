"""The rows of a table, without the empty ones, the asides and the note below."""

from collections.abc import Iterator

import polars as pl

from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import JUDGED_COLUMNS, Row, Shape
from streams.files.table import Skipped, trim, trimmed

MOST_NOTES_WITH_FIGURES = 20
MOST_NOTES = 2000
HEADER_AGAIN = "repeating the header"


def table_rows(
    frames: Iterator[pl.DataFrame],
    shape: Shape,
    headers: set[tuple[str, ...]],
    skipped: Skipped,
    last_line: int | None,
) -> Iterator[pl.DataFrame]:
    """Rows that are not the table's are left out and noted. One that may be a fault is kept."""
    held = None
    for frame in frames:
        if last_line is not None:
            past = frame.filter(pl.col("line") > last_line)
            skipped.note("past --last-line", past.height, last_line + 1)
            frame = frame.head(frame.height - past.height)
        frame = _without_asides(frame, shape, headers, skipped)
        frame = frame if held is None else pl.concat([held, frame])
        # What ends this chunk is a note only if the table does not go on.
        end = frame.height - _count_notes(frame, shape)
        held = frame[end:]
        if end:
            yield frame[:end]
    for line, cells in _rows(held) if held is not None else ():
        skipped.note("below the table", 1, line, " ".join(filter(None, cells)))


def _rows(frame: pl.DataFrame) -> Iterator[Row]:
    for *cells, line, _ in frame.iter_rows():
        yield line, [trim(cell) for cell in cells]


def _without_asides(
    frame: pl.DataFrame, shape: Shape, headers: set[tuple[str, ...]], skipped: Skipped
) -> pl.DataFrame:
    """Empty rows, comments, and the header again, as where files were joined."""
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
        if tuple(filter(None, row)) in headers:
            reason = HEADER_AGAIN
        elif comment or not (shape.is_data(row) or "number" in map(kind_of, row[:JUDGED_COLUMNS])):
            reason = "holding no figures" if not comment else "commented out"
        else:
            continue
        skipped.note(reason, 1, line, " ".join(filter(None, row)))
        dropped.append(line)
    return frame.filter(~pl.col("line").is_in(dropped))


def _count_notes(frame: pl.DataFrame, shape: Shape) -> int:
    """Rows at the end that have words where the table has times or numbers."""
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
