"""A portfolio's three models. Each applies today's weights to the returns of past bars.

`portfolio` is historical simulation (Bagheri et al., equation 8), with the usual quantile, which of
250 scenarios is breached 1.4 times too often at 99%. `portfolio-filtered` first divides each return
by its EWMA volatility then and multiplies it by that now, and its quantile is at rank (n + 1) a,
which is breached at the rate a. `portfolio-auto` runs `auto` afresh on the weighted returns
(Francq and Zakoian's virtual historical simulation), and so follows correlations too.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from forecasters.auto.forecaster import Auto, AutoOptions
from forecasters.auto.volatility import horizon_factor
from forecasters.compiled import kernel
from forecasters.distributions import empirical_tail
from forecasters.protocol import Floats, Forecaster, Forecasts, Options, tails_of

PLAIN, FILTERED, AUTO = LABELS = ("portfolio", "portfolio-filtered", "portfolio-auto")
LEAST_VARIANCE = 0.04
"""Of the window's mean square. The first move after flat prices would otherwise be of any size."""
AUTO_OPTIONS = AutoOptions(gain=0.0)
"""A breach rate that today's positions never had is no reason to correct their VaR."""
TAIL_SCALE, TAIL_END = 0.025, 0.125
"""In `portfolio-auto`'s contributions, the scenario at the quantile u weighs exp(-u / TAIL_SCALE),
up to TAIL_END. Shares that rest on only the few scenarios beyond VaR jump from day to day."""


class PortfolioOptions(Options, frozen=True, kw_only=True):
    decay: float = 0.94

    @property
    def reach(self) -> int:
        """How many past returns the models need between them."""
        return max(self.window, AUTO_OPTIONS.window)

    def of_model(self, label: str) -> Self:
        """`portfolio-auto` has a window of its own."""
        if label != AUTO:
            return self
        return replace(self, window=AUTO_OPTIONS.window, warmup=AUTO_OPTIONS.warmup)

    def is_longer_than(self, window: int) -> bool:
        """Whether they need more returns than were kept for this earlier window."""
        return self.reach > max(window, AUTO_OPTIONS.window)


class Supplied(Forecaster[PortfolioOptions]):
    """It stands in for a simulation, which needs more than the portfolio's own returns."""

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        if self.supplied is None:  # It is new to stored state, and has no past forecasts.
            return Forecasts(*np.full((2, fresh, len(self.tails)), np.nan))
        (var, es), self.supplied = self.supplied[0, :, 1:], None
        return Forecasts(var, es)


class Simulated(NamedTuple):
    """As fractions. A model has NaN until it has enough returns."""

    losses: Floats
    """By model, VaR or ES, and level."""
    marginals: Floats
    """By model, level and series: the part of ES that a weight of one stands for."""
    factors: Floats
    """By model and horizon: what turns a figure for one bar into that for several."""

    @classmethod
    def unknown(cls, levels: int, series: int, horizons: int) -> "Simulated":
        shapes = (2, levels), (levels, series), (horizons,)
        return cls._make(np.full((len(LABELS), *shape), np.nan) for shape in shapes)


class _Window(NamedTuple):
    """By series and bar. Before a series begins, both have zeros."""

    returns: Floats
    residuals: Floats
    volatility: Floats
    """By series, for the next bar."""


