"""Define the base predictor, which is refitted by bar count and shared among a series' models."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, State

FIRST_FIT = 100
"""The first prediction needs this many returns: the shortest window of the paper's Table 2."""
KEPT = 400
"""A predictor can look back on this many returns."""
SENSIBLE = (0.01, 0.99)
"""A prediction is clipped to these quantiles of the kept returns.

A fit to a flat stretch or to one bad price can predict a return of any size.
"""


class Predictor(ABC):
    """A subclass keeps its fit in `self.fitted`, as plain arrays."""

    def __init__(self, refit: int, seed: int) -> None:
        self.refit, self.seed = refit, seed
        self.seen = self.failures = 0
        self.fitted: State = {}
        self._history: Floats = np.empty(0)
        self._last: Floats = np.empty(0)

    def predict(self, seen: int, block: Floats) -> Floats:
        """Row i predicts the return after block[i], and is zero before the first fit.

        `seen` counts the returns before the block. The second model to bring a block gets the
        answer that was worked out for the first.
        """
        if seen != self.seen:
            if (seen + len(block), len(block)) != (self.seen, len(self._last)):
                raise ValueError("models that share a predictor must be fed the same blocks")
            return self._last
        history = np.concatenate((self._history, block))
        offset, predictions = len(self._history), np.zeros(len(block))
        row = max(FIRST_FIT - seen - 1, 0)
        while row < len(block):
            since = seen + row + 1 - FIRST_FIT
            fits, age = divmod(since, self.refit) if self.refit else (0, since)
            if age == 0 and not self._fit(history[: offset + row + 1][-KEPT:], fits):
                self.failures += 1
            stop = min(row + self.refit - age, len(block)) if self.refit else len(block)
            predictions[row:stop] = self._predict(history[: offset + stop], stop - row)
            for i in range(row, stop):
                bounds = np.quantile(history[: offset + i + 1][-KEPT:], SENSIBLE)
                predictions[i] = np.clip(predictions[i], *bounds)
            row = stop
        self.seen += len(block)
        self._history, self._last = history[-KEPT:].copy(), predictions
        return predictions

    def save(self) -> State:
        counts = np.array([self.seen, self.failures], dtype=np.int64)
        state = {"counts": counts, "history": self._history, **self.fitted}
        return {name: array.copy() for name, array in state.items()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self.fitted = {name: array.copy() for name, array in state.items()}
        self.seen, self.failures = self.fitted.pop("counts").tolist()
        self._history, self._last = self.fitted.pop("history"), np.empty(0)

    @abstractmethod
    def _fit(self, history: Floats, earlier_fits: int) -> bool:
        """Replace `self.fitted` and return True, or leave it unchanged and return False."""

    @abstractmethod
    def _predict(self, history: Floats, count: int) -> Floats:
        """Predict after each of the last `count` returns."""


def standardise(returns: Floats, scale: float) -> Floats:
    """Divide the returns by `scale`, and round them to six decimal places.

    Trees and a 25-parameter search can turn a change in the last bit into a different answer.
    Rounding gives them exactly the same input whatever the units of the returns.
    """
    return np.round(returns / scale, 6)


def scale_of(returns: Floats) -> float:
    """Return the standard deviation, or zero if the returns are constant apart from rounding."""
    deviation = float(np.std(returns))
    return deviation if deviation > 1e-9 * abs(float(np.mean(returns))) else 0.0
