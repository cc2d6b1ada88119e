"""The part of `tailgauge inspect` that shows how files of positions are read."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from rich import box
from rich.table import Column, Table
from rich.text import Text

from streams.core.times import show_time
from streams.files.readers.positions.kinds import instrument_of
from streams.files.readers.positions.one_file import PositionFile
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.reader import PositionFiles
from streams.files.readers.prices.reader import Tape
from streams.files.reading import describe_skip
from streams.files.schema.headers import listed
from tailgauge.commands.terminal import out, printable, say

MAX_ROWS = 30
_FIGURES = ("quantity", "multiplier", "weight", "value", "price", "close")


def show_positions(read: PositionFiles, tape: Tape) -> None:
    for file in read.files:
        say([file.name], "bold")
        lines = [
            f"read as  {', '.join(file.form)}",
            f"columns  {', '.join(f'{role} from {name!r}' for role, name in file.columns.items())}",
            *([f"not used {listed(file.unused)}"] if file.unused else []),
            *(f"skipped  {describe_skip(skip, file.unit)}" for skip in file.skipped),
            *(f"found    {note}" for note in file.notes),
        ]
        say(printable(f"  {line}") for line in lines)
        rows = list(_rows(file, tape))
        keys = [key for key in rows[0] if any(row[key] for row in rows)] if rows else []
        columns = (
            Column(x, justify="right" if x in _FIGURES else "left", overflow="fold") for x in keys
        )
        table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for row in rows[:MAX_ROWS]:
            table.add_row(*(Text(_shown(row[key])) for key in keys))
        out.print(table)
        say([f"--json has all {len(rows):,} rows."] if len(rows) > MAX_ROWS else [], "dim")
    say(read.readings[len(read.files) :])


def positions_record(read: PositionFiles, tape: Tape) -> dict[str, object]:
    files = [
        file._asdict()
        | {"rows": list(_rows(file, tape)), "skipped": list(map(asdict, file.skipped))}
        for file in read.files
    ]
    return {"positions": files} if files else {}


def _rows(file: PositionFile, tape: Tape) -> Iterator[dict[str, Any]]:
    """Each has what its file says, once that has been checked, and the tape's `close`."""
    quotes = Quotes(tape, "")
    for row in (row for row in file.rows if row.symbol):
        instrument = instrument_of(row)
        yield {
            "line": row.line,
            "portfolio": row.portfolio,
            "date": None if row.time is None else show_time(row.time),
            "symbol": row.symbol,
            "type": "cash" if row.is_cash else "future" if instrument.is_future else None,
            "currency": row.currency or None,
            "quantity": row.quantity,
            "multiplier": None if instrument.multiplier == 1.0 else instrument.multiplier,
            "weight": None if "quantity" in file.columns else row.weight,
            "value": row.value,
            "price": row.price,
            "close": quotes.close(row.symbol, row.as_of),
        }


def _shown(cell: object) -> str:
    return f"{cell:,.10g}" if isinstance(cell, float) else printable(str(cell or ""))
