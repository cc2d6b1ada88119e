"""Predict with the average of gradient boosting, SVR and a random forest on lagged returns.

Bagheri et al. (2023) tune it in two steps. The first picks the shape of the data (their Table 2) by
walking the whole procedure forward over the recent past. The second picks each regressor's own
parameters (their Table 1) on the last part of the current window.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import ParameterGrid
from sklearn.svm import SVR

from forecasters.predictors.walk import Predictor, scale_of, standardise
from forecasters.protocol import Floats

_DECADES = [0.0001, 0.001, 0.01, 0.1]
GRIDS = {
    GradientBoostingRegressor: ParameterGrid(
        {
            "n_estimators": [10, 25, 50, 100],
            "learning_rate": _DECADES,
            "max_depth": [2, 4, 6, 8, 10],
        }
    ),
    SVR: ParameterGrid(
        {"max_iter": [20, 50, 100], "tol": _DECADES, "C": [1, 10, 20, 50], "gamma": _DECADES}
    ),
    RandomForestRegressor: ParameterGrid(
        {
            "n_estimators": [20, 50, 100],
            "max_depth": [1, 5, 10, 50],
            "min_samples_split": [0.2, 0.4, 0.8, 1.0],
        }
    ),
}
"""Stored state holds positions in these grids and in `SHAPES`, so their order is fixed."""


class DataShape(NamedTuple):
    window: int
    train_percent: int
    lags: int


SHAPES = [
    DataShape(window, percent, lags)
    for window in (100, 150, 200, 250, 300)
    for percent in (60, 65, 70, 75, 80)
    for lags in (1, 3, 5, 7, 9)
]
FITS_PER_SHAPE = 12
MOST_WALKS = 3
WALK_BARS = 21
FEWEST_TRAINING_BARS = 75


class Ensemble(Predictor):
    """Tries `budget` random points of each grid, or all of them if that is None."""

    def __init__(self, refit: int, seed: int, budget: int | None) -> None:
        super().__init__(refit, seed)
        self._budget = budget
        self._trained: list[Any] = []

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Restore the state. Trees are not stored, but are retrained identically from it."""
        super().restore(state)
        self._trained = []

    def _fit(self, history: Floats, earlier_fits: int) -> bool:
        random = np.random.default_rng([self.seed, earlier_fits])
        if earlier_fits % FITS_PER_SHAPE == 0:
            shape_index = self._choose_shape(history, random)
        else:
            shape_index = int(self.fitted["shape"][0])
        shape = SHAPES[shape_index]
        window = history[-(shape.window + shape.lags) :]
        scale = scale_of(window)
        sample = standardise(window, scale) if scale else window[-1:].copy()
        choices = self._choose_parameters(sample, shape, random) if scale else []
        self.fitted = {
            "shape": np.array([shape_index], dtype=np.int64),
            "choices": np.array(choices, dtype=np.int64),
            "scale": np.array([scale]),
            "sample": sample,
        }
        self._trained = []
        return True

    def _predict(self, history: Floats, count: int) -> Floats:
        scale, sample = float(self.fitted["scale"][0]), self.fitted["sample"]
        if not scale:
            return np.full(count, sample[-1])
        lags = SHAPES[self.fitted["shape"][0]].lags
        self._trained = self._trained or _train_all(self.fitted["choices"].tolist(), sample, lags)
        recent = standardise(history[-(count + lags - 1) :], scale)
        return scale * _average(self._trained, sliding_window_view(recent, lags))

    def _choose_shape(self, history: Floats, random: np.random.Generator) -> int:
        """Step one: choose the shape whose tuned ensembles best predicted the last few months."""
        candidates, scale = self._draw(len(SHAPES), random), scale_of(history)
        if len(candidates) == 1 or not scale:
            return candidates[0]
        past = standardise(history, scale)
        walks = min(MOST_WALKS, (len(past) - FEWEST_TRAINING_BARS) // WALK_BARS)

        def squared_error(index: int) -> float:
            shape, total = SHAPES[index], 0.0
            for end in range(len(past) - walks * WALK_BARS, len(past), WALK_BARS):
                sample = past[:end][-(shape.window + shape.lags) :]
                choices = self._choose_parameters(sample, shape, random)
                lagged, following = _table(past[end - shape.lags : end + WALK_BARS], shape.lags)
                predicted = _average(_train_all(choices, sample, shape.lags), lagged)
                total += float(np.sum((predicted - following) ** 2))
            return total

        return min(candidates, key=squared_error)

    def _choose_parameters(
        self, sample: Floats, shape: DataShape, random: np.random.Generator
    ) -> list[int]:
        """Step two: choose each regressor's grid point with the least validation error."""
        lagged, following = _table(sample, shape.lags)
        cut = len(following) * shape.train_percent // 100

        def best(kind: type) -> int:
            def squared_error(index: int) -> float:
                regressor = _train(kind, index, lagged[:cut], following[:cut])
                return float(np.sum((regressor.predict(lagged[cut:]) - following[cut:]) ** 2))

            candidates = self._draw(len(GRIDS[kind]), random)
            return min(candidates, key=squared_error) if len(candidates) > 1 else candidates[0]

        return [best(kind) for kind in GRIDS]

    def _draw(self, size: int, random: np.random.Generator) -> list[int]:
        return sorted(random.permutation(size)[: self._budget].tolist())


def _table(sample: Floats, lags: int) -> tuple[Floats, Floats]:
    """Return each window of `lags` returns, and the return that followed it."""
    return sliding_window_view(sample[:-1], lags), sample[lags:]


def _train(kind: type, index: int, lagged: Floats, following: Floats) -> Any:
    if kind is not SVR:
        return kind(**GRIDS[kind][index], random_state=0).fit(lagged, following)
    # The paper's grid stops the solver on purpose. `catch_warnings` is not safe across threads.
    warnings.filterwarnings("ignore", "Solver terminated early", module="sklearn.svm")
    return kind(**GRIDS[kind][index]).fit(lagged, following)


def _train_all(choices: Sequence[int], sample: Floats, lags: int) -> list[Any]:
    table = _table(sample, lags)
    return [_train(kind, index, *table) for kind, index in zip(GRIDS, choices, strict=True)]


def _average(regressors: Sequence[Any], lagged: Floats) -> Floats:
    total = np.zeros(len(lagged))
    for regressor in regressors:
        total += regressor.predict(lagged)
    return total / len(regressors)
