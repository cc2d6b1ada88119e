"""Historical simulation: the tail of the last `window` returns."""

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import Tail, empirical_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import Floats, Forecasts


class HistoricalOptions(PredictingOptions, frozen=True, kw_only=True):
    @property
    def empirical(self) -> bool:
        return True


class Historical(PredictingForecaster[HistoricalOptions]):
    """The interpolated quantile of the window; ES is the mean at or below it.

    A predicted return takes the place of the window's oldest.
    """

    options_type = HistoricalOptions
    gives_distribution = True

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        predictions = self.predictions(history, fresh)
        tail = rolling_tail(history, fresh, self.options.window, self.tails, predictions)
        waiting = max(self.options.warmup - self.seen - 1, 0)
        tail.quantile[:waiting] = tail.mean[:waiting] = np.nan
        return Forecasts(-tail.quantile, -tail.mean)


def rolling_tail(
    values: Floats, fresh: int, window: int, tails: Floats, predictions: Floats | None = None
) -> Tail:
    """The empirical tail of the window that ends at each of the last `fresh` values."""
    ordered, held = sorted_window(values, fresh, window)
    tail = Tail(np.empty((fresh, len(tails))), np.empty((fresh, len(tails))))
    _slide(values, np.empty(0) if predictions is None else predictions, ordered, held, tails, tail)
    return tail


def sorted_window(values: Floats, fresh: int, window: int) -> tuple[Floats, int]:
    """Room for a window, and how many values from before the `fresh` ones it holds, in order."""
    first = len(values) - fresh
    ordered, held = np.empty(min(window, len(values))), min(first, window)
    ordered[:held] = values[first - held : first]
    ordered[:held].sort()
    return ordered, held


@kernel
def admit(ordered: Floats, held: int, values: Floats, t: int) -> int:
    """Put values[t] in its place, dropping the oldest of a full window. Give how many it holds."""
    if held < len(ordered):
        _settle(ordered[: held + 1], held, values[t])
        return held + 1
    _settle(ordered, _slot(ordered, values[t - held]), values[t])
    return held


@kernel
def _slide(
    values: Floats, predictions: Floats, ordered: Floats, held: int, tails: Floats, tail: Tail
) -> None:
    """Keep the window sorted as each new value replaces the oldest."""
    first = len(values) - len(tail.mean)
    for t in range(first, len(values)):
        held = admit(ordered, held, values, t)
        window, row = ordered[:held], t - first
        if len(predictions):
            window = window.copy()
            _settle(window, _slot(window, values[t + 1 - held]), predictions[row])
        for j in range(len(tails)):
            tail.quantile[row, j], tail.mean[row, j] = empirical_tail(window, tails[j])


@kernel
def _slot(ordered: Floats, value: float) -> int:
    """Where a value that is in the window stands."""
    slot = 0
    while ordered[slot] != value:
        slot += 1
    return slot


@kernel
def _settle(ordered: Floats, slot: int, value: float) -> None:
    """Overwrite a slot with `value`, and move that into its place."""
    while slot > 0 and ordered[slot - 1] > value:
        ordered[slot] = ordered[slot - 1]
        slot -= 1
    while slot < len(ordered) - 1 and ordered[slot + 1] < value:
        ordered[slot] = ordered[slot + 1]
        slot += 1
    ordered[slot] = value