class Scenarios:
    """The past bars of some series, from which any weights in them can be forecast."""

    def __init__(
        self, returns: Floats, scales: Floats, end: int, options: PortfolioOptions
    ) -> None:
        """Use the bars before `end`.

        `returns` is by series and bar, and NaN before a series begins. `scales` has the scale for
        the time of day of each bar, and of the next.
        """
        self._returns, self._scales, self._end, self._options = returns, scales, end, options

    def forecast(
        self, weights: Floats, levels: tuple[float, ...], outlook: Mapping[int, float] = {}
    ) -> Simulated:
        """`outlook` has each horizon that is wanted, with its factor for the time of day."""
        result = Simulated.unknown(len(levels), len(weights), len(outlook))
        if np.isnan(weights).any():
            return result
        result.factors[:] = np.sqrt(list(outlook))
        if self._end >= self._options.window:
            terms = self._scales[self._end], weights, tails_of(levels)
            _simulate(*self._short, *terms, result.losses, result.marginals)
        if self._end >= AUTO_OPTIONS.warmup:
            auto = Auto(AUTO_OPTIONS, levels)
            result.losses[-1] = losses = self._run(auto, weights)
            result.marginals[-1] = np.outer(losses[1], self._shares(weights))
            state = auto.carried["memory"], auto.carried["jumps"]
            result.factors[-1] = [horizon_factor(*state, horizon) for horizon in outlook]
        result.factors[1:] *= list(outlook.values())
        return result

    @cached_property
    def _short(self) -> _Window:
        return self._window(self._options.window)

    @cached_property
    def _long(self) -> _Window:
        return self._window(min(AUTO_OPTIONS.window, self._end))

    def _window(self, bars: int) -> _Window:
        span = self._end - bars, self._end
        return _Window(*_filter(self._returns, self._scales, *span, self._options.decay))

    def _run(self, auto: Auto, weights: Floats) -> Floats:
        """By VaR or ES, and level."""
        returns = _weighted(self._long.returns, weights)
        returns /= self._scales[self._end - len(returns) : self._end]
        if not (returns.any() and np.isfinite(returns).all()):
            return np.full((2, len(auto.tails)), np.nan if returns.any() else 0.0)
        # Bars from before any position had a price would pass for a calm market.
        first = min(int(np.flatnonzero(returns)[0]), len(returns) - AUTO_OPTIONS.warmup)
        var, es = auto.update(returns[first:])
        losses: Floats = np.array([var[-1], es[-1]]) * self._scales[self._end]
        return losses

    def _shares(self, weights: Floats) -> Floats:
        """The share of the risk that a weight of one in each series stands for."""
        _, residuals, volatility = self._long
        totals = _weighted(residuals, weights * volatility)
        quantiles = (np.arange(len(totals)) + 0.5) / len(totals)
        emphasis = np.exp(-quantiles[quantiles < TAIL_END] / TAIL_SCALE)
        worst = np.argsort(totals, kind="stable")[: len(emphasis)]
        parts: Floats = (residuals[:, worst] * emphasis).sum(axis=1) * volatility
        return parts / whole if (whole := (parts * weights).sum()) else 0.0 * parts


@kernel
def _weighted(series: Floats, weights: Floats) -> Floats:
    """Unlike a matrix product, it adds in one order on every machine."""
    totals = np.zeros(series.shape[1])
    for i in range(len(series)):
        for t in range(len(totals)):
            totals[t] += series[i, t] * weights[i]
    return totals


@kernel
def _simulate(
    returns: Floats,
    residuals: Floats,
    volatility: Floats,
    scale: float,
    weights: Floats,
    tails: Floats,
    losses: Floats,
    marginals: Floats,
) -> None:
    """The plain model and the filtered. A contribution is the mean loss in the scenarios of ES."""
    window = returns.shape[1]
    for model in range(2):
        series = residuals if model else returns
        totals = _weighted(series, weights * volatility * scale if model else weights)
        order = np.argsort(totals, kind="mergesort")
        ordered = totals[order]
        for j, tail in enumerate(tails):
            unbiased = min(max(((window + 1) * tail - 1.0) / (window - 1), 0.0), 1.0)
            quantile, mean = empirical_tail(ordered, unbiased if model else tail)
            losses[model, 0, j], losses[model, 1, j] = 0.0 - quantile, 0.0 - mean
            worst = order[: np.searchsorted(ordered, quantile, "right")]
            for i in range(len(series)):
                loss = 0.0
                for scenario in worst:
                    loss -= series[i, scenario]
                marginals[model, j, i] = loss / len(worst) * (volatility[i] * scale if model else 1)


@kernel
def _filter(
    past: Floats, scales: Floats, start: int, end: int, decay: float
) -> tuple[Floats, Floats, Floats]:
    """The variance starts at the window's mean square, so any position can join at any bar."""
    shape = (len(past), end - start)
    returns, residuals, volatility = np.zeros(shape), np.zeros(shape), np.zeros(len(past))
    for i in range(len(past)):
        first, square = 0, 0.0
        while first < shape[1] and math.isnan(past[i, start + first]):
            first += 1
        for t in range(first, shape[1]):
            returns[i, t] = past[i, start + t]
            residuals[i, t] = returns[i, t] / scales[start + t]
            square += residuals[i, t] ** 2
        if square == 0.0:
            continue
        variance = square / (shape[1] - first)
        least = LEAST_VARIANCE * variance
        for t in range(first, shape[1]):
            r = residuals[i, t]
            residuals[i, t] = r / math.sqrt(max(variance, least))
            variance = decay * variance + (1.0 - decay) * r * r
        volatility[i] = math.sqrt(max(variance, least))
    return returns, residuals, volatility
