"""Tell the rows of a time series from the notes, comments and headers among and below them."""

from collections.abc import Iterator

import polars as pl

from streams.files.cells.kinds import kind_of
from streams.files.formats.grid import JUDGED_COLUMNS, RowShape, rows_of
from streams.files.schema.headers import role_of
from streams.files.table import Skipped, folded, trimmed

MOST_NOTES_WITH_FIGURES = 20
MOST_NOTES = 2000
HEADER_AGAIN = "repeating the header"
OTHER_HEADERS = "with other headers"


def table_rows(
    frames: Iterator[pl.DataFrame],
    shape: RowShape,
    header_rows: list[list[str]],
    skipped: Skipped,
    last_line: int | None,
) -> Iterator[pl.DataFrame]:
    """Yield the data rows, and note the others as skipped. A row that may be bad data is kept."""
    held = None
    for frame in frames:
        if last_line is not None:
            past = frame.filter(pl.col("line") > last_line)
            skipped.note("past --last-line", past["line"])
            frame = frame.head(frame.height - past.height)
        frame = _drop_non_data_rows(frame, shape, header_rows, skipped)
        frame = frame if held is None else pl.concat([held, frame])
        # The rows that end this chunk are footnotes only if no data follows them.
        end = frame.height - _count_notes(frame, shape)
        held = frame[end:]
        if end:
            yield frame[:end]
    for line, cells in rows_of(held) if held is not None else ():
        skipped.note_row("below the table", line, cells)


def _drop_non_data_rows(
    frame: pl.DataFrame, shape: RowShape, header_rows: list[list[str]], skipped: Skipped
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
    skipped.note("empty", dropped)
    odd = odd.filter(~is_empty.to_series()).with_columns(is_comment.alias("fields"))
    own = set(map(_meanings, header_rows))
    for (line, row), comment in zip(rows_of(odd.head(MOST_NOTES)), odd["fields"], strict=False):
        if _meanings(row) in own:
            reason = HEADER_AGAIN
        elif comment:
            reason = "commented out"
        elif shape.is_data(row) or "number" in map(kind_of, row[:JUDGED_COLUMNS]):
            continue
        else:
            is_known = shape.figures(row)["text"] and any(map(role_of, row[:JUDGED_COLUMNS]))
            reason = OTHER_HEADERS if is_known else "holding no figures"
        skipped.note(reason, [line], " ".join(filter(None, row)))
        dropped.append(line)
    return frame.filter(~pl.col("line").is_in(dropped))


def _meanings(headers: list[str]) -> tuple[str, ...]:
    """Files that were joined may spell their headers differently."""
    return tuple("time" if role_of(x) == "time" else folded(x) for x in headers if x)


def _count_notes(frame: pl.DataFrame, shape: RowShape) -> int:
    """Count the footnotes: final rows that have words where the table has times or numbers."""
    count = with_figures = 0
    for _, cells in rows_of(frame.tail(MOST_NOTES).reverse()):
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
