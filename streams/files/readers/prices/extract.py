"""Extract each symbol's prices from one table, and record how the table was read."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from streams.core.config import ReturnKind
from streams.core.ingest.ticks import check_symbol
from streams.core.positions.currencies import code_of
from streams.core.times import DAY, MINUTE
from streams.files.cells.clock_changes import RepeatedHour
from streams.files.cells.numbers import MARK_NAMES, infer_decimal_mark, read_numbers, to_numbers
from streams.files.cells.times import infer_time_format, read_times
from streams.files.formats.text import CODE_PAGES
from streams.files.hints import Hints
from streams.files.readers.prices.grouping import ColumnArrays, by_symbol, columns_of
from streams.files.readers.prices.quotes import LastQuotes
from streams.files.readers.prices.ranges import find_ranges
from streams.files.readers.prices.returns import infer_return_format
from streams.files.readers.prices.spacing import infer_spacing
from streams.files.reading import FileReading, figures_skipped
from streams.files.schema.columns import PriceColumns, choose_layout
from streams.files.schema.headers import TAPE_EXTRAS, listed, role_and_ticker, with_role
from streams.files.schema.time_columns import require_time
from streams.files.series import Prices, Spool, SpooledPrices
from streams.files.table import Sheet, Skipped, TableChunk

BAD_QUOTE = "with a bad quote"
MOST_SYMBOLS = 200_000
SPACING_ROWS = 300_000
MOST_NOTES = 5
"""More skipped rows with figures than this are likely another table."""
MOST_OUTSIDE = 0.25
"""If a larger share of closes lies outside their bar's range, the columns are refused."""


@dataclass
class SymbolRows:
    """Holds one symbol's rows from one table."""

    spooled: list[SpooledPrices] = field(default_factory=list)
    opening: int | None = None
    closing: int = 0
    hour: RepeatedHour | None = None


