"""RiskMetrics' exponentially weighted moving average of squared returns."""

import math
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.compiled import kernel
from forecasters.distributions import Tail, normal_tail, student_tail
from forecasters.historical import rolling_tail
from forecasters.protocol import Floats, Forecaster, Forecasts, Options, State, Window

LARGEST_RESIDUAL = 50.0
"""Flat prices decay the variance towards zero. Unclipped, the first move after them would be a
residual of any size, and would inflate the `edf` ES for as long as it stayed in the window."""


class EwmaOptions(Options, frozen=True, kw_only=True):
    window: Window = 1000
    decay: Annotated[float, Meta(gt=0, lt=1, description="weight of the last variance")] = 0.94
    dist: Annotated[Literal["normal", "t", "edf"], Meta(description="errors")] = "normal"
    df: Annotated[float, Meta(gt=2, le=500, description="degrees of freedom of dist=t")] = 5.0

    @property
    def empirical(self) -> bool:
        return self.dist == "edf"


class Ewma(Forecaster[EwmaOptions]):
    """Zero mean, and variance s2 <- decay * s2 + (1 - decay) * r^2.

    The variance starts at the warm-up's mean square and is run through the warm-up. `dist=edf`
    takes the tail of the last `window` residuals r / s.
    """

    options_type = EwmaOptions

    def _initial_state(self) -> State:
        return {"variance": np.zeros(1), "residuals": np.empty(0)}

    def _forecast(self, history: Floats, fresh: int) -> Forecasts:
        options, variance = self.options, self.carried["variance"]
        sigma = np.full((fresh, 1), np.nan)
        if self.seen + fresh < options.warmup:
            nothing = sigma * self.tails
            return Forecasts(nothing, nothing)

        unfiltered = history[len(history) - fresh :]
        if self.seen < options.warmup:
            unfiltered = history
            variance[0] = math.fsum(history[: options.warmup] ** 2) / options.warmup
        path, residuals = _filter(unfiltered, options.decay, variance)
        waiting = max(options.warmup - self.seen - 1, 0)
        sigma[waiting:, 0] = path[len(path) - fresh + waiting :]

        if options.empirical:
            residuals = np.concatenate((self.carried["residuals"], residuals))
            self.carried["residuals"] = residuals[-options.window :].copy()
            tail = rolling_tail(residuals, fresh, options.window, self.tails)
        else:
            tail = self._parametric_tail
        return Forecasts(-sigma * tail.quantile, -sigma * tail.mean)

    @cached_property
    def _parametric_tail(self) -> Tail:
        if self.options.dist == "t":
            return student_tail(self.tails, self.options.df)
        return normal_tail(self.tails)


@kernel
def _filter(returns: Floats, decay: float, variance: Floats) -> tuple[Floats, Floats]:
    """The volatility after each return, and each return over the volatility before it."""
    sigma, residuals = np.empty(len(returns)), np.empty(len(returns))
    for t in range(len(returns)):
        residual = 0.0 if returns[t] == 0.0 else returns[t] / math.sqrt(variance[0])
        residuals[t] = min(max(residual, -LARGEST_RESIDUAL), LARGEST_RESIDUAL)
        variance[0] = decay * variance[0] + (1.0 - decay) * returns[t] ** 2
        sigma[t] = math.sqrt(variance[0])
    return sigma, residuals
