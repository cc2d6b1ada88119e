"""The exponentially weighted variance driven by a score, as Pele et al. (2025) give it."""

import math
from collections.abc import Collection
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from forecasters.compiled import kernel
from forecasters.distributions import normal_tail, student_tail
from forecasters.ewma import Decay, start_variances, unfiltered
from forecasters.protocol import DegreesOfFreedom, Floats, Options, State, idle_key
from forecasters.rows import Block, BlockResult, RowForecaster

LEAST_SHARE = 1 / 25
"""Of plain EWMA's variance. The t score can raise the variance by only a third a bar, so without a
floor it would need hundreds of bars to come back from flat prices."""


class EwmaDcsOptions(Options, frozen=True, kw_only=True):
    decay: Decay = 0.94
    dist: Annotated[Literal["t", "normal"], Meta(description="errors and their score")] = "t"
    df: Annotated[DegreesOfFreedom, Meta(description="degrees of freedom of dist=t")] = 5.0

    @property
    def bias(self) -> str | None:
        if self.dist != "normal":
            return None
        return (
            "follows a published formula that is not the normal score. It overstates volatility "
            "by a third or more, so expect too few breaches. The true normal score gives ewma."
        )

    def problem(self, given: Collection[str]) -> str | None:
        return idle_key(given, ["df"], "dist=t", self.dist == "t")


class EwmaDcs(RowForecaster[EwmaDcsOptions]):
    """Score-driven EWMA with zero mean: s2 <- decay * s2 + (1 - decay) * w * r^2.

    For the t, w = (df + 1) s2 / ((df - 2) s2 + r^2), which discounts outliers. For the normal the
    paper prints w = r^2 / s2, which can explode: here a return adds at most its own square.
    """

    options_type = EwmaDcsOptions
    gives_distribution = True

    def initial_state(self) -> State:
        return {"variance": np.zeros(2)}

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        options, df = self.options, self.options.df if self.options.dist == "t" else 0.0
        start_variances(block, options.warmup, state["variance"])
        sigma = _filter(block, options.warmup, options.decay, df, state["variance"])
        tail = student_tail(self.tails, df) if df else normal_tail(self.tails)
        result.losses[:] = -sigma[:, None, None] * np.array(tail)


@kernel
def _filter(block: Block, warmup: int, decay: float, df: float, variances: Floats) -> Floats:
    """The volatility after each bar. A row has our variance and plain EWMA's; df 0 is normal."""
    sigma = np.full(len(block.rows), np.nan)
    for bar, row in enumerate(block.rows):
        if block.seen[bar] < warmup:
            continue
        for r in unfiltered(block, bar, warmup):
            variance, square, added = variances[row, 0], r**2, 0.0
            if square > 0.0 and df:
                added = (1.0 - decay) * square * (df + 1.0) / (df - 2.0 + square / variance)
            elif square > 0.0:
                added = square * min((1.0 - decay) * square / variance, 1.0)
            variances[row, 1] = decay * variances[row, 1] + (1.0 - decay) * square
            variances[row, 0] = max(decay * variance + added, LEAST_SHARE * variances[row, 1])
        sigma[bar] = math.sqrt(variances[row, 0])
    return sigma
