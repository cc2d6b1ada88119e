"""A portfolio as it stands after its last close, and what is worked out from that when asked."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.portfolio import LABELS, Scenarios
from forecasters.protocol import Floats, Ints
from streams.core.config import Config
from streams.core.messages import or_none
from streams.core.positions.tree import child_of
from streams.core.valuation.figures import Figures
from streams.core.valuation.layout import Layout
from streams.core.valuation.market import Legs, Market, Valuation

LAST = slice(-1, None)


class ChildRisk(msgspec.Struct, frozen=True):
    """In money."""

    child: str
    model: str
    level: float
    var_money: float
    es_money: float
    """These two are the child's alone."""
    var_contribution_money: float
    es_contribution_money: float
    """These are its parts of the parent's."""


class Diversification(msgspec.Struct, frozen=True):
    """By how much the sum of the children's figures is above the parent's."""

    model: str
    level: float
    var_money: float
    es_money: float


class AtClose(NamedTuple):
    market: Market
    held: Valuation
    price: Floats
    reference: Floats
    """These two are by symbol, for one share from before every split."""


@dataclass(frozen=True, eq=False)
class Standing:
    """Nothing that it holds ever changes, so any thread may read it."""

    name: str
    config: Config
    figures: Figures
    layout: Layout
    legs: Legs
    bars: Ints
    scales: Floats
    outlook: Floats
    """By horizon, the factor for the time of day."""

    @cached_property
    def at_close(self) -> AtClose:
        market = Market(self.layout, self.legs, self.bars[LAST])
        aligned, factors = market.aligned, np.ones(len(market.legs))
        for i, leg in enumerate(market.legs):
            if leg.splits:
                factors[i] = leg.split_factors(aligned.time[i]).item()
        prices = aligned.price[:, 0] * factors, aligned.reference[:, 0] * factors
        return AtClose(market, market.valued(LAST), *prices)

    @cached_property
    def scenarios(self) -> Scenarios:
        returns = Market(self.layout, self.legs, self.bars).returns
        return Scenarios(returns, self.scales, len(self.bars) - 1, self.config.portfolios.options)

    @cached_property
    def child_weights(self) -> dict[str, Floats]:
        """By child: its weight in each of the parent's risks."""
        parts, market = self.figures.positions.parts, self.at_close.market
        owners = np.array([child_of(self.name, name, part) for name, part in parts.items()])
        lots = {
            child: (owners == child)[self.layout.lots.part] for child in sorted({*owners.tolist()})
        }
        return {child: market.by_risk(market.valued(LAST, only))[0] for child, only in lots.items()}

    @cached_property
    def children(self) -> list[ChildRisk]:
        """Each child alone is forecast on the parent's bars."""
        figures, parts, rows = self.figures, self.figures.positions.parts, list[ChildRisk]()
        if not parts or np.isnan(figures.losses).all():
            return rows
        levels, money = self.config.levels, figures.value or 1.0
        for child, weights in self.child_weights.items():
            alone = self.scenarios.forecast(weights, levels).losses * money
            es = (figures.marginals * weights).sum(axis=2) * money + 0.0
            every = np.stack((alone[:, 0], alone[:, 1], es * figures.var_over_es, es), axis=2)
            rows += (
                ChildRisk(child, label, level, *every[i, j].tolist())
                for i, label in enumerate(LABELS)
                for j, level in enumerate(levels)
                if or_none(es[i, j]) is not None
            )
        return rows

    def diversification(self) -> list[Diversification]:
        gains: dict[tuple[str, float], Floats] = {}
        for x in self.children:
            gain = np.subtract(
                (x.var_money, x.es_money), (x.var_contribution_money, x.es_contribution_money)
            )
            gains[x.model, x.level] = gains.get((x.model, x.level), 0.0) + gain
        return [Diversification(*whose, *gain.tolist()) for whose, gain in gains.items()]
