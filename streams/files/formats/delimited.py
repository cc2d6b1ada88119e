"""Read delimited text, such as CSV, as a grid of cells."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress

import polars as pl

from streams.errors import TailgaugeError
from streams.files.cells.kinds import kind_of
from streams.files.formats.containers import FORMATS, File
from streams.files.formats.grid import HEAD_ROWS, GridRow, as_frame
from streams.files.formats.text import blocks, open_text, read_line
from streams.files.table import LONGEST_LINE, check_width

NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
HEAD_CHARACTERS = 2**21
MOST_LINES_IN_A_ROW = 10

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


class DelimitedGrid:
    def __init__(self, file: File, encoding: str, separator: str | None) -> None:
        self._file, self._encoding = file, encoding
        lines, size = list[str](), 0
        with open_text(file, encoding) as text:
            while len(lines) < HEAD_ROWS and (size < HEAD_CHARACTERS or len(lines) < 10):
                if not (line := read_line(text, file.label)):
                    break
                lines.append(line)
                size += len(line)
        start = "".join(lines)[:10_000]
        if "\0" in start:
            raise TailgaugeError(f"{file.label} is not text. {FORMATS}")
        if re.match(r"\s*<(!doctype|html|\?xml|table)", start, re.IGNORECASE):
            if len(re.findall(r"(?i)<(?:td|Cell)\b", start)) > 5:
                raise TailgaugeError(
                    f"{file.label} is a table in HTML or XML, which is not read. Open it in a "
                    "spreadsheet, and save it as CSV or xlsx."
                )
            raise TailgaugeError(
                f"{file.label} is a web page or XML, as a failed download leaves. {FORMATS}"
            )
        declared = re.match(r'"?sep=(.)"?\n', start)
        self.separator = separator or (declared and declared[1]) or _guess_separator(lines)
        # polars takes a quote after a space for text.
        self._is_plain = self.separator != " " and f'{self.separator} "' not in start
        self.head = _split(lines, self.separator, 1)
        check_width(file.label, max((len(cells) for _, cells in self.head), default=0))

    def frames(self, first_line: int, width: int) -> Iterator[pl.DataFrame]:
        with open_text(self._file, self._encoding) as text:
            for _ in range(first_line - 1):
                read_line(text, self._file.label)
            for block in blocks(text, self._file.label):
                count = block.count("\n")
                frame = self._parse_quickly(block, width, count) if self._is_plain else None
                if frame is None:
                    lines = [line + "\n" for line in block.split("\n")[:-1]]
                    yield as_frame(_split(lines, self.separator, first_line), width)
                else:
                    numbers = pl.int_range(first_line, first_line + count, dtype=pl.Int64)
                    yield frame.with_columns(line=numbers, fields=pl.lit(None, pl.Int64))
                first_line += count

    def _parse_quickly(self, block: str, width: int, lines: int) -> pl.DataFrame | None:
        """Parse with polars. Return None if a row has too many fields, or spans several lines."""
        ruler = self.separator.join("-" * width) + "\n"
        schema = dict.fromkeys(map(str, range(width)), pl.String)
        with suppress(pl.exceptions.PolarsError):
            content = (ruler + block).encode()
            frame = pl.read_csv(content, has_header=False, schema=schema, separator=self.separator)
            if frame.height == lines + 1:
                return frame[1:]
        return None


def _split(lines: list[str], separator: str, first_line: int) -> list[GridRow]:
    """Split lines into cells.

    A quote that is never closed, as in a title, affects only its line.
    """
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    rows, at = [], 0
    while at < len(lines):
        rest = (lines[i] for i in range(at, len(lines)))
        reader, start = csv.reader(rest, delimiter=separator, skipinitialspace=True), at
        with suppress(csv.Error):
            for cells in reader:
                end = start + reader.line_num
                is_open = end == len(lines) and "".join(lines[at:end]).count('"') % 2
                if end - at > MOST_LINES_IN_A_ROW or (is_open and end - at > 1):
                    break
                rows.append((first_line + at, cells))
                at = end
        if at < len(lines):
            rows.append((first_line + at, lines[at].rstrip("\n").split(separator)))
            at += 1
    return rows


def _guess_separator(lines: list[str]) -> str:
    """Choose the separator that yields the most cells that are numbers or times."""
    filled = [line[:2000] for line in lines if line.strip()]
    # A short table may be all in the last lines, under a long title.
    sample = (
        filled[len(filled) // 4 : -5][:: max(len(filled) // 40, 1)]
        + filled[len(filled) // 4 :][-5:]
    )

    def score(separator: str) -> tuple[int, int]:
        others = r"[\t;|]|,\s|,$" if separator == " " else None
        usable = [line for line in sample if not (others and re.search(others, line))]
        rows = [cells for _, cells in _split(usable, separator, 1) if len(cells) > 1]
        if separator == " " and sum(len(cells) for cells in rows) < 2 * len(sample):
            return -1, 0
        if separator == " " and any(line.count(",") > line.count(" ") + 1 for line in usable):
            return -1, 0
        values = [sum(kind_of(cell) not in ("text", "empty") for cell in cells) for cells in rows]
        # A sentence has spaces too, and often a number. R quotes the name of each row.
        least = 2 if separator == " " and not all(line[0] == '"' for line in usable) else 1
        return sum(count for count in values if count >= least), len(rows)

    return max(NAMES, key=score)
