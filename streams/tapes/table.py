"""A file's bytes, or a frame, to a table, with the means to point at any cell in an error."""

import codecs
import csv
import gzip
import hashlib
import io
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.tapes.frames import cells_of

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
FORMATS = "Give a CSV file with a header row (plain or gzipped), or a Parquet file."


@dataclass(frozen=True)
class Table:
    """Text cells are trimmed, and empty ones are null. Empty rows are gone."""

    path: Path
    cells: pl.DataFrame
    lines: pl.Series
    unit: str
    sha256: str | None

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def stem(self) -> str:
        """What to call a lone series."""
        return self.name.removesuffix(".gz").rpartition(".")[0] or self.name

    @property
    def source(self) -> Source:
        return Source(self.name, self.sha256)

    def error(self, problem: str) -> TailgaugeError:
        return TailgaugeError(f"{self.path}: {problem}")

    def refuse(self, wrong: pl.Series, values: pl.Series, problem: str) -> None:
        """Raise at the first row that is `wrong`, quoting its value."""
        if wrong.any():
            row = int(wrong.arg_true()[0])
            value = "an empty cell" if values[row] is None else repr(str(values[row])[:60])
            raise TailgaugeError(
                f"{self.path}, {self.unit} {self.lines[row]}: {value} in column "
                f"{values.name!r} {problem}"
            )


def read_table(source: Path | Any, name: str = "frame") -> Table:
    """`name` is for a frame, which has none of its own."""
    if not isinstance(source, Path):
        return _tidy(Path(name), cells_of(source), "row", None)
    path = source
    try:
        content = path.read_bytes()
        sha256 = hashlib.sha256(content).hexdigest()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        is_parquet = content.startswith(b"PAR1")
        cells = pl.read_parquet(content) if is_parquet else _read_csv(path, content)
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise TailgaugeError(f"{path} cannot be read: {cause}. {FORMATS}") from None
    return _tidy(path, cells, "row" if is_parquet else "line", sha256)


def _tidy(path: Path, cells: pl.DataFrame, unit: str, sha256: str | None) -> Table:
    cells = cells.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    cells = cells.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
    lines = pl.int_range(cells.height, eager=True) + (1 if unit == "row" else 2)
    if cells.is_empty():
        raise TailgaugeError(
            f"{path} has no rows. {FORMATS if sha256 else 'Check how it was made.'}"
        )
    filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return Table(path, cells.filter(filled), lines.filter(filled), unit, sha256)


def _read_csv(path: Path, content: bytes) -> pl.DataFrame:
    encoding = next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig"
    )
    if content.startswith(b"PK\x03\x04"):
        raise TailgaugeError(f"{path} is a zip or a workbook. Save it as CSV. {FORMATS}")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise TailgaugeError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    header = text[: text.find("\n") + 1 or None]
    separator = max(",;\t|", key=header.count)
    try:
        rows = pl.read_csv(text.encode(), has_header=False, infer_schema=False, separator=separator)
    except pl.exceptions.PolarsError:
        _refuse_long_row(path, text, separator)
        raise
    names = [(name or "").strip() or f"unnamed {i + 1}" for i, name in enumerate(rows.row(0))]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise TailgaugeError(
            f"{path}, line 1: {count} columns are headed {name!r}. The first line must give each "
            "column a name of its own."
        )
    return rows[1:].rename(dict(zip(rows.columns, names, strict=True)))


def _refuse_long_row(path: Path, text: str, separator: str) -> None:
    """polars does not say on which line it met too many fields."""
    with suppress(csv.Error):
        rows = csv.reader(io.StringIO(text), delimiter=separator)
        width = len(next(rows, []))
        for row in rows:
            if len(row) > width:
                raise TailgaugeError(
                    f"{path}, line {rows.line_num}: there are {len(row)} fields, and the first "
                    f"line has {width}. Put the header first, and write numbers as 1234.5."
                ) from None
