"""Acerbi and Szekely's (2014) Z2: are breaches as frequent and as large as ES says?"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from backtest.scores import breached, ordered_sum
from backtest.simulation import SEED, simulated_p
from backtest.untestable import UntestableError
from forecasters.compiled import kernel
from forecasters.protocol import Floats

PATHS = 20_000
DEGREES = np.array([2.5, 3.0, 4.0, 5.0, 7.0, 12.0, 1000.0])
STRATA = 16_384
MOST_DRAWS = 150
"""A path with more breaches draws this many, and scales the sum to the right mean and variance."""


def z2(returns: Floats, var: Floats, es: Floats, tail: float) -> float:
    """1 + sum(r * breach / ES) / (n a). It is zero on average, and negative if ES is too small."""
    breach = breached(returns, var)
    if (es[breach] <= 0.0).any():
        raise UntestableError("ES is not above zero at a breach")
    return 1.0 + ordered_sum(returns[breach] / es[breach]) / (len(returns) * tail)


def z2_p(statistic: float, var: Floats, es: Floats, tail: float) -> float:
    """Return the one-sided p-value: the chance that a correct model gets a Z2 this low."""
    positive = es > 0.0
    if not positive.any():
        raise UntestableError("ES is never above zero")
    ratio = float(np.mean(var[positive] / es[positive]))
    return simulated_p(simulate_z2(len(var), tail, ratio), statistic)


def simulate_z2(bars: int, tail: float, ratio: float) -> Floats:
    """Simulate Z2 under a correct model whose VaR is `ratio` times its ES.

    VaR and ES do not determine the tail's shape. It is taken from the Student t with the nearest
    ratio, so the test is the same for any model, and exact for a normal or a t.
    """
    breaches, excess = _paths(bars, tail, float(DEGREES[np.abs(_ratios(tail) - ratio).argmin()]))
    return 1.0 - (ratio * breaches + (1.0 - ratio) * excess) / (bars * tail)


@lru_cache(maxsize=64)
def _ratios(tail: float) -> Floats:
    """Return VaR over ES for a Student t with each of `DEGREES`."""
    ratios: Floats = special.stdtrit(DEGREES, tail) / (_partial_mean(DEGREES, tail) / tail)
    return ratios


def _partial_mean(df: Floats | float, probability: Floats | float) -> Floats:
    """E[T; T <= x] = -(df + x^2) / (df - 1) * pdf(x), at the x with that probability."""
    x = special.stdtrit(df, probability)
    density = (1.0 + x * x / df) ** (-(df + 1.0) / 2.0) / (np.sqrt(df) * special.beta(0.5, df / 2))
    partial: Floats = -(df + x * x) / (df - 1.0) * density
    return partial


@lru_cache(maxsize=64)
def _excesses(tail: float, df: float) -> Floats:
    """Return the mean loss beyond VaR in each equally likely stratum, scaled to average one."""
    edges = _partial_mean(df, np.linspace(0.0, tail, STRATA + 1)[1:])
    excess: Floats = special.stdtrit(df, tail) - np.diff(edges, prepend=0.0) * STRATA / tail
    return excess / float(excess.mean())


@lru_cache(maxsize=256)
def _paths(bars: int, tail: float, df: float) -> tuple[Floats, Floats]:
    """Return each simulated path's number of breaches, and the sum of their excesses."""
    breaches, picks = _draws(bars, tail)
    return breaches, _sum_excesses(breaches, _excesses(tail, df), picks)


@lru_cache(maxsize=8)
def _draws(bars: int, tail: float) -> tuple[Floats, NDArray[np.uint16]]:
    """Draw each path's number of breaches, and 16 random bits for each excess.

    The models of a series share these. They take up to 6 MB, so few are cached.
    """
    random = np.random.default_rng(SEED)
    breaches = random.binomial(bars, tail, PATHS).astype(np.float64)
    words = random.bit_generator.random_raw(int(np.minimum(breaches, MOST_DRAWS).sum()) // 4 + 1)
    return breaches, words.astype("<u8", copy=False).view("<u2")


@kernel
def _sum_excesses(breaches: Floats, excesses: Floats, picks: NDArray[np.uint16]) -> Floats:
    """Sum each path's excesses. `breaches` is (paths,), and each pick chooses one excess."""
    sums, used = np.zeros(len(breaches)), 0
    for path in range(len(breaches)):
        draws, total = min(int(breaches[path]), MOST_DRAWS), 0.0
        for i in range(used, used + draws):
            total += excesses[np.uint16(picks[i] // (2**16 // STRATA))]
        used += draws
        if draws:
            sums[path] = breaches[path] + (total - draws) * math.sqrt(breaches[path] / draws)
    return sums
