"""Read a file of corrections: a row for each close to replace, add or remove, or for each split."""

from pathlib import Path
from typing import Any

import polars as pl

from streams.core.bars.splits import parse_ratio
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE
from streams.core.times import format_time
from streams.files.cells.numbers import read_numbers
from streams.files.hints import FileHints
from streams.files.readers.positions.rows import decimal_mark, read_dates, read_text
from streams.files.readers.whole import read_whole
from streams.files.schema.headers import find, listed
from streams.files.table import TableChunk

COLUMNS = {
    "symbol": ("symbol", "ticker"),
    "time": ("time", "date", "ts", "timestamp", "datetime"),
    "price": ("price", "close", "newprice"),
    "split": ("split", "ratio"),
    "reason": ("reason",),
}
REMOVE = "remove"


def read_corrections(file: Path) -> list[dict[str, Any]]:
    """Each has the fields of a request. A reason is there only if its row gives one."""
    sheet, table, _, skipped = read_whole(file, FileHints())
    symbol, time, price, split, reason = (find(sheet.names, words) for words in COLUMNS.values())
    if not (symbol and time and (price or split)):
        raise sheet.error(
            f"{listed(sheet.names)} are not the columns of corrections. Head them symbol, time and "
            "price, with split and reason if you need them."
        )
    filled = (name for name in sheet.names if table.cells[name].is_not_null().any())
    if unused := [name for name in filled if name not in (symbol, time, price, split, reason)]:
        raise sheet.error(
            f"{listed(unused)} would not be used, and might be what is meant. Keep only symbol, "
            "time, price, split and reason."
        )
    for why in ("holding no figures", "below the table"):
        if skip := skipped.get(why):
            raise sheet.error(
                f"{table.unit} {skip.first_line}, {skip.example!r}, does not look like a "
                "correction. Give it a symbol, a time and a price, or drop the row."
            )
    rows = pl.DataFrame(
        {"symbol": read_text(table, symbol), "ts": read_dates(sheet, table, time)}
    ).with_columns(
        split=_texts(table, split), reason=_texts(table, reason).str.replace_all(r"\s+", " ")
    )
    removes = _texts(table, price).str.to_lowercase().eq_missing(REMOVE)
    prices = pl.repeat(None, len(removes), dtype=pl.Float64, eager=True)
    if price:
        numbers = TableChunk(
            table.label, table.unit, table.cells.select(pl.when(~removes).then(price)), table.lines
        )
        complaint = f"is no price. Correct it, or write {REMOVE}."
        prices = read_numbers(numbers, price, decimal_mark(sheet, numbers), complaint)
        is_odd = ~prices.is_between(LOWEST_PRICE, HIGHEST_PRICE).fill_null(True)
        table.refuse(is_odd, table.cells[price], complaint)
    is_unclear = (removes | prices.is_not_null()) == rows["split"].is_not_null()
    why = f"needs either a price, the word {REMOVE}, or a split."
    table.refuse(is_unclear, table.cells[symbol], why)
    table.refuse(rows["ts"].is_null(), table.cells[time], "is no time. Write it as 2024-06-10.")
    if split:
        is_odd = pl.Series([text is not None and not _is_ratio(text) for text in rows["split"]])
        table.refuse(is_odd, table.cells[split], "is not a split's ratio, such as 4:1 or 0.1.")
    return [
        {key: value for key, value in row.items() if value} | {"ts": format_time(row["ts"])}
        for row in rows.with_columns(price=prices, remove=removes).iter_rows(named=True)
    ]


def _texts(table: TableChunk, name: str | None) -> pl.Series:
    none = pl.repeat(None, len(table.lines), dtype=pl.String, eager=True)
    return table.cells[name].cast(pl.String) if name else none


def _is_ratio(text: str) -> bool:
    try:
        return parse_ratio(text) > 0
    except ValueError:
        return False
