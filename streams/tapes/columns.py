"""Which columns of a tape hold the prices and the symbols."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from forecasters.protocol import Floats
from streams.tapes.cells.kinds import Kind
from streams.tapes.cells.numbers import evident_mark, to_numbers
from streams.tapes.cells.times import TimeSpelling, read_times
from streams.tapes.files.table import Head, Sheet, Table, is_unnamed
from streams.tapes.headers import Role, listed, role_of, split_header, with_role
from streams.tapes.hints import DECIMALS, Hints
from streams.tapes.shapes import find_bar, find_quote, parts_series, price_like

SAMPLE_ROWS = 20_000
PRICE_ROLES: tuple[Role, ...] = ("adjusted", "close", "price")
_ALSO_TICKERS = (
    *("LOW", "OPEN", "HIGH", "MID", "LAST", "BID", "ASK"),
    *("NAV", "VOL", "RET", "PX", "NET"),
)
_NOT_SYMBOLS = r"(?i)^(true|false|buy|sell|bid|ask|b|s|a|y|n|t|f)$"


class Quote(NamedTuple):
    """The prices of one series, or of all those in a long tape."""

    names: tuple[str, ...]
    """One column, or a bid and an ask."""
    symbol: str | None = None


class Layout(NamedTuple):
    quotes: list[Quote]
    symbol: str | None = None
    span: tuple[str, str] | None = None
    """The low and the high, where the price is a close that must lie between them."""
    is_bars: bool = False

    @property
    def prices(self) -> list[str]:
        return [name for quote in self.quotes for name in quote.names]

    def describe(self, what: str) -> str:
        prices = " and ".join(map(repr, self.quotes[0].names))
        prices = f"the mid of {prices}" if len(self.quotes[0].names) == 2 else prices
        prices = f"a column for each symbol, like {prices}" if len(self.quotes) > 1 else prices
        return (f"symbols from {self.symbol!r}, " if self.symbol else "") + f"{what} from {prices}"


def choose_layout(sheet: Sheet, kinds: dict[str, Kind], time: TimeSpelling, hints: Hints) -> Layout:
    return _Chooser(sheet, kinds, time, hints).layout()


def find_symbol(sheet: Sheet, kinds: dict[str, Kind]) -> str | None:
    """The column that is headed as one. Over numbers, `s` is a size or a standard deviation."""
    names = [name for name in with_role(sheet.names, "symbol") if sheet.first.cells[name].count()]
    return next((name for name in names if len(name) > 1 or kinds[name] == "text"), None)


class _Chooser:
    def __init__(
        self, sheet: Sheet, kinds: dict[str, Kind], time: TimeSpelling, hints: Hints
    ) -> None:
        self._sheet, self._kinds, self._time, self._hints = sheet, kinds, time, hints
        self._symbol = self._named_symbol()
        taken = (*time.names, self._symbol)
        self._heads = [h for h in sheet.heads if h.name not in taken and not self._is_index(h)]
        # A column that begins with nothing may be a stock that was listed later.
        self._figures = [h.name for h in self._heads if kinds[h.name] in ("number", "empty")]

    def layout(self) -> Layout:
        hints = self._hints
        if hints.wide:
            names = self._sheet.columns(hints.price_column) if hints.price_column else self._figures
            return self._wide(names)
        layout = self._given() or self._by_ticker() or self._by_header() or self._by_content()
        if len(layout.quotes) > 1:
            return layout
        symbol = self._symbol or self._unnamed_symbol(layout.prices[0])
        quotes = [layout.quotes[0]._replace(symbol=None)] if symbol else layout.quotes
        return layout._replace(symbol=symbol, quotes=quotes)

    def _named_symbol(self) -> str | None:
        if self._hints.symbol_column is not None or self._hints.wide:
            given = self._hints.symbol_column
            return self._sheet.column(given) if given and given != "none" else None
        return find_symbol(self._sheet, self._kinds)

    def _is_index(self, head: Head) -> bool:
        """The row numbers that pandas and R write, or a column that has nothing at all."""
        cells = self._sheet.first.cells[head.name]
        if not self._sheet.is_headed or not (is_unnamed(head.name) or head.name == "index"):
            return False
        steps = cells.cast(pl.String, strict=False).cast(pl.Int64, strict=False)
        return not cells.count() or (head == self._sheet.heads[0] and not steps.null_count())

    def _given(self) -> Layout | None:
        if not self._hints.price_column:
            return None
        names = self._sheet.columns(self._hints.price_column)
        if len(names) > 2:
            raise self._sheet.error(
                "--price-column takes a price, or a bid and an ask. Add --wide."
            )
        ticker = self._sheet.heads[self._sheet.names.index(names[0])].ticker
        return Layout([Quote(tuple(names), ticker)], is_bars=_is_close(names[0]))

    def _by_ticker(self) -> Layout | None:
        """Several fields for each of several tickers, in two rows of headers or in one."""
        heads = [head for head in self._heads if head.ticker]
        if not heads and not self._symbol and not self._price_of(self._figures):
            pairs = {name: None if role_of(name) else split_header(name) for name in self._figures}
            heads = [Head(name, *pair) for name, pair in pairs.items() if pair]
            heads = heads if 2 * len(heads) > len(pairs) else []
        by_ticker: dict[str, dict[str, str]] = {}
        for head in heads:
            by_ticker.setdefault(head.ticker or "", {})[head.field] = head.name
        quotes = [
            Quote(tuple(own[field] for field in fields), ticker)
            for ticker, own in by_ticker.items()
            if (fields := self._price_of(list(own), own) or self._last_resort(list(own), own))
        ]
        if heads and not quotes and all(len(own) == 1 for own in by_ticker.values()):
            return None
        if len(quotes) < len(by_ticker) and any(head.ticker for head in self._heads):
            raise self._no_price()
        return Layout(quotes, is_bars=True) if quotes else None

    def _price_of(self, fields: Sequence[str], names: dict[str, str] | None = None) -> list[str]:
        """The best of these headers that has figures under it: a price, or a bid and an ask."""
        ranked = [field for role in PRICE_ROLES for field in with_role(fields, role)]
        filled = [f for f in ranked if self._kinds[names[f] if names else f] != "empty"]
        quote = with_role(fields, "bid")[:1] + with_role(fields, "ask")[:1]
        return filled[:1] or (quote if len(quote) == 2 else ranked[:1])

    def _last_resort(self, fields: Sequence[str], names: dict[str, str] | None = None) -> list[str]:
        return [field for role in ("value", "return") for field in with_role(fields, role)][:1]

    def _by_header(self) -> Layout | None:
        names = [head.name for head in self._heads if self._kinds[head.name] != "moment"]
        known = [name for name in self._figures if role_of(name)]
        if not self._symbol and _are_tickers(known, self._figures):
            return self._wide(self._figures)
        if not (chosen := self._price_of(names) or self._last_resort(self._figures)):
            return None
        field = self._sheet.heads[self._sheet.names.index(chosen[0])].field
        if (count := Counter(head.field for head in self._heads)[field]) > 1:
            raise self._sheet.error(
                f"{count} columns are headed {field!r}. Pass the number of one as --price-column."
            )
        span = with_role(self._figures, "low")[:1] + with_role(self._figures, "high")[:1]
        is_within = len(span) == 2 and len(chosen) == 1 and role_of(chosen[0]) in ("close", "price")
        is_bars = len(span) == 2 or _is_close(chosen[0])
        return Layout(
            [Quote(tuple(chosen))], None, (span[0], span[1]) if is_within else None, is_bars
        )

    def _by_content(self) -> Layout:
        is_headed = self._sheet.is_headed
        filled = [name for name in self._figures if self._kinds[name] == "number"]
        unknown = [name for name in self._figures if not role_of(name)]
        columns = {name: self._values(name) for name in filled[:40]}
        if bar := find_bar(columns, needs_proof=is_headed):
            return Layout([Quote(bar[2:])], None, bar[:2], is_bars=True)
        is_wide = is_headed and not self._symbol and len(unknown) == len(self._figures)
        if (
            is_wide
            and unknown
            and not any(map(self._is_long, unknown[:1] if len(unknown) < 9 else []))
        ):
            return self._wide(unknown)
        candidates = [name for name in unknown if name in columns]
        if len(candidates) > 1:
            candidates = price_like({name: columns[name] for name in candidates})
        quote = None if is_headed else find_quote(columns, candidates)
        if not quote and len(candidates) != 1:
            raise self._no_price()
        return Layout([Quote(tuple(quote or candidates))])

    def _is_long(self, price: str) -> bool:
        return self._unnamed_symbol(price) is not None

    def _wide(self, names: Sequence[str]) -> Layout:
        heads = {head.name: head for head in self._sheet.heads}
        for name in names:
            if is_unnamed(name) and self._sheet.is_headed:
                raise self._sheet.error(f"{name} has no header. Name its symbol.")
            if name.endswith(")") and not heads[name].ticker and heads[name].field != name:
                raise self._sheet.error(f"2 columns are headed {heads[name].field!r}. Rename one.")
        if not names:
            raise self._no_price()
        return Layout([Quote((name,), heads[name].ticker or name) for name in names])

    def _unnamed_symbol(self, price: str) -> str | None:
        """A column that is headed as a name, or that parts the prices into series."""
        if self._hints.symbol_column is not None:
            return None
        labels = with_role([head.name for head in self._heads], "label")
        texts = [head.name for head in self._heads if self._kinds[head.name] == "text"]
        for name in dict.fromkeys([*labels, *texts]):
            words = self._sample.cells[name].cast(pl.String, strict=False)
            if name == price or words.null_count():
                continue
            distinct = words.n_unique()
            # A market is as often an exchange, and an id a trade's.
            is_named = name in labels and name.lower() not in ("id", "market")
            leads = not self._sheet.is_headed and self._is_before(name, price) and distinct == 1
            is_name = (is_named and 2 * distinct <= max(len(words), 2)) or (
                leads and not words.str.contains(_NOT_SYMBOLS).all()
            )
            if (is_name and name in texts) or parts_series(words, self._values(price)):
                return name
        return None

    def _is_before(self, name: str, other: str) -> bool:
        return self._sheet.names.index(name) < self._sheet.names.index(other)

    @cached_property
    def _sample(self) -> Table:
        """The earliest rows of the first chunk, in time order."""
        table = self._sheet.first
        times = read_times(table, self._time).early.to_numpy()
        rows = np.argsort(times, kind="stable")[:SAMPLE_ROWS]
        return Table(table.label, table.unit, table.cells[rows], table.lines[rows])

    def _values(self, name: str) -> Floats:
        cells = self._sample.cells[name]
        mark = DECIMALS.get(self._hints.decimal or "") or evident_mark([cells]) or "."
        return to_numbers(cells, mark).to_numpy()

    def _no_price(self) -> Exception:
        return self._sheet.error(
            f"none of {listed(self._sheet.names)} is plainly the price. Pass --price-column, or "
            "--wide if each is a symbol."
        )


def _is_close(name: str) -> bool:
    return role_of(name) in ("adjusted", "close")


def _are_tickers(known: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the few headers that are words we know, such as LOW, stand among tickers."""
    is_ticker = [bool(re.fullmatch(r"[A-Z0-9^=._/-]{1,15}", name)) for name in names]
    are_short = all(name in _ALSO_TICKERS or len(name) <= 4 for name in known)
    # A price's header is believed unless tickers outnumber such words. Two bar parts make a bar.
    roles = Counter(map(role_of, known))
    is_telling = {*PRICE_ROLES, "bid", "return"} & set(roles) or roles["low"] + roles["high"] > 1
    is_among = len(names) > (2 * len(known) if is_telling else len(known))
    return bool(known) and are_short and all(is_ticker) and is_among
