"""A portfolio's forecast in money and by position, as the messages give it."""

from typing import NamedTuple

import numpy as np

from forecasters.portfolio import LABELS
from forecasters.protocol import Flags, Floats
from streams.core.messages import Forecast, Holding, Holdings, PortfolioForecast, or_none
from streams.core.portfolio.positions import Positions


class Figures(NamedTuple):
    """After one bar, for the next."""

    positions: Positions
    value: float
    weights: Floats
    prices: Floats
    stale: Flags
    history: Floats
    """For each position, how many of the window's returns it has."""
    suspect: Flags
    losses: Floats
    """By model, VaR or ES, and level."""
    contributions: Floats
    """By model, level and position."""
    is_flat: bool = False
    """No position has moved in the whole window, so there is no forecast."""

    @classmethod
    def unknown(cls, positions: Positions, levels: int) -> "Figures":
        nothing = np.full(len(positions.sizes), np.nan)
        losses, parts = np.full((2, 2, levels), np.nan), np.full((2, levels, len(nothing)), np.nan)
        stale, history = np.isnan(nothing), np.zeros(len(nothing))
        value = positions.capital or np.nan
        return cls(positions, value, nothing, nothing, stale, history, ~stale, losses, parts)

    @property
    def is_suspect(self) -> bool:
        return bool(self.suspect.any())

    def holdings(self) -> Holdings:
        columns = (self.weights, self.prices, self.stale, self.history, self.suspect)
        rows = zip(
            self.positions.sizes.items(), *(column.tolist() for column in columns), strict=True
        )
        positions = [
            Holding(
                symbol,
                None if self.positions.are_weights else size,
                or_none(price),
                or_none(weight),
                or_none(weight * self.value),
                stale,
                int(history),
                suspect,
            )
            for (symbol, size), weight, price, stale, history, suspect in rows
        ]
        is_capital = self.positions.capital or self.positions.are_weights
        return Holdings(or_none(self.value), "capital" if is_capital else "gross", positions)

    def forecasts(self, levels: tuple[float, ...]) -> list[Forecast]:
        return [
            PortfolioForecast(
                label,
                level,
                var,
                es,
                or_none(var * self.value),
                or_none(es * self.value),
                dict(zip(self.positions.sizes, self.contributions[i, j].tolist(), strict=True)),
            )
            for i, label in enumerate(LABELS)
            for j, (level, (var, es)) in enumerate(
                zip(levels, self.losses[i].T.tolist(), strict=True)
            )
            if not np.isnan(var)
        ]
