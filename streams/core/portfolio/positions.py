"""What a portfolio holds, on the wire and in the settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from forecasters.portfolio import PortfolioOptions
from forecasters.protocol import Floats
from streams.core.ingest.ticks import check_symbol
from streams.core.times import parse_time

MOST_POSITIONS = 2000
MOST_LEVERAGE = 50.0
"""Weights that add up to more are surely in percent."""
LARGEST_SIZE = 1e30
EXAMPLE = '{"symbol": "BOOK", "quantities": {"AAPL": 100, "MSFT": -40}}'


class Valuation(NamedTuple):
    """By row, and then position."""

    value: Floats
    """What the fractions are of: the capital, else the gross exposure. NaN if neither is known."""
    weights: Floats


class Positions(msgspec.Struct, frozen=True):
    """The whole portfolio. A short position is negative."""

    sizes: dict[str, float]
    """In the order of their symbols, so that sums do not depend on how they were listed."""
    are_weights: bool
    capital: float | None
    time: int | None
    """They count from the first close of a bar that holds this or is later. None is the next."""

    def valued(self, prices: Floats) -> Valuation:
        """A quantity with no price counts as nothing. If none has one, there are no weights."""
        sizes, capital = np.array(list(self.sizes.values())), self.capital or np.nan
        if self.are_weights:
            return Valuation(np.full(len(prices), capital), np.tile(sizes, (len(prices), 1)))
        exposures = np.nan_to_num(prices * sizes)
        gross = np.abs(exposures).cumsum(axis=1)[:, -1]
        value = np.full(len(prices), capital) if self.capital else gross
        weights = exposures / np.where(value > 0.0, value, 1.0)[:, None]
        weights[np.isnan(prices).all(axis=1)] = np.nan
        return Valuation(value, weights)


def make_positions(
    name: str,
    sizes: Mapping[str, float],
    *,
    are_weights: bool,
    capital: float | None,
    time: int | None,
) -> Positions:
    """A ValueError says what is wrong with them."""
    if not 0 < len(sizes) <= MOST_POSITIONS:
        raise ValueError(f"a portfolio has 1 to {MOST_POSITIONS:,} positions, not {len(sizes):,}")
    for symbol, size in sizes.items():
        check_symbol(symbol)
        if not abs(size) <= LARGEST_SIZE:
            raise ValueError(f"the size of {symbol} is {size:g}, and the most is 1e30")
    if name in sizes:
        raise ValueError(f"{name} is both the portfolio and a position in it: rename the portfolio")
    if are_weights and (gross := sum(map(abs, sizes.values()))) > MOST_LEVERAGE:
        raise ValueError(f"its weights add up to {gross:g} times its capital: write 25% as 0.25")
    if capital is not None and not 1.0 / LARGEST_SIZE <= capital <= LARGEST_SIZE:
        raise ValueError(f"its capital is {capital:g}, and must be above zero")
    return Positions(dict(sorted(sizes.items())), are_weights, capital, time)


class _PositionsLine(msgspec.Struct, forbid_unknown_fields=True):
    """A misspelt `capital` would change every fraction, so no other field is allowed."""

    symbol: Annotated[str, msgspec.Meta(min_length=1)]
    weights: dict[str, float] | None = None
    quantities: dict[str, float] | None = None
    capital: float | None = None
    ts: int | float | str | None = None


def decode_positions(line: bytes) -> Positions:
    """A ValueError says what is wrong with them."""
    try:
        wire = msgspec.json.decode(line, type=_PositionsLine)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    check_symbol(wire.symbol)
    if (wire.weights is None) == (wire.quantities is None):
        raise ValueError("give either weights or quantities")
    return make_positions(
        wire.symbol,
        wire.weights or wire.quantities or {},
        are_weights=wire.quantities is None,
        capital=wire.capital,
        time=None if wire.ts is None else parse_time(wire.ts),
    )


@dataclass(frozen=True)
class Portfolios:
    """Those of the settings, each with its positions in time order, and how all are simulated."""

    books: Mapping[str, tuple[Positions, ...]] = field(default_factory=dict)
    options: PortfolioOptions = field(default_factory=lambda: PortfolioOptions(seasonal=False))
    readings: tuple[str, ...] = ()
    """How their files were read."""
    sources: tuple[tuple[str, str | None], ...] = ()
    """Each file's name and hash."""
    are_logged: bool = False
    """True while logged inputs are applied again, as those say what the files had then."""

    @cached_property
    def symbols(self) -> dict[str, set[str]]:
        """All that each ever holds."""
        return {book: {s for p in dated for s in p.sizes} for book, dated in self.books.items()}

    def holders_of(self, symbol: str) -> list[str]:
        return [book for book, held in self.symbols.items() if symbol in held]
