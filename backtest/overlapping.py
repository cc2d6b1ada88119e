"""The test of forecasts whose horizons overlap, so that their breaches come in runs.

On each of 10,000 paths of independent normal returns, count the overlapping sums of h that are
below sqrt(h) times the normal quantile at a. The p-value is the share of paths with at least as
many as were seen. It is one-sided: a VaR that is too large passes.
"""

import threading
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, ndtri

from backtest.simulation import SEED

PATHS = 10_000
MOST_SIMULATED = 5000
"""Observations. For more, the count's variance and third cumulant grow in proportion."""
WHY_UNTESTED = "they assume independent breaches, and forecasts of several bars overlap"


@lru_cache(maxsize=65_536)
def overlap_p(observations: int, breaches: int, horizon: int, tail: float) -> float | None:
    """The chance of at least this many breaches, if every forecast was right."""
    if not observations:
        return None
    at_least = _simulation(horizon, tail).at_least(min(observations, MOST_SIMULATED))
    if observations <= MOST_SIMULATED:
        return at_least.item(min(breaches, len(at_least) - 1)) / PATHS
    chances = -np.diff(at_least.astype(np.float64)) / PATHS
    off = np.arange(len(chances)) - chances @ np.arange(len(chances))
    variance, third = (chances @ off**power * observations / MOST_SIMULATED for power in (2, 3))
    if not (breaches and variance):
        return float(not breaches)
    # Pearson's type III: a gamma distribution with the count's first three cumulants.
    scale = max(float(third / (2.0 * variance)), 0.01)
    shape = variance / scale**2
    excess = (breaches - 0.5 - observations * tail) / scale
    return float(gammaincc(shape, max(shape + excess, 0.0)))


class _Simulation:
    """The paths grow as longer samples ask for them, so a live monitor pays for each bar once."""

    def __init__(self, horizon: int, tail: float) -> None:
        self._random, self._lock = np.random.default_rng(SEED), threading.Lock()
        self._threshold = np.sqrt(horizon) * ndtri(tail)
        self._returns = self._random.standard_normal((horizon, PATHS), np.float32)
        self._sums = self._returns.sum(axis=0, dtype=np.float64)
        self._counts = np.zeros(PATHS, np.int64)
        self._tables: list[NDArray[np.uint16]] = []

    def at_least(self, observations: int) -> NDArray[np.uint16]:
        """For each count from 0, the paths with that many or more. The last entry is 0."""
        with self._lock:
            while len(self._tables) < observations:
                self._counts += self._sums < self._threshold
                paths = np.append(np.bincount(self._counts), 0)
                oldest = self._returns[len(self._tables) % len(self._returns)]
                self._tables.append(paths[::-1].cumsum()[::-1].astype(np.uint16))
                self._sums -= oldest
                self._random.standard_normal(dtype=np.float32, out=oldest)
                self._sums += oldest
            return self._tables[observations - 1]


@cache
def _simulation(horizon: int, tail: float) -> _Simulation:
    return _Simulation(horizon, tail)
