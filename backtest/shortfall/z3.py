"""Acerbi and Szekely's (2014) Z3, from each outcome's rank in its own forecast distribution.

With U those ranks, Q_t the forecast's quantile function and k = floor(n a), bar t's ES is estimated
as minus the mean of Q_t over the k lowest U. Then Z3 = 1 - mean(that estimate / its expectation),
which is negative if the tail is too thin (Pele et al. 2025, equations 15 to 17).

A distribution is given as a ladder: its quantiles at the normal scores `RUNGS`, joined by straight
lines, which is exact for a normal. Every term is then a weighted sum of rungs, and the weights of a
correct model can be simulated once for all series of the same length.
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

RUNGS = np.r_[-7.0, -6.0, -5.0, -4.5, -4.25, np.arange(-4.0, -1.4, 0.125), -1.25, -1.0, -0.5, 0.5]
"""Closest where the worst outcomes fall, and a fat tail bends the most."""
LADDER_LEVELS: tuple[float, ...] = tuple(special.ndtr(-RUNGS).tolist())
PATHS = 2000
TIE = 1e-9
DRAWS_AT_ONCE = 2**15
_STEP = 0.125
"""Every rung is a multiple of this, so a score's step tells which two rungs it lies between."""
_BELOW = np.searchsorted(RUNGS[:-1], np.arange(RUNGS[0], RUNGS[-1], _STEP), side="right") - 1


class Ladder(NamedTuple):
    quantiles: Floats
    """Returns, so the tail is negative: a row for each bar, a column for each rung."""
    scores: Floats
    """The normal score of each outcome's rank."""


class RankTest(NamedTuple):
    z3: float
    z3_p: float


def rank_outcomes(returns: Floats, quantiles: Floats) -> Ladder:
    quantiles = np.ascontiguousarray(quantiles)
    return Ladder(quantiles, _scores(returns, quantiles, RUNGS))


def rank_test(ladder: Ladder, tail: float) -> RankTest:
    """The p-value is one-sided: the chance that a correct model gets a Z3 this low."""
    bars = len(ladder.scores)
    worst = math.floor(round(bars * tail, 9))
    if worst == 0:
        raise UntestableError("less than one breach is expected")
    expected = -np.einsum("tg,g->t", ladder.quantiles, _expected_weights(bars, worst))
    if not (expected > 0.0).all():
        raise UntestableError("ES is not always above zero")
    average = np.einsum("t,tg->g", 1.0 / expected, ladder.quantiles) / bars
    lowest = np.partition(ladder.scores, worst - 1)[:worst]
    statistic = 1.0 + float(_weights(lowest, np.ones(worst), RUNGS) @ average)
    null = 1.0 + np.einsum("pg,g->p", _simulated_weights(bars, worst), average)
    # A distribution with a worst value, as a sample has, puts a floor under the statistic.
    if simulated_p(null, 1.0 + float(average[0]) + TIE) >= SIGNIFICANCE:
        raise UntestableError("the forecast distribution ends too soon for any loss to be rejected")
    return RankTest(statistic, simulated_p(null, statistic + TIE))


@lru_cache(maxsize=256)
def _expected_weights(bars: int, worst: int) -> Floats:
    """Equation 17: one of the k lowest of n ranks has a density proportional to I_(1-p)(n-k, k)."""
    scores = np.linspace(-9.0, 6.0, 7501)
    density = special.betainc(bars - worst, worst, special.ndtr(-scores)) * np.exp(-0.5 * scores**2)
    return _weights(scores, density, RUNGS)


@lru_cache(maxsize=256)
def _simulated_weights(bars: int, worst: int) -> Floats:
    """Given the next rank, which is Beta(k + 1, n - k), the k lowest are uniform below it."""
    random = np.random.default_rng(SEED)
    ceilings = random.beta(worst + 1, bars - worst, path_count(PATHS, worst))
    weights, paths = np.zeros((len(ceilings), len(RUNGS))), max(DRAWS_AT_ONCE // worst, 1)
    for first in range(0, len(ceilings), paths):
        tops = ceilings[first : first + paths, None]
        ranks = random.random((len(tops), worst))
        np.subtract(1.0, ranks, out=ranks)
        ranks *= tops
        _add_equal_weights(normal_scores(ranks), weights[first : first + paths])
    return weights


@kernel
def _add_equal_weights(scores: Floats, weights: Floats) -> None:
    """As `_weights` for each row. A weight is linear in a step's scores, so they are summed."""
    steps, draws = len(_BELOW), scores.shape[1]
    counts, sums = np.zeros(steps), np.zeros(steps)
    for path in range(len(scores)):
        for i in range(draws):
            place = (scores[path, i] - RUNGS[0]) / _STEP
            step = np.uint32(min(max(place, 0.0), steps - 1.0))
            counts[step] += 1.0
            sums[step] += scores[path, i]
        for k in range(steps):
            rung = _BELOW[k]
            share = (sums[k] - counts[k] * RUNGS[rung]) / (RUNGS[rung + 1] - RUNGS[rung])
            weights[path, rung + 1] += share / draws
            weights[path, rung] += (counts[k] - share) / draws
            counts[k] = sums[k] = 0.0


@kernel
def _weights(scores: Floats, masses: Floats, rungs: Floats) -> Floats:
    """The weights on the rungs that give a ladder's mean at these scores."""
    weights, total = np.zeros(len(rungs)), 0.0
    for i in range(len(scores)):
        upper = len(rungs) - 1
        while upper > 1 and rungs[upper - 1] > scores[i]:
            upper -= 1
        share = (scores[i] - rungs[upper - 1]) / (rungs[upper] - rungs[upper - 1])
        weights[upper] += masses[i] * share
        weights[upper - 1] += masses[i] * (1.0 - share)
        total += masses[i]
    for rung in range(len(rungs)):
        weights[rung] /= total
    return weights


@kernel
def _scores(returns: Floats, quantiles: Floats, rungs: Floats) -> Floats:
    scores, top = np.empty(len(returns)), len(rungs) - 1
    for t in range(len(returns)):
        ladder, upper = quantiles[t], top
        while upper > 1 and ladder[upper - 1] > returns[t]:
            upper -= 1
        slope = (ladder[upper] - ladder[upper - 1]) / (rungs[upper] - rungs[upper - 1])
        if not ladder[0] <= returns[t] < ladder[top]:
            # A historical distribution ends flat, and a loss beyond it must still get a score.
            slope = max(slope, (ladder[top] - ladder[0]) / (rungs[top] - rungs[0]))
        scores[t] = rungs[upper - 1] + (returns[t] - ladder[upper - 1]) / slope
    return scores
