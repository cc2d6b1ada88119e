"""Which columns of a table hold the time, the symbol and the price."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import polars as pl

from forecasters.registry import suggest
from streams.tapes.hints import Hints
from streams.tapes.table import Table

# Each in order of preference, and compared without case, spaces or punctuation.
TIMES = ("timestamp", "datetime", "ts", "time", "opentime", "gmttime", "date", "observationdate")
SYMBOLS = ("symbol", "ticker", "instrument")
PRICES = ("adjclose", "adjustedclose", "close", "closelast", "price", "last", "mid", "value")

_NEVER_PRICES = {"volume", "return", "returns", "ret", "change", "size", "quantity", "qty"}
_BAR_PARTS = {"open", "high", "low", "close", "vol", "bid", "ask"}


class Layout(NamedTuple):
    time: list[str]
    """One column, or a date and a time of day."""
    symbol: str | None
    prices: list[str]
    """One column, a bid and an ask, or (if `wide`) a column for each symbol."""
    wide: bool

    def describe(self, table: Table) -> str:
        prices = "a column for each symbol" if self.wide else " and ".join(map(repr, self.prices))
        symbols = f", symbols from {self.symbol!r}" if self.symbol else ""
        others = [
            n for n in table.cells.columns if n not in (*self.time, self.symbol, *self.prices)
        ]
        unused = f"; not used: {listed(others)}" if others else ""
        time = " and ".join(map(repr, self.time))
        return f"time from {time}{symbols}, prices from {prices}{unused}"


def choose_layout(table: Table, hints: Hints) -> Layout:
    names = table.cells.columns
    check_named(table, (hints.time_column, hints.symbol_column, hints.price_column))

    symbol = hints.symbol_column or find(names, SYMBOLS)
    price = hints.price_column or find(names, PRICES)
    quote = [side for side in (find(names, ["bid"]), find(names, ["ask"])) if side]
    prices = [price] if price else quote if len(quote) == 2 else []
    time = _time_columns(table, hints, wide=not prices)
    if prices:
        return Layout(time, symbol, prices, wide=False)

    others = [name for name in names if name not in time and not name.startswith("unnamed ")]
    words = {word for name in others for word in re.findall(r"[a-z]+", name.lower())}
    # One such word may be a ticker, as LOW and OPEN are.
    if symbol or not others or words & _NEVER_PRICES or len(words & _BAR_PARTS) > 1:
        raise table.error(f"none of {listed(names)} is plainly the price. Pass --price-column.")
    for name in names:
        if name not in (*time, *others) and name != names[0] and table.cells[name].count():
            raise table.error(f"column {names.index(name) + 1} has no header. Name its symbol.")
    return Layout(time, None, others, wide=True)


def check_named(table: Table, hints: Iterable[str | None]) -> None:
    for hint in hints:
        if hint is not None and hint not in table.cells.columns:
            raise table.error(f"there is no column {hint!r}. {suggest(hint, table.cells.columns)}")


def find_time(table: Table, *, wide: bool) -> list[str]:
    """The column that is headed as a time, or a date and a time of day, or none."""
    names = table.cells.columns
    date, time = find(names, ["date"]), find(names, ["time"])
    if date and time and table.cells[time].cast(pl.String).str.contains(r"^\d\d?:\d\d").all():
        return [date, time]
    # In a wide tape, TS or TIME further along is a ticker.
    leftmost = next((name for name in names if _plain(name) in TIMES), None)
    found = leftmost if wide else find(names, TIMES)
    return [found] if found else []


def _time_columns(table: Table, hints: Hints, *, wide: bool) -> list[str]:
    names = table.cells.columns
    found = [hints.time_column] if hints.time_column else find_time(table, wide=wide)
    if not found and names[0] != "unnamed 1":
        raise table.error(
            f"none of {listed(names)} is plainly the time. The first line must be a header: "
            "name the column date or time, or pass --time-column."
        )
    return found or names[:1]


def find(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    return next((name for word in wanted for name in names if _plain(name) == word), None)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:30]) for name in names[:8]) + (", ..." if len(names) > 8 else "")
