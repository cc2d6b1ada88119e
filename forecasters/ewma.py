"""RiskMetrics' exponentially weighted moving average of squared returns."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.distributions import empirical_tail, normal_tail, student_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import DegreesOfFreedom, Floats, Ints, State, Window, idle_key
from forecasters.rows import Block, BlockResult, window_of
from forecasters.sorted_window import ascending, make_window, pop_window, push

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
        return {"variance": np.zeros(1), "sigma": np.zeros(1), **self._residuals(None)}

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        options, predictions = self.options, self.predictions(block)
        start_variances(block, options.warmup, state["variance"])
        terms = (options.warmup, options.decay, self.tails, self._parametric_tail)
        arrays = _EwmaState._make(map(state.__getitem__, _EwmaState._fields))
        _forecast(block, predictions, *terms, arrays, result.losses)

    def save(self) -> State:
        state = super().save()
        sigma = state["sigma"][: int(self.seen >= self.options.warmup)]
        residuals = pop_window(state)
        return state | {"sigma": sigma, "residuals": residuals}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        sigma = state["sigma"] if len(state["sigma"]) else np.zeros(1)
        super().restore({**state, "sigma": sigma, **self._residuals(state["residuals"])})

    def _residuals(self, values: Floats | None) -> State:
        return make_window(self.options.window if self.options.empirical else 0, values)

    @cached_property
    def _parametric_tail(self) -> Floats:
        is_t = self.options.dist == "t"
        tail = student_tail(self.tails, self.options.df) if is_t else normal_tail(self.tails)
        return np.array(tail)


class _EwmaState(NamedTuple):
    variance: Floats
    sigma: Floats
    """The volatility of the last forecast, with any predicted return in it."""
    window: Floats
    """The residuals, for `dist=edf`. Otherwise its size is zero."""
    pushed: Ints


def start_variances(block: Block, warmup: int, variances: Floats) -> None:
    """Where a warm-up ends in this block, start its row's variance at its mean square."""
    for bar in (block.seen == warmup).nonzero()[0].tolist():
        returns = block.history[block.starts[bar] : block.ends[bar]][-warmup:]
        variances[block.rows[bar]] = math.fsum(returns**2) / warmup


@inlined_kernel
def unfiltered(block: Block, bar: int, warmup: int) -> Floats:
    """The returns to filter at this bar: the whole warm-up at its end, and then one at a time."""
    return window_of(block, bar, warmup if block.seen[bar] == warmup else 1)


@lean_kernel
def _forecast(
    block: Block,
    predictions: Floats,
    warmup: int,
    decay: float,
    tails: Floats,
    parametric_tail: Floats,
    state: _EwmaState,
    losses: Floats,
) -> None:
    is_empirical = state.window.size > 0
    for bar, row in enumerate(block.rows):
        if block.seen[bar] < warmup:
            continue
        variance = state.variance[row, 0]
        sigma = math.sqrt(variance) if block.seen[bar] == warmup else state.sigma[row, 0]
        for r in unfiltered(block, bar, warmup):
            if is_empirical:
                residual = 0.0 if r == 0.0 else r / sigma
                residual = min(max(residual, -LARGEST_RESIDUAL), LARGEST_RESIDUAL)
                push(state.window[row], state.pushed[row], residual)
            variance = decay * variance + (1.0 - decay) * r**2
            sigma = math.sqrt(variance)
        if len(predictions):
            sigma = math.sqrt(decay * sigma**2 + (1.0 - decay) * predictions[bar] ** 2)
        state.variance[row, 0], state.sigma[row, 0] = variance, sigma
        for j, tail in enumerate(tails):
            quantile, mean = parametric_tail[0, j], parametric_tail[1, j]
            if is_empirical:
                residuals = ascending(state.window[row], state.pushed[row])
                quantile, mean = empirical_tail(residuals, tail)
            losses[bar, 0, j], losses[bar, 1, j] = -sigma * quantile, -sigma * mean
