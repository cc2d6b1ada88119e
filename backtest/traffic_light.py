"""The Basel traffic light of a whole sample: its probabilities, multiplier and history."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from backtest.coverage import AMBER_FROM, RED_FROM
from backtest.untestable import UntestableError
from forecasters.protocol import Flags

BASEL_BARS, BASEL_TAIL = 250, 0.01
MULTIPLIERS = (1.5, 1.5, 1.5, 1.5, 1.5, 1.7, 1.76, 1.83, 1.88, 1.92, 2.0)
"""The multiplier for each number of breaches in the last 250 bars at 99%, up to ten or more."""


class Binomial(NamedTuple):
    binomial_z: float
    binomial_p: float
    traffic_light_probability: float
    """The probability of at most this many breaches. It decides the zone."""
    traffic_light_normal: float
    """Its normal approximation, which Pele et al. use."""


def binomial_test(breach: Flags, tail: float) -> Binomial:
    """z = (x - n a) / sqrt(n a (1 - a)), two-sided against the normal, as MATLAB's `bin`."""
    bars, breaches = len(breach), int(np.count_nonzero(breach))
    z = (breaches - bars * tail) / math.sqrt(bars * tail * (1.0 - tail))
    at_most = float(special.bdtr(breaches, bars, tail))
    return Binomial(z, math.erfc(abs(z) / math.sqrt(2.0)), at_most, float(special.ndtr(z)))


def basel_multiplier(breach: Flags) -> float:
    """Return the capital multiplier for these breaches of 99% VaR."""
    if len(breach) < BASEL_BARS:
        raise UntestableError(f"there are fewer than {BASEL_BARS} bars")
    return MULTIPLIERS[min(int(np.count_nonzero(breach[-BASEL_BARS:])), len(MULTIPLIERS) - 1)]


def zone_history(breach: Flags, tail: float, window: int) -> NDArray[np.uint8]:
    """Return the index in ZONES after each bar, over the last `window` bars, as shown live."""
    so_far = np.cumsum(breach, dtype=np.int64)
    counts = so_far.copy()
    counts[window:] -= so_far[:-window]
    filling = special.bdtr(counts[:window], np.arange(1, min(window, len(breach)) + 1), tail)
    full = special.bdtr(np.arange(counts.max(initial=0) + 1), window, tail)[counts[window:]]
    at_most = np.concatenate((filling, full))
    zones: NDArray[np.uint8] = np.digitize(at_most, (AMBER_FROM, RED_FROM)).astype(np.uint8)
    zones[counts == 0] = 0
    return zones
