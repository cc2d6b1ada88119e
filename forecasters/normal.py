"""The variance-covariance method: a normal distribution fitted to the window."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import normal_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import Floats, Forecasts


class Normal(PredictingForecaster[PredictingOptions]):
    """The window's mean plus its standard deviation times the normal quantile.

    A predicted return takes the place of the window's oldest.
    """

    options_type = PredictingOptions
    gives_distribution = True

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        mean, deviation = np.full((2, fresh, 1), np.nan)
        waiting = max(self.options.warmup - self.seen - 1, 0)
        predictions = self.predictions(history, fresh)
        predicted = np.empty(0) if predictions is None else predictions[waiting:]
        _rolling_moments(
            history, predicted, self.options.window, mean[waiting:], deviation[waiting:]
        )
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
def _rolling_moments(
    history: Floats, predictions: Floats, window: int, mean: Floats, deviation: Floats
) -> None:
    for row in range(len(mean)):
        end = len(history) - len(mean) + row + 1
        sample = history[max(end - window, 0) : end]
        if len(predictions):
            sample = sample.copy()
            sample[0] = predictions[row]
        mean[row, 0], deviation[row, 0] = moments(sample)
