"""Fill in a symbol or a date that is written once for many rows, as in merged cells."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from streams.files.schema.headers import role_of
from streams.files.table import Sheet, Skipped, TableChunk

LEAST_BLANK = 0.4
"""A smaller share of blanks is bad data, and filling it would put rows in the wrong series."""


def fill_merged(sheet: Sheet) -> Sheet:
    """Fill the first column forward, if it heads groups of rows that the second tells apart."""
    if len(sheet.names) < 3:
        return sheet
    (name, inner), kinds = sheet.names[:2], sheet.kinds
    cells = sheet.first.cells[name]
    pairs = (("text", "moment"), ("moment", "text"), ("moment", "clock"))
    if (kinds[name], kinds[inner]) not in pairs or sheet.first.cells[inner].null_count():
        return sheet
    is_sparse = cells[0] is not None and cells.null_count() >= LEAST_BLANK * len(cells)
    if not is_sparse or cells.drop_nulls().is_duplicated().any():
        return sheet
    if kinds[name] == "text" and not _names_series(sheet, name, inner):
        return sheet

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        last = cells[0]
        for table in sheet.tables(skipped, columns and [name, *columns]):
            filled = table.cells[name].forward_fill().fill_null(last)
            last = filled[-1]
            yield replace(table, cells=table.cells.with_columns(filled))

    return replace(sheet, chunks=chunks, form=[*sheet.form, f"{name!r} filled in from above"])


def _names_series(sheet: Sheet, name: str, dates: str) -> bool:
    """Return whether the column names series, rather than holding remarks on a few rows."""
    is_headed = role_of(name) in ("symbol", "label", "identifier")
    return is_headed or sheet.first.cells[dates].is_duplicated().any()
