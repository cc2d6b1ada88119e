"""RiskMetrics' exponentially weighted moving average of squared returns."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.compiled import kernel
from forecasters.distributions import Tail, normal_tail, student_tail
from forecasters.historical import rolling_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import DegreesOfFreedom, Floats, Forecasts, State, Window, idle_key

LARGEST_RESIDUAL = 50.0
"""Flat prices decay the variance towards zero. Unclipped, the first move after them would be a
residual of any size, and would inflate the `edf` ES for as long as it stayed in the window."""

Decay = Annotated[float, Meta(gt=0, lt=1, description="weight of the last variance")]


class EwmaOptions(PredictingOptions, frozen=True, kw_only=True):
    window: Window = 1000
    decay: Decay = 0.94
    dist: Annotated[Literal["normal", "t", "edf"], Meta(description="errors")] = "normal"
    df: Annotated[DegreesOfFreedom, Meta(description="degrees of freedom of dist=t")] = 5.0

    @property
    def empirical(self) -> bool:
        return self.dist == "edf"

    def problem(self, given: Collection[str]) -> str | None:
        return idle_key(given, ["df"], "dist=t", self.dist == "t") or super().problem(given)


class Ewma(PredictingForecaster[EwmaOptions]):
    """Zero mean, and variance s2 <- decay * s2 + (1 - decay) * r^2.

    The variance starts at the warm-up's mean square and is run through the warm-up. `dist=edf`
    takes the tail of the last `window` residuals r / s. A predicted return is one more step of the
    recursion, for that forecast alone.
    """

    options_type = EwmaOptions
    gives_distribution = True

    def initial_state(self) -> State:
        return {"variance": np.zeros(1), "residuals": np.empty(0), "sigma": np.empty(0)}

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        options, variance = self.options, self.carried["variance"]
        predictions = self.predictions(history, fresh)
        returns, waiting = start_filter(history, fresh, self.seen, options.warmup, variance)
        if waiting == fresh:
            nothing = np.full((fresh, len(self.tails)), np.nan)
            return Forecasts(nothing, nothing)

        last = self.carried["sigma"] if len(self.carried["sigma"]) else np.sqrt(variance)
        path = _filter(returns, options.decay, variance)
        if predictions is not None:
            ready = path[len(path) - fresh + waiting :]
            added = (1.0 - options.decay) * predictions[waiting:] ** 2
            ready[:] = np.sqrt(options.decay * ready**2 + added)
        self.carried["sigma"] = path[-1:].copy()

        if options.empirical:
            latest = _residuals(returns, np.concatenate((last, path)))
            residuals = np.concatenate((self.carried["residuals"], latest))
            self.carried["residuals"] = residuals[-options.window :].copy()
            tail = rolling_tail(residuals, fresh, options.window, self.tails)
        else:
            tail = self._parametric_tail
        losses = _losses(path, fresh, waiting, *tail)
        return Forecasts(losses[0], losses[1])

    @cached_property
    def _parametric_tail(self) -> Tail:
        """One row, for every bar."""
        is_t = self.options.dist == "t"
        tail = student_tail(self.tails, self.options.df) if is_t else normal_tail(self.tails)
        return Tail(tail.quantile[None], tail.mean[None])


def start_filter(
    history: Floats, fresh: int, seen: int, warmup: int, variance: Floats
) -> tuple[Floats, int]:
    """The returns to filter now, and how many fresh ones get no forecast.

    Nothing is filtered until the warm-up is whole. Its mean square then starts the `variance`.
    """
    if seen + fresh < warmup:
        return history[:0], fresh
    if seen >= warmup:
        return history[len(history) - fresh :], 0
    variance[:] = math.fsum(history[:warmup] ** 2) / warmup
    return history, warmup - seen - 1


@kernel
def _filter(returns: Floats, decay: float, variance: Floats) -> Floats:
    """The volatility after each return."""
    sigma = np.empty(len(returns))
    for t in range(len(returns)):
        variance[0] = decay * variance[0] + (1.0 - decay) * returns[t] ** 2
        sigma[t] = math.sqrt(variance[0])
    return sigma


@kernel
def _losses(path: Floats, fresh: int, waiting: int, quantiles: Floats, means: Floats) -> Floats:
    """VaR and ES after each of the last `fresh` volatilities, but for the first `waiting`."""
    losses = np.full((2, fresh, means.shape[1]), np.nan)
    for row in range(waiting, fresh):
        sigma, own = path[len(path) - fresh + row], min(row, len(means) - 1)
        for j in range(means.shape[1]):
            losses[0, row, j], losses[1, row, j] = (
                -sigma * quantiles[own, j],
                -sigma * means[own, j],
            )
    return losses


@kernel
def _residuals(returns: Floats, sigma: Floats) -> Floats:
    """Each return over the volatility that was forecast for it."""
    residuals = np.empty(len(returns))
    for t in range(len(returns)):
        residual = 0.0 if returns[t] == 0.0 else returns[t] / sigma[t]
        residuals[t] = min(max(residual, -LARGEST_RESIDUAL), LARGEST_RESIDUAL)
    return residuals
