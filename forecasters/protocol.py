"""What every forecaster is: a block of returns in, a forecast for each out, state kept between."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
State = dict[str, NDArray[Any]]

MOST_RETURNS = 1_000_000

Window = Annotated[
    int, msgspec.Meta(ge=2, le=MOST_RETURNS, description="returns kept for estimation")
]
Warmup = Annotated[
    int, msgspec.Meta(ge=2, le=MOST_RETURNS, description="returns before the first forecast")
]


class Forecasts(NamedTuple):
    """VaR and ES as positive losses: a row for each bar, a column for each level, NaN for none."""

    var: Floats
    es: Floats


class Options(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys that every model takes. A model subclasses this to add keys or change defaults."""

    window: Window = 250
    warmup: Warmup = 250

    @property
    def empirical(self) -> bool:
        """Whether the tail is read from the window itself, and so cannot reach beyond it."""
        return False


OptionsT = TypeVar("OptionsT", bound=Options)


class Forecaster(ABC, Generic[OptionsT]):
    """One model of one series.

    A subclass implements `_forecast`, and keeps whatever must outlive a block in `self.carried`.
    How the returns are cut into blocks must never change a result.
    """

    options_type: ClassVar[type[Options]]

    def __init__(self, options: OptionsT, levels: Sequence[float]) -> None:
        self.options = options
        self.tails: Floats = np.array([round(1.0 - level, 15) for level in levels])
        self.seen = 0
        self.refit_failures = 0
        self.carried: State = self._initial_state()
        self._history: Floats = np.empty(0)

    def update(self, returns: ArrayLike) -> Forecasts:
        """Take n returns and give n forecasts: row i is for the return that follows returns[i]."""
        block = np.asarray(returns, dtype=np.float64)
        if block.ndim != 1 or not np.isfinite(block).all():
            raise ValueError("returns must be one series of finite numbers: drop the missing ones")
        history = np.concatenate((self._history, block))
        var, es = self._forecast(history, len(block))
        self.seen += len(block)
        self._history = history[-max(self.options.window, self.options.warmup) :].copy()
        # Adding zero turns -0.0 into 0.0.
        return Forecasts(var + 0.0, es + 0.0)

    def save(self) -> State:
        """Everything that `restore` needs, as plain arrays."""
        return {
            "counts": np.array([self.seen, self.refit_failures], dtype=np.int64),
            "history": self._history.copy(),
            **{name: array.copy() for name, array in self.carried.items()},
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Continue from what a forecaster with the same options and levels saved."""
        self.seen, self.refit_failures = state["counts"].tolist()
        self._history = state["history"].copy()
        self.carried = {name: state[name].copy() for name in self.carried}

    def _initial_state(self) -> State:
        return {}

    @abstractmethod
    def _forecast(self, history: Floats, fresh: int) -> Forecasts:
        """Forecast after each of the last `fresh` returns of `history`.

        `self.seen` counts the returns before them. `history` reaches back at least a window and
        a warm-up, or to the first return.
        """
