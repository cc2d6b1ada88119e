"""Historical simulation: the tail of the last `window` returns."""

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import Tail, empirical_tail
from forecasters.protocol import Floats, Forecaster, Forecasts, Options


class HistoricalOptions(Options, frozen=True, kw_only=True):
    @property
    def empirical(self) -> bool:
        return True


class Historical(Forecaster[HistoricalOptions]):
    """The interpolated quantile of the window; ES is the mean at or below it."""

    options_type = HistoricalOptions

    def _forecast(self, history: Floats, fresh: int) -> Forecasts:
        tail = rolling_tail(history, fresh, self.options.window, self.tails)
        waiting = max(self.options.warmup - self.seen - 1, 0)
        tail.quantile[:waiting] = tail.mean[:waiting] = np.nan
        return Forecasts(-tail.quantile, -tail.mean)


def rolling_tail(values: Floats, fresh: int, window: int, tails: Floats) -> Tail:
    """The empirical tail of the window that ends at each of the last `fresh` values."""
    first = len(values) - fresh
    ordered = np.empty(min(window, len(values)))
    held = min(first, window)
    ordered[:held] = np.sort(values[first - held : first])
    tail = Tail(np.empty((fresh, len(tails))), np.empty((fresh, len(tails))))
    _slide(values, first, ordered, held, tails, tail.quantile, tail.mean)
    return tail


@kernel
def _slide(
    values: Floats,
    first: int,
    ordered: Floats,
    held: int,
    tails: Floats,
    quantile: Floats,
    mean: Floats,
) -> None:
    """Keep the window sorted: each new value takes the oldest one's slot and moves into place."""
    for t in range(first, len(values)):
        slot = 0
        if held < len(ordered):
            slot = held
            held += 1
        else:
            while ordered[slot] != values[t - held]:
                slot += 1
        while slot > 0 and ordered[slot - 1] > values[t]:
            ordered[slot] = ordered[slot - 1]
            slot -= 1
        while slot < held - 1 and ordered[slot + 1] < values[t]:
            ordered[slot] = ordered[slot + 1]
            slot += 1
        ordered[slot] = values[t]
        for j in range(len(tails)):
            quantile[t - first, j], mean[t - first, j] = empirical_tail(ordered[:held], tails[j])
