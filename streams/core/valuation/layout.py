"""A portfolio's positions as arrays, with each one's symbol, proxy and currency by number."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Flags, Floats, Ints
from streams.core.config import Config
from streams.core.positions.currencies import major_of, unit_of
from streams.core.positions.positions import Positions
from streams.core.positions.schedule import dated_at
from streams.core.times import AFTER_ALL


class Lots(NamedTuple):
    """A parent has a lot for each position of each portfolio below it. Others have their own."""

    position: Ints
    size: Floats
    is_quantity: Flags
    """If not, its size is its exposure, whatever the price."""
    is_paid: Flags
    part: Ints


class Counted(NamedTuple):
    """When a part's quantities were counted. The splits up to then are in them."""

    time: int
    is_dated: bool


class Layout:
    """The number -1 stands for no symbol, or for the portfolio's own currency."""

    def __init__(self, positions: Positions, config: Config) -> None:
        self.positions, self.symbols = positions, sorted(positions.symbols)
        legs = {symbol: i for i, symbol in enumerate(self.symbols)}
        foreign = {currency: i for i, currency in enumerate(positions.rates)}
        instruments = list(map(positions.instrument, positions.sizes))
        self.own = np.array([legs.get(symbol, -1) for symbol in positions.sizes])
        self.proxy = np.array([legs.get(x.proxy, -1) for x in instruments])
        self.currency = np.array([foreign.get(major_of(x.currency), -1) for x in instruments])
        self.unit = np.array([unit_of(x.currency) for x in instruments])
        self.rates = [[(legs[s], power) for s, power in x] for x in positions.rates.values()]
        self.is_traded = np.array([symbol in positions.traded for symbol in self.symbols])
        is_linked = bool(self.rates) or any(x.proxy for x in instruments)
        self.is_plain = self.symbols == list(positions.sizes) and not is_linked
        known = config.portfolios.markups
        self.markups = {i: known[x] for i, x in enumerate(positions.sizes) if x in known}
        parts = list(positions.parts.values()) or [positions]
        self.lots, self.counted = _lots(positions, parts), [_counted(x, config) for x in parts]

    def by_position(self, by_lot: Floats) -> Floats:
        if not self.positions.parts:
            return by_lot
        np.add.at(sums := np.zeros((len(self.own), by_lot.shape[1])), self.lots.position, by_lot)
        return sums


def padded(rows: NDArray[Any], fill: float) -> NDArray[Any]:
    """With a last row, for the number -1 to find."""
    return np.concatenate((rows, np.full((1, rows.shape[1]), fill, rows.dtype)))


def _lots(positions: Positions, parts: list[Positions]) -> Lots:
    places = {symbol: i for i, symbol in enumerate(positions.sizes)}
    is_in_money = not positions.are_weights
    rows = [
        (
            places[symbol],
            size * worth,
            not part.are_weights,
            not part.instrument(symbol).is_future,
            k,
        )
        for k, part in enumerate(parts)
        for worth in [part.capital or 1.0 if part.are_weights and is_in_money else 1.0]
        for symbol, size in part.sizes.items()
    ]
    return Lots._make(map(np.array, zip(*rows, strict=True)))


def _counted(part: Positions, config: Config) -> Counted:
    if part.time is not None:
        return Counted(dated_at(part, config), is_dated=True)
    return Counted(AFTER_ALL if part.sent is None else part.sent, is_dated=False)
