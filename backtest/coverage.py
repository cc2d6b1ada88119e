"""Tests of how often VaR is breached, from counts alone.

`tail` is 1 - level. Everything works in logs, so no breaches and a million bars are both ordinary.
"""

import math
from typing import Literal, NamedTuple

from forecasters.compiled import kernel

AMBER_FROM = 0.95
RED_FROM = 0.9999

Zone = Literal["green", "amber", "red"]
ZONES: tuple[Zone, ...] = ("green", "amber", "red")
GREEN, AMBER, RED = range(3)


class Coverage(NamedTuple):
    """The tests over some run of bars. What cannot be computed yet is None, never a pass."""

    observations: int
    breaches: int
    ae: float | None
    kupiec_p: float | None
    independence_p: float | None
    christoffersen_p: float | None
    traffic_light: Zone | None


def tail_of(level: float) -> float:
    """1 - level, without the rounding error of the subtraction."""
    return round(1.0 - level, 15)


@kernel
def kupiec(observations: int, breaches: int, tail: float) -> float:
    """Kupiec's (1995) likelihood ratio of the breach rate x / n against a, chi-squared(1).

    LR = 2 [x log(x / na) + (n - x) log((n - x) / (n - na))]
    """
    expected = observations * tail
    ratio = _deviance(breaches, expected) + _deviance(
        observations - breaches, observations - expected
    )
    return max(ratio, 0.0)


@kernel
def independence(n00: int, n01: int, n10: int, n11: int) -> float:
    """Christoffersen's (1998) likelihood ratio that breaches do not cluster, chi-squared(1).

    nij counts bars in state j after a bar in state i, where 1 is a breach. Adding Kupiec's ratio
    gives the test of conditional coverage, chi-squared(2).
    """
    pairs = n00 + n01 + n10 + n11
    if pairs == 0:
        return 0.0
    rate = (n01 + n11) / pairs
    return kupiec(n00 + n01, n01, rate) + kupiec(n10 + n11, n11, rate)


@kernel
def p_value_1df(statistic: float) -> float:
    """The upper tail of chi-squared(1)."""
    return math.erfc(math.sqrt(statistic / 2.0))


@kernel
def p_value_2df(statistic: float) -> float:
    """The upper tail of chi-squared(2)."""
    return math.exp(-statistic / 2.0)


@kernel
def binomial_mass(observations: int, breaches: int, tail: float) -> float:
    """The probability of exactly this many breaches under a correct model."""
    quiet = observations - breaches
    if quiet < 0:
        return 0.0
    ways = math.lgamma(observations + 1.0) - math.lgamma(breaches + 1.0) - math.lgamma(quiet + 1.0)
    return math.exp(ways + breaches * math.log(tail) + quiet * math.log1p(-tail))


@kernel
def traffic_light(breaches: int, at_most: float) -> int:
    """The Basel zone, from the binomial probability of at most this many breaches.

    No breaches is always green, though in a short sample its probability is above 95%.
    """
    if breaches == 0 or at_most < AMBER_FROM:
        return GREEN
    return AMBER if at_most < RED_FROM else RED


@kernel
def _deviance(observed: int, expected: float) -> float:
    return 2.0 * observed * math.log(observed / expected) if observed else 0.0
