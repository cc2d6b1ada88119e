"""A portfolio's forecast in money and by position, as the messages give it."""

from typing import NamedTuple

import numpy as np

from forecasters.portfolio import AUTO, LABELS, Simulated
from forecasters.protocol import Flags, Floats
from streams.core.config import Config
from streams.core.forecasting.horizons import horizon_forecasts
from streams.core.messages import Holding, Holdings, HorizonForecast, PortfolioForecast, or_none
from streams.core.positions.positions import Positions
from streams.core.stress.scenarios import Stressed, StressResult


class Figures(NamedTuple):
    """After one bar, for the next. The arrays are by position, unless they say otherwise."""

    positions: Positions
    value: float
    prices: Floats
    quantities: Floats
    split_factors: Floats
    stale: Flags
    history: Floats
    """How many of the window's returns each has."""
    suspect: Flags
    risk_weights: Floats
    """By risk: those of the positions, and then of the foreign currencies."""
    losses: Floats
    """By model, VaR or ES, and level."""
    marginals: Floats
    """By model, level and risk: the part of ES that a weight of one stands for."""
    factors: Floats
    """By model and horizon: what turns a figure for one bar into that for several."""
    is_flat: bool = False
    """No position has moved in the whole window, so there is no forecast."""
    stress: tuple[Stressed, ...] = ()

    @classmethod
    def unknown(cls, positions: Positions, config: Config) -> "Figures":
        sizes, risks = np.array(list(positions.sizes.values())), len(positions.risks)
        nothing, stale = np.full(len(sizes), np.nan), np.ones(len(sizes), np.bool_)
        held = nothing, nothing if positions.are_weights else sizes, np.ones(len(sizes))
        marks = stale, np.zeros(len(sizes)), ~stale
        simulated = Simulated.unknown(len(config.levels), risks, len(config.horizons))
        forecast = np.full(risks, np.nan), *simulated
        return cls(positions, positions.capital or np.nan, *held, *marks, *forecast)

    @property
    def weights(self) -> Floats:
        return self.risk_weights[: len(self.prices)]

    @property
    def contributions(self) -> Floats:
        """By model, level and risk. They sum to ES."""
        return self.marginals * self.risk_weights + 0.0

    @property
    def var_over_es(self) -> Floats:
        """By model and level. It turns a part of ES into the same share of VaR."""
        var, es = self.losses.swapaxes(0, 1)
        ratios: Floats = var / np.where(es == 0.0, 1.0, es)
        return ratios

    @property
    def by_column(self) -> Floats:
        """By VaR or ES, and column."""
        return self.losses.swapaxes(0, 1).reshape(2, -1)

    @property
    def is_suspect(self) -> bool:
        return bool(self.suspect.any())

    def holdings(self) -> Holdings:
        held, value = self.positions, self.value
        columns = self.quantities, self.prices, self.weights, self.history, self.split_factors
        rows = zip(
            held.sizes, *(x.tolist() for x in (*columns, self.stale, self.suspect)), strict=True
        )
        positions = [
            Holding(
                symbol,
                or_none(quantity),
                or_none(price),
                or_none(weight),
                or_none(weight * value),
                stale,
                int(history),
                suspect,
                kind.currency or None,
                None if kind.multiplier == 1.0 else or_none(quantity / kind.multiplier),
                kind.proxy or None,
                None if factor == 1.0 else factor,
            )
            for symbol, quantity, price, weight, history, factor, stale, suspect in rows
            for kind in [held.instrument(symbol)]
        ]
        is_capital, currency = held.capital or held.are_weights, held.currency or None
        return Holdings(or_none(value), "capital" if is_capital else "gross", positions, currency)

    def forecasts(self, levels: tuple[float, ...]) -> list[PortfolioForecast]:
        parts, ratios = self.contributions, self.var_over_es
        return [
            PortfolioForecast(
                label,
                level,
                var,
                es,
                or_none(var * self.value),
                or_none(es * self.value),
                self._by_risk(parts[i, j]),
                self._by_risk(parts[i, j] * ratios[i, j]) if label == AUTO else None,
            )
            for i, label in enumerate(LABELS)
            for j, (level, (var, es)) in enumerate(
                zip(levels, self.losses[i].T.tolist(), strict=True)
            )
            if not np.isnan(var)
        ]

    def horizons(self, config: Config) -> list[HorizonForecast]:
        return horizon_forecasts(config, self.by_column, self.factors, self.value)

    def stress_results(self) -> list[StressResult]:
        return [each.result(self.value) for each in self.stress]

    def _by_risk(self, parts: Floats) -> dict[str, float]:
        return dict(zip(self.positions.risks, parts.tolist(), strict=True))
