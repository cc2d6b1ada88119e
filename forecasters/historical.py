"""Historical simulation: the tail of the last `window` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.distributions import empirical_tail
from forecasters.predictors.option import PredictingForecaster, PredictingOptions
from forecasters.protocol import Floats, Ints, State
from forecasters.rows import Block, BlockResult
from forecasters.sorted_window import ascending, make_window, pop_window, push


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

    def initial_state(self) -> State:
        return make_window(self.options.window)

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        windows, pushed, size = state["window"], state["pushed"], self.options.window
        for bar in np.flatnonzero((pushed[block.rows, 0] == 0) & (block.seen > 1)).tolist():
            if bar == 0 or block.rows[bar - 1] != block.rows[bar]:
                # The sorted window is not stored, so a restored row fills it from the returns.
                earlier = block.history[block.starts[bar] : block.ends[bar] - 1]
                for name, array in make_window(size, earlier[1 - block.seen[bar] :]).items():
                    state[name][block.rows[bar]] = array
        predictions, warmup = self.predictions(block), self.options.warmup
        _forecast(block, predictions, warmup, self.tails, windows, pushed, result.losses)

    def save(self) -> State:
        pop_window(state := super().save())
        return state

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore({**state, **make_window(self.options.window)})


@kernel
def _forecast(
    block: Block,
    predictions: Floats,
    warmup: int,
    tails: Floats,
    windows: Floats,
    pushed: Ints,
    losses: Floats,
) -> None:
    for bar, row in enumerate(block.rows):
        window, count = windows[row], pushed[row]
        push(window, count, block.history[block.ends[bar] - 1])
        if block.seen[bar] < warmup:
            continue
        if len(predictions):
            # In a copy that is exactly full, the prediction pushes out the oldest.
            window, count = window[:, : min(count[0], window.shape[1])].copy(), count.copy()
            push(window, count, predictions[bar])
        ordered = ascending(window, count)
        for j, tail in enumerate(tails):
            quantile, mean = empirical_tail(ordered, tail)
            losses[bar, 0, j], losses[bar, 1, j] = -quantile, -mean
