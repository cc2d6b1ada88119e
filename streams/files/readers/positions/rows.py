"""Read a table of holdings as rows, with signed sizes."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, fields
from itertools import repeat
from math import isclose

import polars as pl

from streams.core.positions.currencies import CURRENCY_CODES
from streams.errors import TailgaugeError
from streams.files.cells.kinds import is_missing
from streams.files.cells.numbers import MARKS, list_mark, to_numbers
from streams.files.cells.times import read_dates
from streams.files.readers.positions.tables import Holdings
from streams.files.schema.headers import is_ticker
from streams.files.schema.position_columns import MEASURES, PositionHints, side_of, type_columns
from streams.files.table import Sheet

_SHORTS = re.compile(r"(?i)(\w+ - )?shorts?( (?!term|dur|dated|mat)\w+)?:?|.*\bsold short\b.*")
_FORWARD = re.compile(r"(?i)\bfx\b|forward|fwd|cfd")
_IMPLIED = {
    re.compile("options"): "option",
    re.compile("futures"): "future",
    re.compile("contracts"): "in contracts",
    re.compile("(face|par)[ _]?(value)?"): "bond by face",
}
"""What the title, or the header of the quantities, says of each row."""
_HEADINGS = ("CASH", "TOTAL", "BONDS", "STOCKS", "EQUITIES", "FUTURES", "LONG", "SHORT")
_UNITS = {
    r"000s?\b|thousands?|\bk\b|\b[kt](usd|eur|gbp|chf)": 1e3,
    r"millions?|\bm([mn]|io|usd|eur|gbp|chf)?\b": 1e6,
    r"billions?|\bbn?\b": 1e9,
}


@dataclass(slots=True)
class Row:
    """Most fields are the roles of columns. A figure that it lacks is None, and a text empty."""

    quantity: float | None
    weight: float | None
    value: float | None
    price: float | None
    multiplier: float | None
    capital: float | None
    notional: float | None
    symbol: str
    name: str
    identifier: str
    portfolio: str
    account: str
    parent: str
    proxy: str
    currency: str
    side: str
    row_type: str
    lot: str
    strike: str
    date: str
    kind: str
    """What its columns of types say, parted by slashes."""
    line: int
    place: int
    """Its number in the table."""
    time: int | None = None
    as_of: int | None = None
    """Its `time`, or else the date of a snapshot that is no start for the backtest."""
    is_cash: bool = False
    is_future: bool = False

    @property
    def label(self) -> str:
        return self.symbol or self.identifier or self.name

    @property
    def units(self) -> float:
        return (self.quantity or 0.0) * (1.0 if self.multiplier is None else self.multiplier)

    @property
    def is_fx_forward(self) -> bool:
        """A fund lists one by its first currency, as EUR named EUR/USD."""
        first, _, second = self.name.partition("/")
        is_pair = self.symbol == first and first in CURRENCY_CODES and second in CURRENCY_CODES
        return is_pair and bool(self.currency != first or _FORWARD.search(self.kind))

    @property
    def has_size(self) -> bool:
        return (self.quantity, self.weight, self.value) != (None, None, None)


_ROLES = [field.name for field in fields(Row)]
_FIGURES, _TEXTS = (
    _ROLES[: _ROLES.index("symbol")],
    _ROLES[_ROLES.index("symbol") : _ROLES.index("kind")],
)


class RowReader:
    def __init__(self, holdings: Holdings, hints: PositionHints, priced: Container[str]) -> None:
        self._sheet, self.columns = holdings
        self.table, self.skipped = self._sheet.first, self._sheet.first_skipped
        self._hints, self._priced = hints, priced
        self.size = next(role for role in MEASURES if role in self.columns)
        self.mark = list_mark(self._sheet, hints)
        self.types = type_columns(self._sheet, self.columns, hints)
        units = re.findall(r"\b(?:thousand|[mb]illion)s\b", self._sheet.title.lower())
        self.unit_in_title = units[0] if units and "value" in self.columns else ""

    def refusal(self, row: Row, role: str, problem: str) -> TailgaugeError:
        table = self._part([row]).first
        return table.refusal(pl.Series([True]), table.cells[self.columns[role]], problem)

    def cells(self, row: Row) -> list[str]:
        return [str(cell) for cell in self.table.cells.row(row.place) if cell is not None]

    def has_percent_signs(self) -> bool:
        return self._texts(self.columns[self.size]).str.contains("%").any()

    def read(self) -> Iterator[Row]:
        """Yield the rows that have a size, or that give a portfolio its parent or its capital."""
        are_short = bool(_SHORTS.fullmatch(self._sheet.title))
        for row in self._parsed():
            is_link = "parent" in self.columns and (row.parent or row.capital is not None)
            if row.value == 0 and " " in row.label and getattr(row, self.size) is None:
                self.skipped.note("worth nothing", [row.line], row.label)
                continue
            if row.has_size or (is_link and not row.symbol):
                row.side = row.side or "short" * are_short
                yield row
                continue
            symbol, cells = row.symbol, self.cells(row)
            is_symbol = symbol.upper() in self._priced or (is_ticker(symbol) and len(symbol) < 10)
            if is_symbol and symbol.upper() not in _HEADINGS:
                self.check_figures([row])
                raise self.refusal(row, self.size, "is no size. Give 0, or drop the row.")
            are_short = bool(_SHORTS.fullmatch(cells[0])) if len(cells) == 1 else are_short
            self.skipped.note_row("with no size", row.line, cells)

    def check_figures(self, rows: list[Row]) -> None:
        table = self._part(rows).first
        for name in filter(None, map(self.columns.get, (self.size, "multiplier", "capital"))):
            numbers = to_numbers(cells := table.cells[name], self.mark)
            is_bad = ~is_missing(cells) & ~numbers.is_finite().fill_null(False)
            table.refuse(is_bad, cells, "is not a number. Correct it.")
        for row in rows if self.size == "value" and "notional" in self.columns else ():
            if abs(row.notional or 0.0) > 2 * abs(row.value or 0.0):
                flag = "--positions-column value=NAME"
                raise self.refusal(row, "notional", f"is far above its value. Choose with {flag}.")
        for name in filter(None, map(self.columns.get, ("price", "value"))):
            # Left unread, it could not show that the sizes have the other mark too.
            read = {mark: to_numbers(table.cells[name], mark).is_not_null() for mark in MARKS}
            why = "has another decimal mark than the file's other figures. Use one."
            table.refuse((read["."] | read[","]) & ~read[self.mark], table.cells[name], why)
            signs = table.cells[name].cast(pl.String).str.extract(r"([A-Z]{0,2}\$|[€£¥₹])")
            if signs.drop_nulls().n_unique() > 1 and "currency" not in self.columns:
                raise table.error(f"{name!r} has several currencies. Add a column that names them.")

    def date(self, rows: list[Row]) -> None:
        """A snapshot's one date may be unclear, as 2/1/2024 is, since no figure depends on it."""
        if not (rows and (name := self.columns.get("date") or self.columns.get("snapshot"))):
            return
        is_one = len({row.date for row in rows} - {""}) <= 1
        is_snapshot = is_one and "date" not in self.columns
        dated = [row for row in rows if row.date or not is_one]  # Cash often has no date.
        try:
            times = read_dates(self._part(dated or rows), name, self._hints)
        except TailgaugeError:
            if is_snapshot or (is_one and {"quantity", "value"} <= self.columns.keys()):
                return
            raise
        for row, time in zip(rows, repeat(times[0]) if is_one else times, strict=False):
            row.as_of, row.time = time, None if is_snapshot else time

    def sign(self, row: Row) -> None:
        """Reading a short as a long is the worst mistake, so any sign of one counts."""
        size, side, kind = getattr(row, self.size), row.side.lower(), row.kind.lower()
        if not size:
            return
        if "side" in self.columns and not side_of(side) and (side or row.quantity != row.value):
            raise self.refusal(row, "side", "is no side. Write long or short.")
        if side_of(side) > 0 > size:
            raise self.refusal(row, "side", "has a negative size. Correct one of them.")
        if side in ("buy", "sell", "bought", "sold", "b") and row.time is not None:
            why = "is a trade, and a date's rows must be the whole portfolio."
            raise self.refusal(row, "side", f"{why} To net them, drop the dates.")
        # A future's value, or a forward's, may be its profit or loss.
        value, price = row.value or 0.0, row.price or 0.0
        is_forward = price and (row.is_fx_forward or _FORWARD.search(kind))
        is_exposure = isclose(-value, row.units * price, rel_tol=0.03)
        is_gain = ("fut" in kind or is_forward) and not is_exposure
        is_owed = value < 0 <= price and not (side or is_gain)
        if is_owed or side_of(side) < 0 or "short" in kind.split(" / "):
            setattr(row, self.size, -abs(size))

    def _parsed(self) -> Iterator[Row]:
        named = {"date": self.columns.get("snapshot")} | self.columns
        types = [self._texts(name) for name in self.types] or [self._texts(None)]
        kinds = map(" / ".join, zip(*types, strict=True))
        columns = *map(self._numbers, _FIGURES), *(self._texts(named.get(x)) for x in _TEXTS)
        said = self.columns.get("quantity", "").lower(), self._sheet.title.lower()
        implied = next((x for words, x in _IMPLIED.items() if any(map(words.fullmatch, said))), "")
        for place, cells in enumerate(zip(*columns, kinds, self.table.lines, strict=True)):
            row = Row(*cells, place)  # type: ignore[call-arg]
            row.kind = " / ".join(filter(None, (row.kind, implied)))
            if row.notional and (not row.value or re.search(r"(?i)\bfut(ures?)?\b", row.kind)):
                row.value = row.notional
            yield row

    def _texts(self, name: str | None) -> pl.Series:
        cells = self.table.texts(name)
        may_be_ticker = cells.str.contains("^[A-Z]+$").fill_null(False)  # NA is one.
        return cells.set(is_missing(cells) & ~may_be_ticker, "")

    def _numbers(self, role: str) -> pl.Series:
        """A cell's percent sign counts, and so does a header's unit, as in `value ($000)`."""
        if (name := self.columns.get(role)) is None:
            return pl.repeat(None, len(self.table.lines), dtype=pl.Float64, eager=True)
        numbers = to_numbers(self.table.cells[name], self.mark)
        if role == self.size:
            numbers = (numbers / 100.0).zip_with(self._texts(name).str.contains("%"), numbers)
        unit = "".join(re.findall(r"\(.*\)|(?<=[ _$])\w+$", name.lower())).split("_")[-1]
        unit += f" {self.unit_in_title}" * (role in ("value", "notional", "capital"))
        return numbers * next((x for words, x in _UNITS.items() if re.search(words, unit)), 1.0)

    def _part(self, rows: list[Row]) -> Sheet:
        places = [row.place for row in rows]
        return self._sheet.with_cells(self.table.cells[places], self.table.lines[places])