class PriceExtractor:
    def __init__(self, sheet: Sheet, hints: Hints, usual: ReturnKind, spool: Spool) -> None:
        self._sheet, self._hints, self._spool = sheet, hints, spool
        self._time = infer_time_format(sheet, require_time(sheet, hints), hints)
        self._layout = choose_layout(sheet, self._time, hints)
        prices = self._layout.prices
        self._mark = infer_decimal_mark(sheet, prices, hints)
        # On a day with no trade, CRSP gives the mid of the quote with a minus sign.
        is_crsp = TAPE_EXTRAS.with_role(prices, "crsp_price") and hints.values is None
        self._is_signed = bool(is_crsp and TAPE_EXTRAS.with_role(sheet.names, "crsp_id"))
        self.returns = None
        if not self._is_signed:
            self.returns = infer_return_format(sheet, prices, self._mark, hints, usual)
        self._ranges = {} if self.returns or self._is_signed else find_ranges(sheet, self._layout)
        self._last_quotes: dict[PriceColumns, LastQuotes] = defaultdict(LastQuotes)
        self._filler = self._filler_columns() if hints.skip_flat else []
        self.pieces: dict[str | None, SymbolRows] = {}
        """The key None is for a single series that the table does not name."""
        self._skipped, self._outside = Skipped(), Skipped()
        self._samples: list[np.ndarray] = []
        self._rows = self._count = self._sampled = self._signed = self._unranged = 0

    def read(self) -> FileReading:
        layout, sheet = self._layout, self._sheet
        used = [*self._time.names, *layout.prices, *([layout.symbol] if layout.symbol else [])]
        used += (name for columns in self._ranges.values() for name in columns if name)
        needed = [*dict.fromkeys(used), *self._filler]
        labels = layout.symbol if needed.count(layout.symbol or "") == 1 else None
        for table in sheet.tables(self._skipped, needed, labels):
            self._take(table)
        what = self.returns.describe() if self.returns else "prices"
        columns = f"time from {self._time.describe()}, {layout.describe(what)}"
        if ranged := next(iter(self._ranges.values()), None):
            columns += f", ranges from {ranged.high!r} and {ranged.low!r}"
            columns += f" (but for {self._unranged:,} prices)" * bool(self._unranged)
        if self._mark != "." and not sheet.first.cells[layout.prices[0]].dtype.is_numeric():
            columns += f" (decimal {MARK_NAMES[self._mark]})"
        if carried := sum(quotes.carried for quotes in self._last_quotes.values()):
            columns += f" (in {carried:,} rows with one side, the other is carried forward)"
        if not self.pieces:
            why = ", as each bid is far from its ask" if BAD_QUOTE in self._skipped else ""
            raise sheet.error(f"there are no prices ({columns}){why}. Pass --price-column.")
        newest_first = [self._put_oldest_first(piece) for piece in self.pieces.values()]
        spooled = [part for piece in self.pieces.values() for part in piece.spooled]
        return FileReading(
            name=sheet.name,
            form=sheet.form,
            columns=columns,
            time_columns=list(self._time.names),
            symbol_column=layout.symbol,
            price_columns=layout.prices,
            unused_columns=[name for name in sheet.names if name not in used],
            values=what,
            rows=self._rows,
            count=self._count,
            first=min(part.first for part in spooled),
            last=max(part.last for part in spooled),
            spacing=self._spacing(),
            is_spacing_sure=self._sampled - len(self._samples) >= 10,
            newest_first=any(newest_first),
            unit=sheet.first.unit,
            skipped=list(self._skipped.values()),
            cautions=list(self._cautions()),
        )

    def unadjusted(self) -> "PriceExtractor | None":
        """If the prices are adjusted closes, give a reader of the closes that stand beside them."""
        sheet, taken = self._sheet, self._layout.prices
        roles = {header.name: role_and_ticker(header)[0] for header in sheet.headers}
        has_both = roles[taken[0]] == "adjusted" and {"close", "price"} & {*roles.values()}
        if self._hints.wide or not has_both:
            return None
        others = replace(sheet, headers=[h for h in sheet.headers if roles[h.name] != "adjusted"])
        hints = replace(self._hints, price_column=None, time_column=",".join(self._time.names))
        return PriceExtractor(others, hints, "log", self._spool)

    def currencies(self) -> dict[str, str]:
        """Give each symbol's, if the table has a column of them."""
        symbol = self._layout.symbol
        column = TAPE_EXTRAS.assign(self._sheet, {}).get("currency")
        if not (symbol and column):
            return {}
        tables = self._sheet.tables(None, [symbol, column])
        pairs = pl.concat(
            x.cells[symbol, column].cast(pl.String).drop_nulls().unique() for x in tables
        )
        found: dict[str, str] = {}
        for name, code in pairs.unique().rows():
            if found.setdefault(name, code_of(code)) != code_of(code):
                raise self._sheet.error(f"{name} has prices in several currencies. Keep one.")
        return found

    def _take(self, table: TableChunk) -> None:
        if self._rows == 0:
            self._check_labels(table)
        self._rows += table.cells.height
        table = self._without_filler(table)
        if table.cells.is_empty():
            return
        early, late = read_times(table, self._time)
        for price_columns in self._layout.series:
            price, is_bad = self._price(table, price_columns, early)
            rows = pl.DataFrame({"time": early, "price": price})
            rows = rows if late is None else rows.with_columns(late=late)
            if ranged := self._ranges.get(price_columns):
                ranges, outside = ranged.read(table, price, self._mark)
                rows, is_ranged = rows.hstack(ranges), ranges["high"].is_finite()
                self._unranged += int((price.is_not_null() & ~is_ranged).sum())
                self._outside.note("", table.lines.filter(outside))
            if missing := price.null_count():
                self._note_missing(table, price_columns, price.is_null(), is_bad)
            if self._layout.symbol is None:
                lone = price_columns.symbol or self._hints.symbol
                self._keep(lone, columns_of(rows.drop_nulls("price") if missing else rows))
                continue
            symbols = table.cells[self._layout.symbol]
            if not isinstance(symbols.dtype, pl.Categorical):
                symbols = symbols.cast(pl.String)
            if symbols.null_count():
                raise table.refusal(symbols.is_null(), symbols, "is not a symbol. Fill it in.")
            if missing:
                symbols, rows = symbols.filter(price.is_not_null()), rows.drop_nulls("price")
            for symbol, columns in by_symbol(symbols, rows):
                self._keep(symbol, columns)

    def _note_missing(
        self, table: TableChunk, columns: PriceColumns, is_null: pl.Series, is_bad: pl.Series | None
    ) -> None:
        if is_bad is not None and is_bad.any():
            row, is_null = int(is_bad.arg_true()[0]), is_null & ~is_bad
            sides = ((name, table.cells[name][row]) for name in columns.names)
            example = ", ".join(f"{name} {side}" for name, side in sides if side is not None)
            self._skipped.note(BAD_QUOTE, table.lines.filter(is_bad), example)
        reason = "with no return, or a code for none" if self.returns else "with no price"
        self._skipped.note(reason, table.lines.filter(is_null))

    def _price(
        self, table: TableChunk, price_columns: PriceColumns, times: pl.Series
    ) -> tuple[pl.Series, pl.Series | None]:
        """Return the prices, and if they are mids, which rows have a bad quote."""
        remedy = "remove the column" if len(self._layout.series) > 1 else "pass --price-column"
        complaint = (
            f"is not a number with a decimal {MARK_NAMES[self._mark]}. Correct it, pass --decimal, "
            f"or {remedy}."
        )
        if self.returns:
            return self.returns.read(table, price_columns.names[0], self._mark, complaint), None
        price, *ask = (
            read_numbers(table, name, self._mark, complaint) for name in price_columns.names
        )
        if ask:
            symbols = table.cells[self._layout.symbol] if self._layout.symbol else None
            return self._last_quotes[price_columns].mid(times, symbols, price, ask[0])
        if self._is_signed:
            self._signed += int((price < 0).sum())
            price = price.abs()
        return price, None

    def _keep(self, symbol: str | None, rows: ColumnArrays) -> None:
        times, prices = rows["time"], rows["price"]
        if not len(times):
            return
        if "high" in rows:
            prices = np.column_stack([prices, rows["open"], rows["high"], rows["low"]])
        if (piece := self.pieces.get(symbol)) is None:
            self._check_symbol(symbol)
            piece = self.pieces[symbol] = SymbolRows(opening=int(times[0]))
            given = self._hints.newest_first
            piece.hour = RepeatedHour(newest_first=times[0] > times[-1] if given is None else given)
        if "late" in rows and piece.hour:
            times = piece.hour.resolve(times, rows["late"])
        piece.closing = int(times[-1])
        piece.spooled.append(self._spool.keep(Prices(times, prices)))
        self._count += len(times)
        if self._sampled < SPACING_ROWS:
            self._samples.append(np.sort(times[: SPACING_ROWS // 3]))
            self._sampled += len(self._samples[-1])

    def _check_symbol(self, symbol: str | None) -> None:
        if len(self.pieces) >= MOST_SYMBOLS:
            raise self._sheet.error(
                f"there are over {MOST_SYMBOLS:,} symbols. Check --symbol-column."
            )
        try:
            check_symbol("-" if symbol is None else symbol)
        except ValueError as error:
            raise self._sheet.error(f"{error}. Rename it.") from None

    def _put_oldest_first(self, piece: SymbolRows) -> bool:
        """Reverse rows that run newest first, and return whether they did.

        The order matters only among prices with the same time, of which the last is the close.
        """
        given = self._hints.newest_first
        newest_first = (piece.opening or 0) > piece.closing if given is None else given
        if newest_first:
            piece.spooled = [part.reversed() for part in reversed(piece.spooled)]
        return newest_first

    def _spacing(self) -> int | None:
        spacing = infer_spacing(self._samples)
        # Prices under a minute apart are raw ticks, unless the columns are those of bars.
        return None if spacing and spacing < MINUTE and not self._layout.is_bars else spacing

    def _check_labels(self, table: TableChunk) -> None:
        """Raise if times repeat. Several series mixed together would still give a backtest."""
        layout = self._layout
        keys = pl.DataFrame({"time": read_times(table, self._time).early})
        keys = keys.with_columns(symbol=table.cells[layout.symbol]) if layout.symbol else keys
        if self._hints.symbol_column == "none" or keys.n_unique() >= 0.75 * keys.height - 1:
            return
        is_daily = (keys["time"] % DAY == 0).all()
        if not (is_daily or layout.is_bars):
            return
        if keys.with_columns(price=table.cells[layout.prices[0]]).n_unique() == keys.n_unique():
            return  # The same rows twice.
        for column in table.cells.drop(*self._time.names, *layout.prices):
            is_label = column.n_unique() <= keys.height / 2 and not column.null_count()
            if is_label and not keys.with_columns(label=column).is_duplicated().any():
                raise table.error(
                    f"times repeat, once for each value of {column.name!r}. If that is the "
                    f"symbol, pass --symbol-column {column.name!r}."
                )
        raise table.error(
            f"many {'dates' if is_daily else 'times'} repeat with other prices, as if series were "
            "mixed or the times cut short. Pass --symbol-column or --time-column, or "
            "--symbol-column none to take the last of each."
        )

    def _filler_columns(self) -> list[str]:
        volume = with_role(self._sheet.names, "volume")[:1]
        names = self._sheet.names
        span = self._layout.span or (*with_role(names, "low")[:1], *with_role(names, "high")[:1])
        if len(span) != 2 or len(self._layout.series) > 1:
            raise self._sheet.error("--skip-flat needs a low and a high. Remove the rows instead.")
        return [*span, *volume]

    def _without_filler(self, table: TableChunk) -> TableChunk:
        if not self._filler:
            return table
        low, high, *volume = (to_numbers(table.cells[name], self._mark) for name in self._filler)
        flat = ((low == high) & (volume[0].fill_null(0) == 0 if volume else True)).fill_null(False)
        self._skipped.note("flat, with no volume", table.lines.filter(flat))
        return table.without(flat)

    def _cautions(self) -> Iterator[str]:
        yield from self._sheet.feed.cautions if self._sheet.feed else ()
        yield from self._layout.cautions
        yield from figures_skipped(self._skipped.values(), self._sheet.first.unit, MOST_NOTES + 1)
        if bad := self._skipped.get(BAD_QUOTE):
            yield (
                f"Bad quotes, whose bid is far above or far below the ask, give no price: "
                f"{bad.count:,}, from {self._sheet.first.unit} {bad.first_line:,} ({bad.example}). "
                "If another column has the price, pass --price-column."
            )
        if self._signed:
            yield (
                f"{self._signed:,} prices have a minus sign, which is taken for CRSP's mark of a "
                "quote's mid. To keep it, pass --values prices."
            )
        if outside := self._outside.get(""):
            where = f"such as at {self._sheet.first.unit} {outside.first_line}"
            close = next(iter(self._ranges.values())).close
            what = f"{close!r} lies outside its row's low and high {outside.count:,}"
            if self._layout.span and outside.count > max(MOST_OUTSIDE * self._count, 2):
                raise self._sheet.error(
                    f"{what} times, {where}, so the columns may be out of step with their headers. "
                    "If it is right, name it as --price-column."
                )
            yield f"{what} times, {where}. Those rows have no range."
        guessed = set(self._sheet.form) & set(CODE_PAGES) if not self._hints.encoding else None
        if guessed and (odd := [name for name in self.pieces if name and not name.isascii()]):
            yield f"As {guessed.pop()}, it has {listed(odd)}. If that is wrong, pass --encoding."
        empty = [s.symbol for s in self._layout.series if s.symbol and s.symbol not in self.pieces]
        if empty:
            yield f"There are no prices for {listed(empty)}."
