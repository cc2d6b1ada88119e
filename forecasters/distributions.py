"""The quantile and tail mean of each error distribution, at zero mean and unit variance.

For a tail probability a, the quantile is q with P(z <= q) = a and the tail mean is E[z | z <= q].
Both are returns, so they are negative in the loss tail.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Floats


class Tail(NamedTuple):
    quantile: Floats
    mean: Floats


def normal_tail(tails: Floats) -> Tail:
    """The standard normal: the tail mean is -pdf(q) / a."""
    quantile = special.ndtri(tails)
    return Tail(quantile, -np.exp(-0.5 * quantile**2) / (math.sqrt(2.0 * math.pi) * tails))


def student_tail(tails: Floats, df: float, skew: float = 0.0) -> Tail:
    """Hansen's (1994) skewed t, which is Student's t scaled to unit variance when `skew` is 0.

    With T a unit-variance t, y = b z + a is (1 - skew) T below zero and (1 + skew) T above it,
    and E[T; T <= x] = -(df - 2 + x^2) / (df - 1) * pdf(x).
    """
    log_peak, shift, stretch = skewt_constants(df, skew)
    on_left = tails < (1.0 - skew) / 2.0
    side = np.where(on_left, 1.0 - skew, 1.0 + skew)
    probability = np.where(on_left, tails, tails + skew) / side
    x = special.stdtrit(df, probability) * math.sqrt((df - 2.0) / df)

    below_zero = -math.exp(log_peak) * (df - 2.0) / (df - 1.0)
    below_x = below_zero * (1.0 + x**2 / (df - 2.0)) ** ((1.0 - df) / 2.0)
    partial = side**2 * below_x + ((1.0 - skew) ** 2 - side**2) * below_zero
    return Tail((side * x - shift) / stretch, (partial / tails - shift) / stretch)


@kernel
def skewt_constants(df: float, skew: float) -> tuple[float, float, float]:
    """Hansen's log c, a and b: the log of the t's peak, and the shift and stretch of z."""
    log_peak = (
        math.lgamma((df + 1.0) / 2.0) - math.lgamma(df / 2.0) - 0.5 * math.log(math.pi * (df - 2.0))
    )
    shift = 4.0 * skew * math.exp(log_peak) * (df - 2.0) / (df - 1.0)
    return log_peak, shift, math.sqrt(1.0 + 3.0 * skew * skew - shift * shift)


@lean_kernel
def empirical_tail(ordered: Floats, tail: float) -> tuple[float, float]:
    """The linearly interpolated quantile of an ascending sample, and the mean at or below it."""
    # Rounding keeps a rank that is whole on paper, such as 100 * 0.29, from falling just short.
    rank = round((len(ordered) - 1) * tail * 1e9) / 1e9
    below = int(rank)
    above = min(below + 1, len(ordered) - 1)
    quantile = ordered[below] + (rank - below) * (ordered[above] - ordered[below])
    total, count = 0.0, 0
    while count < len(ordered) and ordered[count] <= quantile:
        total += ordered[count]
        count += 1
    return quantile, min(total / count, quantile)  # A mean of equal values can round upwards.
