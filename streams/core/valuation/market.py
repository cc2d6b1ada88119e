"""Positions on some bars: what they are worth at each close, and what any move in prices gains.

A position in a foreign currency, worth V, gains V r (1 + x) + V x when its price returns r and its
currency x. The first term is the position's risk, and the second the currency's. A future has only
the first, and cash only the second.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Flags, Floats, Ints
from streams.core.portfolio.legs import Leg, align
from streams.core.valuation.layout import Layout, padded

Legs = Mapping[str, Leg]


class Valuation(NamedTuple):
    """By position and close."""

    value: Floats
    """By close, what the fractions are of: the capital, else the gross exposure. It may be NaN."""
    weights: Floats
    in_currency: Floats
    """The weight that moves with the position's currency."""
    prices: Floats
    quantities: Floats
    """NaN where the position is a weight."""
    split_factors: Floats
    """By which splits have multiplied the quantity that was given."""


class Moves(NamedTuple):
    """Returns, by bar. They are NaN before the first price."""

    positions: Floats
    """Of each position's price, in the portfolio's currency."""
    currencies: Floats


class Market:
    def __init__(self, layout: Layout, legs: Legs, bars: Ints) -> None:
        self.layout, self.bars = layout, bars
        self.legs = [legs[symbol] for symbol in layout.symbols]
        self.aligned = align(self.legs, bars)

    @cached_property
    def moves(self) -> Moves:
        """Of each bar but the first."""
        return self.moves_over(1)

    def moves_over(self, bars: int) -> Moves:
        """From each close to the one that is this many later."""
        basis, returns = self.aligned.basis, self.aligned.returns_over(bars)
        return self.moves_of(
            returns, basis[:, bars:] / basis[:, :-bars] if self.layout.rates else returns
        )

    @cached_property
    def returns(self) -> Floats:
        """By risk, which is a position or a currency, and bar."""
        return np.concatenate(self.moves) if self.layout.rates else self.moves.positions

    def moves_of(self, returns: Floats, rates: Floats) -> Moves:
        """Both are by symbol and bar. `rates` has a rate's ratio to its close before."""
        layout = self.layout
        currencies = _crossed(layout, rates) - 1.0
        if layout.is_plain:
            return Moves(returns, currencies)
        own = padded(returns, 0.0)[layout.own]
        for i in np.flatnonzero(layout.proxy >= 0).tolist():
            own[i] = np.where(np.isnan(own[i]), returns[layout.proxy[i]], own[i])
        for k, currency in enumerate(np.nan_to_num(currencies)):
            own[layout.currency == k] *= 1.0 + currency
        return Moves(own, currencies)

    def gains(self, held: Valuation, moves: Moves) -> Floats:
        """By position and bar, as fractions. A position's gain includes its currency's move."""
        gains: Floats = np.nan_to_num(held.weights * moves.positions)
        if self.layout.rates:
            currencies = padded(moves.currencies, 0.0)[self.layout.currency]
            gains += np.nan_to_num(held.in_currency * currencies)
        return gains

    def by_risk(self, held: Valuation) -> Floats:
        """The weights, by close and risk."""
        foreign = range(len(self.layout.rates))
        currencies = [total(held.in_currency[self.layout.currency == k]) for k in foreign]
        return np.ascontiguousarray(np.vstack((held.weights, *currencies)).T)

    def valued(self, closes: slice, only: Flags | None = None) -> Valuation:
        """A quantity with no price counts as nothing. If none has one, there are no weights.

        With `only`, the weights are of just those lots, though still over the whole's value.
        """
        layout, lots, positions = self.layout, self.layout.lots, self.layout.positions
        own, references = layout.own, self.aligned.reference[:, closes]
        prices = padded(self.aligned.price[:, closes], 1.0)[own]
        reference, count = padded(references, 1.0)[own], references.shape[1]
        for i, markup in layout.markups.items():
            factors = markup.at(self.aligned.time[own[i], closes])
            prices[i], reference[i] = prices[i] * factors, reference[i] * factors
        rates = padded(_crossed(layout, references), 1.0)
        units = reference * rates[layout.currency] * layout.unit[:, None]
        sizes = lots.size[:, None] * self._split_factors(closes, count)
        by_lot = np.where(lots.is_quantity[:, None], units[lots.position], 1.0) * sizes
        exposures = layout.by_position(by_lot := np.nan_to_num(by_lot))
        value = np.full(count, positions.capital or np.nan)
        if not (positions.capital or positions.are_weights):
            value = total(np.abs(exposures))
        if only is not None:
            exposures = layout.by_position(by_lot := by_lot * only[:, None])
        whole = 1.0 if positions.are_weights else np.where(value > 0, value, 1.0)
        weights, paid = (
            exposures / whole,
            layout.by_position(by_lot * lots.is_paid[:, None]) / whole,
        )
        known = self.aligned.price if lots.is_quantity.all() else self.aligned.worth
        weights[:, np.isnan(known[layout.is_traded, closes]).all(axis=0)] = np.nan
        in_currency = paid * np.nan_to_num(prices / reference, nan=1.0)
        quantities = layout.by_position(np.where(lots.is_quantity[:, None], sizes, np.nan))
        given = layout.by_position(lots.size[:, None])
        factors = np.nan_to_num(quantities / np.where(given != 0.0, given, np.nan), nan=1.0)
        return Valuation(value, weights, in_currency, prices, quantities, factors)

    def _split_factors(self, closes: slice, count: int) -> Floats:
        """By lot and close: the shares then, for each of those that were given."""
        layout, lots = self.layout, self.layout.lots
        factors = np.ones((len(lots.size), count))
        for i, leg in enumerate(self.legs):
            if leg.splits:
                then = leg.split_factors(self.aligned.time[i, closes])
                for lot in np.flatnonzero((layout.own[lots.position] == i) & lots.is_quantity):
                    factors[lot] = then / leg.counted_factor(*layout.counted[lots.part[lot]])
        return factors


def total(rows: Floats) -> Floats:
    """A running sum has one order, whatever the number of columns."""
    sums: Floats = rows.cumsum(axis=0)[-1] + 0.0
    return sums


def _crossed(layout: Layout, rates: Floats) -> Floats:
    """By foreign currency and bar, the product of its `rates`, which are by symbol."""
    products = np.ones((len(layout.rates), rates.shape[1]))
    for product, steps in zip(products, layout.rates, strict=True):
        for i, power in steps:
            product *= rates[i] ** power
    return products
