"""Choose which columns of a tape hold the prices and the symbols."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from streams.core.positions.currencies import CURRENCY_CODES
from streams.files.cells.times import TimeFormat
from streams.files.hints import Hints
from streams.files.schema.headers import (
    PRICE_ROLES,
    TAPE_EXTRAS,
    is_ticker,
    listed,
    role_of,
    unnumbered,
    with_role,
)
from streams.files.schema.symbol_columns import find_symbol, infer_symbol
from streams.files.schema.tickers import (
    are_tickers,
    by_qualifier,
    is_also_a_name,
    split_headers,
    twins,
)
from streams.files.schema.values import (
    RowSample,
    find_bar,
    find_quote,
    find_trade,
    is_another_price,
    is_tally,
    price_like,
)
from streams.files.table import Header, Sheet, is_unnamed

JUDGED_FIGURES = 40
"""A table with more numeric columns than this is a wide tape, not the fields of one series."""


class PriceColumns(NamedTuple):
    """Says where the prices of one series are, or those of every series in a long tape."""

    names: tuple[str, ...]
    """These name one column, or a bid and an ask."""
    symbol: str | None = None


class Layout(NamedTuple):
    series: list[PriceColumns]
    symbol: str | None = None
    span: tuple[str, str] | None = None
    """These name the low and the high, if the price is a close that must lie between them."""
    is_bars: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def prices(self) -> list[str]:
        return [name for columns in self.series for name in columns.names]

    def describe(self, what: str) -> str:
        prices = " and ".join(map(repr, self.series[0].names))
        prices = f"the mid of {prices}" if len(self.series[0].names) == 2 else prices
        prices = f"a column for each symbol, like {prices}" if len(self.series) > 1 else prices
        return (f"symbols from {self.symbol!r}, " if self.symbol else "") + f"{what} from {prices}"


def choose_layout(sheet: Sheet, time: TimeFormat, hints: Hints) -> Layout:
    return _LayoutChooser(sheet, time, hints).layout()


class _LayoutChooser:
    def __init__(self, sheet: Sheet, time: TimeFormat, hints: Hints) -> None:
        self._sheet, self._hints, self._kinds = sheet, hints, sheet.kinds
        self._sample = RowSample(sheet.first, time, hints)
        self._symbol = self._named_symbol()
        taken = (*time.names, self._symbol)
        self._headers = [h for h in sheet.headers if h.name not in taken and not self._is_index(h)]
        # A column that begins with nothing may be a stock that was listed later.
        self._figures = [
            h.name for h in self._headers if self._kinds[h.name] in ("number", "empty")
        ]

    def layout(self) -> Layout:
        hints = self._hints
        tickers = [header.ticker for header in self._headers if header.ticker]
        # A ticker above several fields is one series, whose volume is no price.
        if hints.wide and (hints.price_column or len(set(tickers)) == len(tickers)):
            names = self._sheet.columns(hints.price_column) if hints.price_column else self._figures
            return self._wide(names)
        layout = self._given() or self._by_ticker() or self._by_header() or self._by_content()
        if len(layout.series) > 1:
            return self._with_rivals(layout)
        symbol = self._symbol or self._unnamed_symbol(layout.prices[0])
        series = [layout.series[0]._replace(symbol=None)] if symbol else layout.series
        return self._with_rivals(layout._replace(symbol=symbol, series=series))

    def _with_rivals(self, layout: Layout) -> Layout:
        """Add a caution that names the unused columns which may be price series too."""
        unused = [name for name in self._figures if name not in layout.prices]
        if self._hints.price_column or layout.symbol or not self._sheet.is_headed or not unused:
            return layout
        rivals = twins(layout.prices[0], unused) if len(layout.prices) == 1 else []
        is_one_thing = with_role(unused, "low") or any(header.ticker for header in self._headers)
        if not is_one_thing and len(unused) <= JUDGED_FIGURES:
            price, values = self._sample.values(layout.prices[0]), self._sample.values
            unknown = [name for name in unused if not role_of(name) and not split_headers([name])]
            unknown += [header.name for header in split_headers(unused) if _is_price(header.field)]
            rivals += [name for name in unknown if is_another_price(values(name), price)]
        if not rivals:
            return layout
        caution = (
            f"Not read, though they may be prices too: {listed(rivals)}. To choose, pass "
            "--price-column, with --wide for several."
        )
        return layout._replace(cautions=(*layout.cautions, caution))

    def _named_symbol(self) -> str | None:
        if self._hints.symbol_column is not None or self._hints.wide:
            given = self._hints.symbol_column
            return self._sheet.column(given) if given and given != "none" else None
        return find_symbol(self._sheet)

    def _is_index(self, header: Header) -> bool:
        """Detect an unnamed column that is empty, or has the row numbers of pandas or R."""
        cells = self._sheet.first.cells[header.name]
        if not self._sheet.is_headed or not (is_unnamed(header.name) or header.name == "index"):
            return False
        steps = cells.cast(pl.String, strict=False).cast(pl.Int64, strict=False)
        # In Parquet, pandas puts them last.
        is_placed = header == self._sheet.headers[0] or "Parquet" in self._sheet.form
        return not cells.count() or (is_placed and not steps.null_count())

    def _given(self) -> Layout | None:
        if not self._hints.price_column:
            return None
        names = self._sheet.columns(self._hints.price_column)
        if len(names) > 2:
            raise self._sheet.error(
                "--price-column takes a price, or a bid and an ask. Add --wide."
            )
        ticker = self._sheet.header(names[0]).ticker
        return Layout([PriceColumns(tuple(names), ticker)], is_bars=_is_close(names[0]))

    def _by_ticker(self) -> Layout | None:
        """Detect several fields for each of several tickers, in one or two rows of headers."""
        headers = [header for header in self._headers if header.ticker]
        if not headers and not self._symbol:
            headers = self._flattened()
        by_ticker: dict[str, dict[str, str]] = {}
        for header in headers:
            by_ticker.setdefault(header.ticker or "", {})[header.field] = header.name
        series = [
            PriceColumns(tuple(columns[field] for field in fields), ticker)
            for ticker, columns in by_ticker.items()
            if (fields := self._price_of(list(columns), columns) or _last_resort(list(columns)))
        ]
        if headers and not series and all(len(columns) == 1 for columns in by_ticker.values()):
            return None
        if len(series) < len(by_ticker) and any(header.ticker for header in self._headers):
            raise self._no_price()
        return Layout(series, is_bars=True) if series else None

    def _flattened(self) -> list[Header]:
        """Split the headers into field and ticker, if most of them combine the two."""
        if chosen := self._price_of(self._figures) or _last_resort(self._figures):
            if headers := by_qualifier(chosen, self._figures):
                return headers
            if self._price_of(self._figures):
                return []
        headers = split_headers(self._figures)
        unknown = [name for name in self._figures if not role_of(name)]
        # `Oil Price` beside `Copper` is only a name.
        is_plainly_wide = len(headers) < len(unknown) and all(_is_price(h.field) for h in headers)
        return headers if 2 * len(headers) > len(self._figures) and not is_plainly_wide else []

    def _price_of(self, fields: Sequence[str], names: dict[str, str] | None = None) -> list[str]:
        """Choose the best header that has values under it: a price, or a bid and an ask."""
        ranked = [field for role in PRICE_ROLES for field in with_role(fields, role)]
        quote = with_role(fields, "bid")[:1] + with_role(fields, "ask")[:1]
        # In order-book events, the price is that of an order, on either side and at any depth.
        has_orders = len(quote) == 2 and TAPE_EXTRAS.with_role(self._sheet.names, "order_event")
        if has_orders and not with_role(fields, "close"):
            return quote
        has_choice = len(ranked) > 1 or len(quote) == 2
        filled = (f for f in ranked if not has_choice or self._is_filled(names[f] if names else f))
        if best := next(filled, None):
            return [best]
        kept = [f for f in ranked if self._kinds[names[f] if names else f] != "empty"]
        return quote if len(quote) == 2 else (kept or ranked)[:1]

    def _is_filled(self, name: str) -> bool:
        """Whether most values are not zero. A feed of quotes writes zero for the last trade."""
        if self._kinds[name] == "empty":
            return False
        cells = self._sheet.first.cells[name].drop_nulls().cast(pl.String, strict=False)
        return 2 * cells.str.contains(r"^0*[.,]?0*$").sum() <= len(cells)

    def _by_header(self) -> Layout | None:
        names = [header.name for header in self._headers if self._kinds[header.name] != "moment"]
        known = [name for name in self._figures if role_of(name)]
        if not self._symbol and are_tickers(known, self._figures):
            return self._wide(self._figures)
        if not (chosen := self._price_of(names) or _last_resort(self._figures)):
            return None
        if self._is_among_names(chosen):
            return self._wide(self._figures)
        field = self._sheet.header(chosen[0]).field
        if (count := Counter(unnumbered(header.field) for header in self._headers)[field]) > 1:
            raise self._sheet.error(
                f"{count} columns are headed {field!r}. Pass the number of one as --price-column."
            )
        span = with_role(self._figures, "low")[:1] + with_role(self._figures, "high")[:1]
        is_within = len(span) == 2 and len(chosen) == 1 and role_of(chosen[0]) in ("close", "price")
        is_bars = len(span) == 2 or _is_close(chosen[0])
        return Layout(
            [PriceColumns(tuple(chosen))], None, (span[0], span[1]) if is_within else None, is_bars
        )

    def _is_among_names(self, chosen: Sequence[str]) -> bool:
        """Return whether the price's header names a series, like `Value` beside `Growth`."""
        others = [name for name in self._figures if name not in chosen]
        if self._symbol or len(chosen) > 1 or not is_also_a_name(chosen[0]):
            return False
        if not others or any(role_of(name) or is_unnamed(name) for name in others):
            return False
        columns = [self._sample.values(name) for name in others[:JUDGED_FIGURES]]
        moving = [c for c in columns if len(np.unique(c[~np.isnan(c)])) > 1 and not is_tally(c)]
        return 2 * len(moving) > len(columns) and not self._unnamed_symbol(chosen[0])

    def _by_content(self) -> Layout:
        is_headed, symbol = self._sheet.is_headed, self._symbol
        filled = [name for name in self._figures if self._kinds[name] == "number"][:JUDGED_FIGURES]
        unknown = [name for name in self._figures if not role_of(name)]
        if is_headed and unknown and not symbol:
            symbol = self._unnamed_symbol(unknown[0])
        columns = {name: self._sample.values(name, symbol) for name in filled}
        if bar := find_bar(columns, needs_proof=is_headed):
            return Layout([PriceColumns(bar[2:])], None, bar[:2], is_bars=True)
        is_few = len(self._figures) <= JUDGED_FIGURES
        tallies = [
            name for name in unknown if is_few and name in columns and is_tally(columns[name])
        ]
        is_wide = is_headed and not symbol and len(unknown) == len(self._figures)
        if is_wide and unknown and not (len(unknown) > 1 and self._are_fields(unknown)):
            return self._wide_without(unknown, tallies)
        candidates = [name for name in unknown if name in columns]
        if len(candidates) > 1:
            candidates = price_like({name: columns[name] for name in candidates})
        if not is_headed and (trade := find_trade(columns, candidates)):
            return Layout([PriceColumns((trade,))])
        quote = None if is_headed else find_quote(columns, candidates)
        if not quote and (len(candidates) != 1 or (is_headed and candidates[0] in tallies)):
            raise self._no_price()
        return Layout([PriceColumns(tuple(quote or candidates))])

    def _are_fields(self, names: Sequence[str]) -> bool:
        """Return whether a column holds one ticker throughout, so the headers are not symbols."""
        texts = [h.name for h in self._headers if self._kinds[h.name] == "text"]
        words = [self._sample.words(name).drop_nulls().unique() for name in texts]
        lone = [
            distinct[0]
            for distinct in words
            if len(distinct) == 1 and distinct[0] not in CURRENCY_CODES
        ]
        return any(len(w) > 1 and is_ticker(w) for w in lone) and not all(map(is_ticker, names))

    def _wide_without(self, names: Sequence[str], tallies: Sequence[str]) -> Layout:
        if not tallies or len(names) == 1:
            return self._wide(names)
        caution = (
            f"Not read, as they look like ids or volumes: {listed(tallies)}. If they are prices, "
            "pass --wide."
        )
        layout = self._wide([name for name in names if name not in tallies])
        return layout._replace(cautions=(caution,))

    def _wide(self, names: Sequence[str]) -> Layout:
        headers = {header.name: header for header in self._sheet.headers}
        for name in names:
            if is_unnamed(name) and self._sheet.is_headed:
                raise self._sheet.error(f"{name} has no header. Name its symbol.")
            if name.endswith(")") and not headers[name].ticker and headers[name].field != name:
                raise self._sheet.error(
                    f"2 columns are headed {headers[name].field!r}. Rename one."
                )
        if not names:
            raise self._no_price()
        if list(names) == ["0"]:  # What pandas calls a series that has no name.
            return Layout([PriceColumns(("0",))])
        return Layout([PriceColumns((name,), headers[name].ticker or name) for name in names])

    def _unnamed_symbol(self, price: str) -> str | None:
        if self._hints.symbol_column is not None:
            return None
        names = [header.name for header in self._headers]
        return infer_symbol(self._sheet, names, self._sample, price)

    def _no_price(self) -> Exception:
        return self._sheet.error(
            f"none of {listed(self._sheet.names)} is plainly the price. Pass --price-column, or "
            "--wide if each is a symbol."
        )


def _last_resort(fields: Sequence[str]) -> list[str]:
    return [field for role in ("value", "return") for field in with_role(fields, role)][:1]


def _is_close(name: str) -> bool:
    return role_of(name) in ("adjusted", "close")


def _is_price(field: str) -> bool:
    return role_of(field) in (*PRICE_ROLES, "value")
