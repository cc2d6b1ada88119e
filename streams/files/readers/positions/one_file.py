"""Read one file of positions, check it, and say how it was read."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from streams.core.positions.currencies import CURRENCY_CODES, code_of, major_of, unit_of
from streams.core.positions.instruments import CASH
from streams.core.positions.positions import Positions
from streams.core.times import show_time
from streams.files.readers.positions import values
from streams.files.readers.positions.given import frame_of
from streams.files.readers.positions.kinds import check_linear_row, note_cash, note_forward
from streams.files.readers.positions.names import (
    check_namesakes,
    describe_unpriced,
    is_unpriced,
    respell,
)
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.rows import Row, RowReader
from streams.files.readers.positions.sums import without_sums
from streams.files.readers.positions.tables import find_holdings
from streams.files.readers.positions.trees import Rows, positions_of
from streams.files.readers.prices.reader import Tape
from streams.files.reading import Remarks, describe_skips, figures_skipped
from streams.files.schema.headers import listed, qualifier
from streams.files.schema.position_columns import MEASURES, PositionHints
from streams.files.table import Skip

DEFAULT_NAME = "portfolio"
_VERBS = {"multiplier": "times", "side": "signed by", "date": "dated by", "parent": "under"}
_VERBS |= {"snapshot": "as of", "currency": "priced in", "row_type": "rows by"}


class Known(NamedTuple):
    """What the reading of positions depends on."""

    base_currency: str = ""
    rates: Collection[str] | None = ()
    """The symbols that are exchange rates. None if they are not known yet."""
    tape: Tape | None = None
    now: int | None = None
    """Quantities with no date are those of this moment."""
    hints: PositionHints = PositionHints()


class PositionFile(NamedTuple):
    """How one file was read."""

    name: str
    form: list[str]
    columns: dict[str, str]
    unused: list[str]
    unit: str
    skipped: list[Skip]
    notes: list[str]
    cautions: list[str]
    rows: list[Row]

    def line(self) -> str:
        unused = [f"not used: {listed(self.unused)}"] if self.unused else []
        skipped = [describe_skips(self.skipped)] if self.skipped else []
        return f"{self.name}: {'; '.join([*self.notes, *unused, *skipped])}."


class FileReader:
    def __init__(self, given: Path | Any, known: Known, quotes: Quotes) -> None:
        self._known, self._quotes, self._is_file = known, quotes, isinstance(given, Path)
        self._remarks, self._books = Remarks(), defaultdict[str, list[Positions]](list)
        self.unpriced: dict[str, str] = {}
        self._repeats = 0
        given, hints = given if self._is_file else frame_of(given), known.hints
        tables, self.source = find_holdings(given, hints, quotes.symbols, self._remarks)
        self._sheet = tables[0].sheet
        self._readers = [RowReader(table, hints, quotes.symbols) for table in tables]
        self._size, self._columns = self._readers[0].size, self._readers[0].columns
        if any(reader.size != self._size for reader in self._readers):
            raise self._sheet.error("its tables have unlike sizes. Choose one with --header-line.")

    def add_to(self, read: Rows) -> PositionFile:
        tables = [(reader, list(self._rows_of(reader))) for reader in self._readers]
        if not (rows := [row for _, own in tables for row in own]):
            raise self._sheet.error("no row has a symbol and a size. Check the file.")
        respell(rows, self._quotes, self._remarks)
        self._check_dates(rows)
        books = defaultdict[tuple[str, int | None], list[Row]](list)
        for row in sorted(rows, key=lambda row: row.time or 0):
            books[row.portfolio, row.time].append(row)
        if self._size == "weight" and self._are_percent(list(books.values())):
            for row in rows:
                row.weight = row.weight and row.weight / 100.0
        readers = {id(row): reader for reader, own in tables for row in own}
        for (name, time), own in books.items():
            try:
                read.note(name, own)
                for row in (held := [row for row in own if row.has_size]):
                    self._identify(row, readers[id(row)])
                self._add_book(name, time, held)
            except ValueError as error:
                when = "" if time is None else f" at {show_time(time)}"
                raise self._sheet.error(f"{name}{when} cannot be used: {error}.") from None
        read.own.update((name, tuple(dated)) for name, dated in self._books.items())
        return self._account(rows)

    def _rows_of(self, reader: RowReader) -> Iterator[Row]:
        """A pivot table names a portfolio only on the first of its rows."""
        rows = without_sums(reader, self._quotes, self._remarks)
        reader.check_figures(rows)
        reader.date(rows)
        is_named, above = "portfolio" in reader.columns, ""
        for row in rows:
            reader.sign(row)
            if is_named and not row.portfolio:
                if not above or "parent" in reader.columns:
                    raise reader.refusal(row, "portfolio", "must be filled in, on every row.")
                self._remarks.caution("Rows with no portfolio, which take that above", row.label)
            default = self._sheet.stem if self._is_file else DEFAULT_NAME
            above = row.portfolio = row.portfolio or above or default
            yield row

    def _check_dates(self, rows: list[Row]) -> None:
        """Each date's rows replace the whole portfolio, which the file may not mean."""
        dates, cautions = {row.time for row in rows}, self._remarks.cautions
        if len(dates) < 2:
            return
        if len({(row.label, row.time) for row in rows}) == len({row.label for row in rows}):
            # Beside dates of purchase, they are the dates of each symbol's last price.
            if {"lot", "date"} <= self._columns.keys() - self._known.hints.columns.keys():
                self._columns["snapshot"] = self._columns.pop("date")
                for row in rows:
                    row.time = None
                return
            cautions.append(
                "No symbol is held on two dates, so each date's rows replace all the earlier ones. "
                "If those are dates of purchase or of prices, pass --positions-column date=none."
            )
        flat = dates - {row.time for row in rows if getattr(row, self._size)}
        if 2 * len(flat) > len(dates):
            cautions.append(
                f"On {len(flat):,} of its dates every size is 0, so nothing is held. If those are "
                "days with no change, drop their rows."
            )

    def _are_percent(self, books: list[list[Row]]) -> bool:
        sizes, header = self._known.hints.sizes, self._columns["weight"]
        if any(reader.has_percent_signs() for reader in self._readers):
            return False
        if sizes or not (self._is_file or "%" in header):  # A program's weights are fractions.
            return sizes == "percent"
        return values.are_percent(books, header, self._remarks)

    def _identify(self, row: Row, reader: RowReader) -> None:
        """Tell what the row holds, and refuse it if that cannot be measured."""
        quotes = self._quotes
        check_linear_row(row)
        if row.is_fx_forward and row.quantity and row.symbol not in quotes.symbols:
            note_forward(row, quotes.base, self._remarks)
        quantity = row.quantity
        note_cash(row, quotes.base, quotes.symbols if quotes.tape else None)
        if row.quantity != quantity and self._size == "quantity":
            self._convert_cash(row, reader)
        row.symbol, row.multiplier = row.label, row.multiplier if self._size == "quantity" else None
        for role in ("symbol", "currency"):
            if role in reader.columns and not getattr(row, role) and not row.is_cash:
                raise reader.refusal(row, role, "must be filled in, on every row.")
        if getattr(row, self._size) is None:
            raise reader.refusal(row, self._size, "is no size. Give 0, or drop the row.")
        if "currency" not in self._known.hints.columns:
            stated = qualifier(reader.columns.get("price", ""))
            stated = "GBp" if stated in ("p", "pence") else code_of(stated)
            is_foreign = major_of(stated) in CURRENCY_CODES and quotes.base not in ("", stated)
            row.currency = row.currency or quotes.currency_of(row.symbol) or stated * is_foreign

    def _convert_cash(self, row: Row, reader: RowReader) -> None:
        """Its amount was taken from its value, whose header may name another currency."""
        base, stated = self._quotes.base, qualifier(reader.columns.get("value", "")).upper()
        stated = base if stated == "BASE" else stated
        if row.value and stated in CURRENCY_CODES and row.currency not in ("", stated):
            rates = self._quotes.rates(row.currency, row.as_of)
            if stated != base or len(rates) < 3:
                why = f"is in {stated}. Give this cash its quantity in {row.currency}."
                raise reader.refusal(row, "value", why)
            row.quantity = row.value / rates[2]

    def _add_book(self, name: str, time: int | None, rows: list[Row]) -> None:
        quotes, remarks, known = self._quotes, self._remarks, self._known
        check_namesakes(rows)
        currencies = {major_of(row.currency) for row in rows} | {quotes.base}
        if self._size == "quantity":
            for row in (row for row in rows if not row.is_cash):
                values.reconcile(row, quotes, remarks, is_mixed=len(currencies - {""}) > 1)
            values.check_markets(rows, remarks)
            if any(row.price or row.value or row.weight for row in rows):
                values.compare_with_tape(rows, quotes, remarks)
        if self._size == "value":
            self._check_currency_of_values(rows)
        for row in (x for x in rows if x.quantity and x.price == x.value == 0):
            if is_unpriced(row, quotes):
                row.quantity = 0.0
                remarks.caution("Rows worth 0 that the tape lacks, which are left out", row.symbol)
        rows = [x for x in rows if getattr(x, self._size) or not is_unpriced(x, quotes)] or rows
        if any(is_unpriced(row, quotes) for row in rows):
            words = describe_unpriced(name, rows, quotes)
            if known.hints.skip_unpriced:
                remarks.caution("These are left out, and so is their risk", words.rstrip("."))
                rows = [row for row in rows if not is_unpriced(row, quotes)]
            else:
                self.unpriced[name] = words
        for row in rows if self._size == "quantity" and quotes.tape else ():
            splits = quotes.tape.splits_since(row.symbol, row.as_of) if quotes.tape else 1.0
            if splits != 1.0 and row.quantity:
                row.quantity *= splits
                remarks.note("quantities times later splits", f"{row.symbol} {splits:.4g}")
        if rows:
            self._repeats += len(rows) - len({row.symbol for row in rows})
            self._books[name].append(positions_of(name, rows, self._size, known.now))

    def _check_currency_of_values(self, rows: list[Row]) -> None:
        base, stated = self._quotes.base, qualifier(self._columns["value"]).upper()
        if base and stated in CURRENCY_CODES and stated != base:
            raise ValueError(f"its values are in {stated}: convert them to {base}, the base")
        codes = ({row.currency for row in rows} | {base}) - {""}
        is_plain = len(codes) <= 1 and all(code == major_of(code) for code in codes)
        if not (is_plain or stated == "BASE" or (base and stated == base)):
            raise ValueError(
                "there is no telling which currency its values are in: give quantities, or name "
                "the base currency in the header, as in 'value (USD)'"
            )

    def _account(self, rows: list[Row]) -> PositionFile:
        sheet, first, columns = self._sheet, self._readers[0], self._columns
        dated = [positions for each in self._books.values() for positions in each]
        held = {symbol: x.instrument(symbol) for x in dated for symbol in x.sizes}
        accounts = sorted({row.account for row in rows} - {""})
        accounts_are_held = columns.get("account") == columns["symbol"]
        kinds = {
            "cash": [symbol for symbol in held if symbol.startswith(CASH)],
            "futures": [symbol for symbol, x in held.items() if x.is_future],
            "in hundredths of their currency": [s for s in held if unit_of(held[s].currency) != 1],
            "with a proxy": [symbol for symbol, x in held.items() if x.proxy],
            "accounts added up": accounts if len(accounts) > 1 and not accounts_are_held else [],
        }
        how = "".join(f", {verb} {columns[x]!r}" for x, verb in _VERBS.items() if x in columns)
        series = len(held) - len(kinds["cash"])
        notes = [
            f"the positions of {listed(list(self._books))} in {series:,} series",
            f"{MEASURES[self._size]} from {columns[self._size]!r}{how}",
            *(f"{kind}: {listed(symbols)}" for kind, symbols in kinds.items() if symbols),
            *[f"rows added to others of their symbol: {self._repeats:,}"] * (self._repeats > 0),
            *[f"values in {first.unit_in_title}, as its title says"] * bool(first.unit_in_title),
            *["decimal commas"] * (first.mark == ","),
            *self._remarks.all_notes(),
        ]
        skips, unit = [x for each in self._readers for x in each.skipped.values()], first.table.unit
        lost = figures_skipped((x for x in skips if x.reason != "above the table"), unit)
        unused = [name for name in sheet.names if name not in (*columns.values(), *first.types)]
        said = notes, [*self._remarks.all_cautions(), *lost]
        return PositionFile(sheet.name, sheet.form, columns, unused, unit, skips, *said, rows)
