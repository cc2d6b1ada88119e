"""Historical simulation on today's positions (Bagheri et al., equation 8), plain and filtered.

Each past bar is a scenario, whose return is the sum of weight times return. Filtered, a position's
return is first divided by its EWMA volatility then, and multiplied by that now. A position's
contribution is its mean loss over the scenarios that make up ES, so they sum to ES.

The plain quantile is the usual one, which of 250 scenarios is breached 1.4 times too often at 99%.
The filtered is at rank (n + 1) a, which is breached at the rate a.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import empirical_tail
from forecasters.protocol import Floats, Forecaster, Forecasts, Options

PLAIN, FILTERED = LABELS = ("portfolio", "portfolio-filtered")
LEAST_VARIANCE = 0.04
"""Of the window's mean square. The first move after flat prices would otherwise be of any size."""


class PortfolioOptions(Options, frozen=True, kw_only=True):
    decay: float = 0.94


class Supplied(Forecaster[PortfolioOptions]):
    """It stands in for a simulation, which needs more than the portfolio's own returns."""

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        assert self.supplied is not None
        (var, es), self.supplied = self.supplied[0, :, 1:], None
        return Forecasts(var, es)


class Simulated(NamedTuple):
    """Losses, as fractions. NaN until there is a whole window."""

    losses: Floats
    """By model, VaR or ES, row and level."""
    contributions: Floats
    """By row, model, level and position."""


def simulate(
    returns: Floats, scales: Floats, weights: Floats, options: PortfolioOptions, tails: Floats
) -> Simulated:
    """Forecast after each of the last rows of `returns`, of which `weights` has one for each.

    `returns` is by position and row, and NaN before a position's first price. `scales` has the
    scale for the time of day of each row, and of the next.
    """
    rows, positions = weights.shape
    result = Simulated(
        np.full((2, 2, rows, len(tails)), np.nan), np.full((rows, 2, len(tails), positions), np.nan)
    )
    _simulate(returns, scales, weights, options.window, options.decay, tails, result)
    return result


@kernel
def _simulate(
    returns: Floats,
    scales: Floats,
    weights: Floats,
    window: int,
    decay: float,
    tails: Floats,
    result: Simulated,
) -> None:
    gains = np.empty((2, len(returns), window))
    for row in range(len(weights)):
        end = returns.shape[1] - len(weights) + row + 1
        if end < window or np.isnan(weights[row]).any():
            continue
        for i in range(len(returns)):
            past = returns[i, end - window : end]
            _scenarios(past, scales[end - window : end + 1], weights[row, i], decay, gains[:, i])
        for model in range(2):
            totals = np.zeros(window)
            for i in range(len(returns)):
                totals += gains[model, i]
            order = np.argsort(totals, kind="mergesort")
            ordered = totals[order]
            for j, tail in enumerate(tails):
                unbiased = min(max(((window + 1) * tail - 1.0) / (window - 1), 0.0), 1.0)
                quantile, mean = empirical_tail(ordered, unbiased if model else tail)
                result.losses[model, 0, row, j] = 0.0 - quantile
                result.losses[model, 1, row, j] = 0.0 - mean
                worst = order[: np.searchsorted(ordered, quantile, "right")]
                for i in range(len(returns)):
                    loss = 0.0
                    for scenario in worst:
                        loss -= gains[model, i, scenario]
                    result.contributions[row, model, j, i] = loss / len(worst)


@kernel
def _scenarios(returns: Floats, scales: Floats, weight: float, decay: float, gains: Floats) -> None:
    """The variance starts at the window's mean square, so any position can join at any bar."""
    gains.fill(0.0)
    first, square = 0, 0.0
    while first < len(returns) and math.isnan(returns[first]):
        first += 1
    for t in range(first, len(returns)):
        gains[0, t], gains[1, t] = weight * returns[t], returns[t] / scales[t]
        square += gains[1, t] ** 2
    if square == 0.0:
        return
    variance = square / (len(returns) - first)
    least = LEAST_VARIANCE * variance
    for t in range(first, len(returns)):
        r = gains[1, t]
        gains[1, t] = r / math.sqrt(max(variance, least))
        variance = decay * variance + (1.0 - decay) * r * r
    factor = weight * math.sqrt(max(variance, least)) * scales[-1]
    for t in range(first, len(returns)):
        gains[1, t] *= factor
