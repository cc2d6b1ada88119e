"""The variance-covariance method: a normal distribution fitted to the window."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import normal_tail
from forecasters.protocol import Floats, Forecaster, Forecasts, Options


class Normal(Forecaster[Options]):
    """The window's mean plus its standard deviation times the normal quantile."""

    options_type = Options

    def _forecast(self, history: Floats, fresh: int) -> Forecasts:
        mean, deviation = np.full((2, fresh, 1), np.nan)
        waiting = max(self.options.warmup - self.seen - 1, 0)
        _rolling_moments(history, self.options.window, mean[waiting:], deviation[waiting:])
        tail = normal_tail(self.tails)
        return Forecasts(-(mean + deviation * tail.quantile), -(mean + deviation * tail.mean))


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
def _rolling_moments(history: Floats, window: int, mean: Floats, deviation: Floats) -> None:
    for row in range(len(mean)):
        end = len(history) - len(mean) + row + 1
        mean[row, 0], deviation[row, 0] = moments(history[max(end - window, 0) : end])
