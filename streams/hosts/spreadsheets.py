"""Write tables for spreadsheets, which must not run a user's text as a formula."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

MOST_SHEET_ROWS = 1_048_575
_NAMES = "^(symbol|portfolio|model|benchmark|position|child|currency|name|scenario|lacking)$"


def write_csv(table: pl.DataFrame, file: Path) -> None:
    """A name that starts like a formula gets a quote in front."""
    table.with_columns(pl.col(_NAMES).str.replace(r"^([=+\-@])", "'$1")).write_csv(file)


def write_workbook(
    sheets: Mapping[str, pl.DataFrame], file: Path, formats: Mapping[str, Any] = {}
) -> None:
    """`formats` has Excel's number formats, by sheet and column."""
    from xlsxwriter import Workbook

    in_utc = pl.col(pl.Datetime("us", "UTC")).dt.replace_time_zone(None)
    with file.open("wb") as output, Workbook(output) as book:
        for name, table in sheets.items():
            (sheet := book.add_worksheet(name)).add_write_handler(str, _write_text)
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)
            table.with_columns(in_utc).write_excel(
                book,
                sheet,
                column_formats=formats.get(name),
                dtype_formats={pl.Float64: "General"},
                autofit=True,
                freeze_panes=(1, 0),
            )


def _write_text(sheet: Any, *cell: Any) -> Any:
    return sheet.write_string(*cell)
