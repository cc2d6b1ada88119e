"""One model on one symbol: forecast, score against the next return, keep the backtest."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from backtest.compiled import Flags
from backtest.running import AlarmChange, RunningBacktest, Standing
from backtest.scores import breached
from forecasters.protocol import Floats
from forecasters.registry import Model
from streams.core.codec import Array, pack, unpack


class TrackStep(NamedTuple):
    """A block of n bars. Row i of `var` and `es` was made before bar i; row n is for the next."""

    model: str
    var: Floats
    es: Floats
    scored: Flags
    breach: Flags
    changes: list[AlarmChange]


class TrackView(NamedTuple):
    """How a model stands after a bar. `var` and `es` are for the next, NaN where there is none."""

    model: str
    var: list[float]
    es: list[float]
    standing: Standing
    warmup_left: int
    refit_failures: int
    missed: int


class TrackState(msgspec.Struct):
    forecaster: dict[str, Array]
    backtest: dict[str, Array]
    pending: dict[str, Array]
    missed: int


class Track:
    def __init__(self, model: Model, levels: Sequence[float], test_window: int) -> None:
        self._model = model
        self._forecaster = model.build(levels)
        self._backtest = RunningBacktest(levels, test_window)
        self._var, self._es = np.full((2, 1, len(levels)), np.nan)
        self._missed = 0

    def step(self, returns: Floats, unscored: int) -> TrackStep:
        """Take the returns of closed bars, of which the first `unscored` only train."""
        warming = self._warmup_left()
        forecasts = self._forecaster.update(returns)
        # The shift by one row is what keeps a return from being judged by its own forecast.
        var = np.concatenate((self._var, forecasts.var))
        es = np.concatenate((self._es, forecasts.es))
        self._var, self._es = var[-1:].copy(), es[-1:].copy()

        scored = ~np.isnan(var[:-1])
        scored[:unscored] = False
        self._missed += int(np.count_nonzero(~scored[max(warming, unscored) :].all(axis=1)))
        breach = breached(returns[:, None], var[:-1])
        changes = self._backtest.update(breach, scored)
        return TrackStep(self._model.label, var, es, scored, breach, changes)

    def view(self) -> TrackView:
        return TrackView(
            self._model.label,
            self._var[0].tolist(),
            self._es[0].tolist(),
            self._backtest.standing(),
            self._warmup_left(),
            self._forecaster.refit_failures,
            self._missed,
        )

    def save(self) -> TrackState:
        pending = pack({"var": self._var, "es": self._es})
        return TrackState(
            pack(self._forecaster.save()), pack(self._backtest.save()), pending, self._missed
        )

    def restore(self, state: TrackState) -> None:
        self._forecaster.restore(unpack(state.forecaster))
        self._backtest.restore(unpack(state.backtest))
        pending = unpack(state.pending)
        self._var, self._es, self._missed = pending["var"], pending["es"], state.missed

    def _warmup_left(self) -> int:
        return max(self._model.options.warmup - self._forecaster.seen, 0)
