"""Read the sheets of a workbook as grids of cells."""

import re
import zipfile
from collections.abc import Iterator
from io import BytesIO

import polars as pl

from streams.errors import TailgaugeError
from streams.files.formats.containers import File
from streams.files.formats.grid import HEAD_ROWS
from streams.files.table import check_width

LARGEST_WORKBOOK = 2 * 2**30
"""This limits the unpacked bytes, since a workbook is held in memory."""
MOST_CELLS = 100_000_000


class MemoryGrid:
    """A grid that is held in memory. Its first row is line 1."""

    def __init__(self, cells: pl.DataFrame) -> None:
        self._cells = cells.rename({name: str(i) for i, name in enumerate(cells.columns)})
        rows = enumerate(cells.head(HEAD_ROWS).iter_rows(), start=1)
        self.head = [(line, [cell or "" for cell in row]) for line, row in rows]

    def frames(self, first_line: int, width: int) -> Iterator[pl.DataFrame]:
        cells = self._cells[first_line - 1 :]
        lacking = [pl.lit(None, pl.String).alias(str(i)) for i in range(cells.width, width)]
        yield cells.with_columns(lacking).select(
            *map(str, range(width)),
            line=pl.int_range(pl.len(), dtype=pl.Int64) + first_line,
            fields=pl.lit(None, pl.Int64),
        )


def read_workbook(file: File, wanted: str | None) -> Iterator[tuple[str, MemoryGrid]]:
    """Yield each sheet with its name, or only the one `wanted`, by name or by number from 1."""
    import fastexcel

    with file.reading() as stream:
        content = stream.read(LARGEST_WORKBOOK + 1)
        _check_size(file.label, content)
    try:
        book = fastexcel.read_excel(content)
        names = book.sheet_names
        if wanted is not None and wanted not in names:
            if not (wanted.isdecimal() and 0 < int(wanted[:9]) <= len(names)):
                raise TailgaugeError(
                    f"{file.label} has no sheet {wanted!r}. Choose from {', '.join(names)}."
                )
            wanted = names[int(wanted) - 1]
        for name in names if wanted is None else [wanted]:
            texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float")
            check_width(file.label, texts.width)
            yield name, MemoryGrid(_exact(texts.to_polars(), numbers.to_polars()))
    except fastexcel.FastExcelError as error:
        cause = str(error).partition("\n")[0]
        raise TailgaugeError(f"{file.label} cannot be read: {cause}. Save it again.") from None


def _exact(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """Restore the digits that fastexcel drops.

    Its text has nine decimals, too few for tiny prices.
    """
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        rounded = text.cast(pl.Float64, strict=False)
        is_cut = (rounded.is_not_null() & (rounded != number)).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(is_cut, text).alias(text.name))
    return pl.DataFrame(columns)


def _check_size(label: str, content: bytes) -> None:
    """Refuse a huge workbook. One cell in a far corner makes the reader allocate all before it."""
    size, cells = len(content), 0
    if content.startswith(b"PK"):
        with zipfile.ZipFile(BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            sheets = [
                name for name in archive.namelist() if re.match(r"xl/worksheets/.*xml$", name)
            ]
            for name in sheets if size <= LARGEST_WORKBOOK else ():
                cells = max(cells, _extent(archive, name))
    if size > LARGEST_WORKBOOK or cells > MOST_CELLS:
        raise TailgaugeError(
            f"{label} is over {LARGEST_WORKBOOK // 2**30} GB unpacked, or a sheet spans over "
            f"{MOST_CELLS:,} cells. Save the table as CSV."
        )


def _extent(archive: zipfile.ZipFile, name: str) -> int:
    rows, columns = 0, 26
    with archive.open(name) as sheet:
        while block := sheet.read(2**23) + sheet.readline(100):
            # Cells that are only formatted close themselves, and take no room.
            far = re.findall(rb'c r="([A-Z]{2,3}(?=\d)|[A-Z](?=\d{6}))(\d{1,9})"[^/>]*>', block)
            for letters in {letters for letters, _ in far}:
                columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(letters[::-1])))
            rows = max([rows, *(int(row) for _, row in far)])
    return rows * columns
