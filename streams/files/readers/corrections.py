"""Read a file of corrections: a row for each close to replace, add or remove, or for each split."""

from pathlib import Path
from typing import Any

import polars as pl

from streams.core.bars.splits import parse_ratio
from streams.core.ingest.ticks import HIGHEST_PRICE, LOWEST_PRICE
from streams.core.times import format_time
from streams.files.cells.numbers import list_mark, read_numbers
from streams.files.cells.times import read_dates
from streams.files.hints import ListHints
from streams.files.opening import only_sheet
from streams.files.schema.headers import Vocabulary, listed

VOCABULARY = Vocabulary(
    {
        "symbol": "symbol ticker",
        "time": "time date ts timestamp datetime",
        "price": "price close newprice",
        "split": "split ratio",
        "reason": "reason",
    }
)
REMOVE = "remove"


class _Hints(ListHints):
    def count_known(self, cells: list[str]) -> int:
        return sum(VOCABULARY.role_of(cell) is not None for cell in cells)


def read_corrections(file: Path) -> list[dict[str, Any]]:
    """Each has the fields of a request. A reason is there only if its row gives one."""
    sheet, _ = only_sheet(file, _Hints())
    table = sheet.first
    symbol, time, price, split, reason = map(VOCABULARY.assign(sheet, {}).get, VOCABULARY.roles)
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
    for name in (symbol, time):
        table.refuse(table.cells[name].is_null(), table.cells[name], "must be filled in.")
    rows = pl.DataFrame(
        {"symbol": table.texts(symbol), "ts": read_dates(sheet, time, _Hints())}
    ).with_columns(
        split=table.texts(split), reason=table.texts(reason).str.replace_all(r"\s+", " ")
    )
    removes = table.texts(price).str.to_lowercase().eq_missing(REMOVE)
    prices = pl.repeat(None, len(removes), dtype=pl.Float64, eager=True)
    if price:
        numbers = sheet.with_cells(table.cells.select(pl.when(~removes).then(price)))
        complaint = f"is no price. Correct it, or write {REMOVE}."
        prices = read_numbers(numbers.first, price, list_mark(numbers, _Hints()), complaint)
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


def _is_ratio(text: str) -> bool:
    try:
        return parse_ratio(text) > 0
    except ValueError:
        return False
