"""Acerbi and Szekely's (2014) Z3, from each outcome's rank in its own forecast distribution.

With U those ranks, Q_t the forecast's quantile function and k = floor(n a), bar t's ES is estimated
as minus the mean of Q_t over the k lowest U. Then Z3 = 1 - mean(that estimate / its expectation),
which is negative if the tail is too thin (Pele et al. 2025, equations 15 to 17).

A distribution is given as a quantile grid: its quantiles at the normal scores `NODES`. Linear
interpolation between those is exact for a normal. Every term is then a weighted sum of the
quantiles, and a correct model's weights can be simulated once for all series of the same length.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.shortfall.normal_scores import normal_scores
from backtest.simulation import SEED, path_count, simulated_p
from backtest.untestable import UntestableError
from backtest.verdicts import SIGNIFICANCE
from forecasters.compiled import kernel
from forecasters.protocol import Floats

NODES = np.r_[-7.0, -6.0, -5.0, -4.5, -4.25, np.arange(-4.0, -1.4, 0.125), -1.25, -1.0, -0.5, 0.5]
"""The nodes are closest where the worst outcomes fall, since a fat tail curves most there."""
GRID_LEVELS: tuple[float, ...] = tuple(special.ndtr(-NODES).tolist())
PATHS = 2000
TIE = 1e-9
DRAWS_AT_ONCE = 2**15
_STEP = 0.125
"""Every node is a multiple of this, so a score's step tells which two nodes it lies between."""
_BELOW = np.searchsorted(NODES[:-1], np.arange(NODES[0], NODES[-1], _STEP), side="right") - 1


class QuantileGrid(NamedTuple):
    quantiles: Floats
    """(bars, nodes). These are quantiles of returns, so a loss is negative."""
    scores: Floats
    """(bars,). The normal score of each return's rank in its forecast distribution."""


class RankTest(NamedTuple):
    z3: float
    z3_p: float


def rank_outcomes(returns: Floats, quantiles: Floats) -> QuantileGrid:
    quantiles = np.ascontiguousarray(quantiles)
    return QuantileGrid(quantiles, _scores(returns, quantiles, NODES))


def rank_test(grid: QuantileGrid, tail: float) -> RankTest:
    """Return Z3 and its one-sided p-value: the chance that a correct model gets one this low."""
    bars = len(grid.scores)
    worst = math.floor(round(bars * tail, 9))
    if worst == 0:
        raise UntestableError("less than one breach is expected")
    expected = -np.einsum("tg,g->t", grid.quantiles, _expected_weights(bars, worst))
    if not (expected > 0.0).all():
        raise UntestableError("ES is not always above zero")
    average = np.einsum("t,tg->g", 1.0 / expected, grid.quantiles) / bars
    lowest = np.partition(grid.scores, worst - 1)[:worst]
    statistic = 1.0 + float(_weights(lowest, np.ones(worst), NODES) @ average)
    null = 1.0 + np.einsum("pg,g->p", _simulated_weights(bars, worst), average)
    # A bounded distribution, such as a historical one, bounds the statistic too.
    if simulated_p(null, 1.0 + float(average[0]) + TIE) >= SIGNIFICANCE:
        raise UntestableError("the forecast distribution ends too soon for any loss to be rejected")
    return RankTest(statistic, simulated_p(null, statistic + TIE))


@lru_cache(maxsize=256)
def _expected_weights(bars: int, worst: int) -> Floats:
    """Return the nodes' expected weights under a correct model, by equation 17.

    One of the k lowest of n ranks has a density proportional to I_(1-p)(n-k, k).
    """
    scores = np.linspace(-9.0, 6.0, 7501)
    density = special.betainc(bars - worst, worst, special.ndtr(-scores)) * np.exp(-0.5 * scores**2)
    return _weights(scores, density, NODES)


@lru_cache(maxsize=256)
def _simulated_weights(bars: int, worst: int) -> Floats:
    """Simulate the nodes' weights under a correct model, as (paths, nodes).

    The (k + 1)th lowest rank is Beta(k + 1, n - k), and the k lowest are uniform below it.
    """
    random = np.random.default_rng(SEED)
    ceilings = random.beta(worst + 1, bars - worst, path_count(PATHS, worst))
    weights, paths = np.zeros((len(ceilings), len(NODES))), max(DRAWS_AT_ONCE // worst, 1)
    for first in range(0, len(ceilings), paths):
        tops = ceilings[first : first + paths, None]
        ranks = random.random((len(tops), worst))
        np.subtract(1.0, ranks, out=ranks)
        ranks *= tops
        _add_equal_weights(normal_scores(ranks), weights[first : first + paths])
    return weights


@kernel
def _add_equal_weights(scores: Floats, weights: Floats) -> None:
    """Add what `_weights` gives for each row of `scores`, with equal masses, to `weights`.

    `scores` is (paths, k) and `weights` is (paths, nodes). A weight is linear in the scores within
    a step, so only their count and sum are needed.
    """
    steps, draws = len(_BELOW), scores.shape[1]
    counts, sums = np.zeros(steps), np.zeros(steps)
    for path in range(len(scores)):
        for i in range(draws):
            place = (scores[path, i] - NODES[0]) / _STEP
            step = np.uint32(min(max(place, 0.0), steps - 1.0))
            counts[step] += 1.0
            sums[step] += scores[path, i]
        for k in range(steps):
            node = _BELOW[k]
            share = (sums[k] - counts[k] * NODES[node]) / (NODES[node + 1] - NODES[node])
            weights[path, node + 1] += share / draws
            weights[path, node] += (counts[k] - share) / draws
            counts[k] = sums[k] = 0.0


@kernel
def _weights(scores: Floats, masses: Floats, nodes: Floats) -> Floats:
    """Return the nodes' weights that give the mean of the interpolated quantiles at `scores`.

    `scores` and their `masses` are (k,).
    """
    weights, total = np.zeros(len(nodes)), 0.0
    for i in range(len(scores)):
        upper = len(nodes) - 1
        while upper > 1 and nodes[upper - 1] > scores[i]:
            upper -= 1
        share = (scores[i] - nodes[upper - 1]) / (nodes[upper] - nodes[upper - 1])
        weights[upper] += masses[i] * share
        weights[upper - 1] += masses[i] * (1.0 - share)
        total += masses[i]
    for node in range(len(nodes)):
        weights[node] /= total
    return weights


@kernel
def _scores(returns: Floats, quantiles: Floats, nodes: Floats) -> Floats:
    """Return the normal score of each return's rank. `quantiles` is (bars, nodes)."""
    scores, top = np.empty(len(returns)), len(nodes) - 1
    for t in range(len(returns)):
        grid, upper = quantiles[t], top
        while upper > 1 and grid[upper - 1] > returns[t]:
            upper -= 1
        slope = (grid[upper] - grid[upper - 1]) / (nodes[upper] - nodes[upper - 1])
        if not grid[0] <= returns[t] < grid[top]:
            # A historical distribution is flat at its ends, so extrapolate by the mean slope.
            slope = max(slope, (grid[top] - grid[0]) / (nodes[top] - nodes[0]))
        scores[t] = nodes[upper - 1] + (returns[t] - grid[upper - 1]) / slope
    return scores
