"""The variance-covariance method: a normal distribution fitted to the window."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import normal_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import Floats, State
from forecasters.rows import Block, BlockResult, window_of


class Normal(PredictingForecaster[PredictingOptions]):
    """The window's mean plus its standard deviation times the normal quantile.

    A predicted return takes the place of the window's oldest.
    """

    options_type = PredictingOptions
    gives_distribution = True

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        options, tail = self.options, np.array(normal_tail(self.tails))
        _forecast(block, self.predictions(block), options.window, options.warmup, tail, result)


@kernel
def moments(sample: Floats) -> tuple[float, float]:
    """The mean and the sample standard deviation, in two passes so that nothing cancels."""
    total = 0.0
    for value in sample:
        total += value
    mean = total / len(sample)
    squares = 0.0
    for value in sample:
        squares += (value - mean) ** 2
    return mean, math.sqrt(squares / (len(sample) - 1))


@kernel
def _forecast(
    block: Block, predictions: Floats, window: int, warmup: int, tail: Floats, result: BlockResult
) -> None:
    for bar in range(len(block.rows)):
        if block.seen[bar] < warmup:
            continue
        sample = window_of(block, bar, window)
        if len(predictions):
            sample = sample.copy()
            sample[0] = predictions[bar]
        mean, deviation = moments(sample)
        for part in range(2):
            for j in range(tail.shape[1]):
                result.losses[bar, part, j] = -(mean + deviation * tail[part, j])
