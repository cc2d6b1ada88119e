"""What a portfolio holds."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import msgspec
from msgspec.structs import replace

from streams.core.ingest.ticks import check_symbol
from streams.core.positions.currencies import Conversion, find_conversion, major_of
from streams.core.positions.instruments import CASH, SHARE, Instrument, check_linear

MOST_POSITIONS = 2000
MOST_LEVERAGE = 50.0
"""Weights that add up to more are surely in percent."""
LARGEST_SIZE = 1e30
CURRENCY_RISK = "FX:"
"""With a currency after it, this names that currency's contribution."""


class Positions(msgspec.Struct, frozen=True, omit_defaults=True, dict=True):
    """The whole portfolio. A short position is negative."""

    sizes: dict[str, float]
    """In the order of their symbols, so that sums do not depend on how they were listed."""
    are_weights: bool
    capital: float | None
    time: int | None
    """They count from the first close of a bar that holds this or is later. None is the next."""
    instruments: dict[str, Instrument] = {}
    """Of the positions that are not plain shares in the portfolio's currency."""
    currency: str = ""
    """That of its figures in money, if it is known."""
    rates: dict[str, Conversion] = {}
    """By foreign currency."""
    sent: int | None = None
    """When positions with no `time` came. The splits up to then are in their quantities."""
    parents: tuple[str, ...] = ()
    """Its parent, that one's parent, and so on."""
    parts: dict[str, "Positions"] = {}
    """Of a parent: the positions of each portfolio below it, and any of its own, by name."""
    capitals: dict[str, float] = {}
    """Of a parent: those that it and the parents below it have on rows with no position."""
    is_capital_implied: bool = False
    """It is the sum of the values that were given."""
    sold: dict[str, Instrument] = {}
    """What earlier positions were, in case they are bought back."""

    def instrument(self, symbol: str) -> Instrument:
        return self.instruments.get(symbol, SHARE)

    @cached_property
    def closed(self) -> set[str]:
        """The symbols that are listed with a size of zero, in a parent by each of its parts."""
        parts = self.parts.values() or [self]
        return self.sizes.keys() - {x for part in parts for x, size in part.sizes.items() if size}

    @cached_property
    def traded(self) -> set[str]:
        """The symbols whose bars are the portfolio's. A rate's are not, unless all is cash."""
        held = {symbol for symbol in self.sizes if not symbol.startswith(CASH)}
        return held | {x.proxy for x in self.instruments.values() if x.proxy} or self._rate_symbols

    @cached_property
    def symbols(self) -> set[str]:
        """All whose prices it needs."""
        return self.traded | self._rate_symbols

    @cached_property
    def exposed(self) -> set[str]:
        """The symbols whose prices move it."""
        return self.symbols - self.closed

    @cached_property
    def risks(self) -> list[str]:
        """What its contributions are by: each position, and then each foreign currency."""
        return [*self.sizes, *(CURRENCY_RISK + currency for currency in self.rates)]

    @property
    def _rate_symbols(self) -> set[str]:
        return {symbol for conversion in self.rates.values() for symbol, _ in conversion}


def make_positions(
    name: str,
    sizes: Mapping[str, float],
    *,
    are_weights: bool,
    capital: float | None,
    time: int | None,
    instruments: Mapping[str, Instrument] | None = None,
) -> Positions:
    """A ValueError says what is wrong with them."""
    if not 0 < len(sizes) <= MOST_POSITIONS:
        raise ValueError(f"a portfolio has 1 to {MOST_POSITIONS:,} positions, not {len(sizes):,}")
    special = {s: x for s, x in sorted((instruments or {}).items()) if s in sizes and x != SHARE}
    for symbol, size in sizes.items():
        check_symbol(symbol)
        check_linear(symbol)
        if not abs(size) <= LARGEST_SIZE:
            raise ValueError(f"the size of {symbol} is {size:g}, and the most is 1e30")
    for symbol, instrument in special.items():
        _check_instrument(name, symbol, instrument)
    if name in sizes:
        raise ValueError(f"{name} is both the portfolio and a position in it: rename the portfolio")
    if are_weights and (gross := sum(map(abs, sizes.values()))) > MOST_LEVERAGE:
        raise ValueError(f"its weights add up to {gross:g} times its capital: write 25% as 0.25")
    check_capital(capital)
    return Positions(dict(sorted(sizes.items())), are_weights, capital, time, special)


def check_capital(capital: float | None) -> None:
    if capital is not None and not 1.0 / LARGEST_SIZE <= capital <= LARGEST_SIZE:
        raise ValueError(f"its capital is {capital:g}, and must be above zero")


def currencies_of(positions: Positions) -> set[str]:
    return {major_of(x.currency) for x in positions.instruments.values() if x.currency}


def only_currency(currencies: set[str]) -> str:
    """With no base currency, figures are in that of the positions."""
    if len(currencies) > 1:
        listed = " and ".join(sorted(currencies))
        raise ValueError(
            f"it holds {listed}: name the currency of its figures with --base-currency"
        )
    return next(iter(currencies), "")


def converted(positions: Positions, base: str, symbols: Iterable[str]) -> Positions:
    """Give them a currency, and a rate from among these `symbols` for each of the others."""
    base, symbols = base or only_currency(currencies_of(positions)), list(symbols)
    foreign = sorted(currencies_of(positions) - {base})
    rates = {currency: find_conversion(currency, base, symbols) for currency in foreign}
    if clash := [x for x in rates if CURRENCY_RISK + x in positions.sizes]:
        raise ValueError(f"{CURRENCY_RISK}{clash[0]} names a currency's risk: rename the position")
    return replace(positions, currency=base, rates=rates)


def check_has_risk(positions: Positions) -> None:
    if not positions.symbols:
        raise ValueError("it has only cash in its own currency, and so no risk: add a position")


def _check_instrument(name: str, symbol: str, instrument: Instrument) -> None:
    if not 1.0 / LARGEST_SIZE <= abs(instrument.multiplier) <= LARGEST_SIZE:
        raise ValueError(f"the multiplier of {symbol} is {instrument.multiplier:g}: correct it")
    if not (len(instrument.currency) <= 20 and instrument.currency.isprintable()):
        raise ValueError(f"the currency of {symbol} is no code, such as USD")
    if instrument.proxy:
        check_symbol(instrument.proxy)
        if instrument.proxy in (name, symbol) or CASH in (symbol[:5], instrument.proxy[:5]):
            raise ValueError(f"{instrument.proxy} cannot be the proxy of {symbol}: name a symbol")
