"""Step Nelson's (1991) EGARCH, whose recursion is in the logarithm of the variance.

    ln h <- omega + alpha (|z| - sqrt(2 / pi)) + gamma z + beta ln h,    z = e / sqrt(h)

A negative gamma makes a fall count for more than a rise.
"""

import math

from forecasters.compiled import lean_kernel
from forecasters.garch.point import ALPHA, BETA, GAMMA, OMEGA, WINDOW_VARIANCE
from forecasters.protocol import Floats

MEAN_SIZE = math.sqrt(2.0 / math.pi)
"""The mean of |z| for normal errors. As in arch, omega absorbs the difference for other errors."""
LEAST_OF_WINDOW = 0.01
LEAST_OF_ERROR = 0.04
MOST_OF_ERROR = 0.5


@lean_kernel
def limited_step(point: Floats, h: float, e: float) -> float:
    """Return the variance that is forecast after the error e. With v the window's variance:

        max(LEAST_OF_WINDOW v, LEAST_OF_ERROR e^2) <= next h <= max(h, v) + MOST_OF_ERROR e^2

    Left alone it is exponential in z. A crash then gives a VaR of many times the price, and a leap
    or flat prices give one of nothing. The likelihood has no such limits, so the fit is arch's.
    """
    v, free = point[WINDOW_VARIANCE], _step(point, math.log(h), e / math.sqrt(h))
    least = max(LEAST_OF_WINDOW * v, LEAST_OF_ERROR * e * e)
    return min(max(free, least), max(h, v) + MOST_OF_ERROR * e * e)


@lean_kernel
def step_with_slopes(point: Floats, h: float, e: float, h_by: Floats, e_by: Floats) -> float:
    """Return the next variance, and turn `h_by` into its derivatives by the point.

    `h_by` and `e_by` are the derivatives of h and e. All three arrays have shape (k,).
    """
    log_h, root = math.log(h), math.sqrt(h)
    z = e / root
    following, by_z = _step(point, log_h, z), point[GAMMA] + math.copysign(point[ALPHA], z)
    by_h, by_e = following * (point[BETA] - 0.5 * by_z * z) / h, following * by_z / root
    for i in range(len(point)):
        h_by[i] = by_h * h_by[i] + by_e * e_by[i]
    h_by[OMEGA] += following
    h_by[ALPHA] += following * (abs(z) - MEAN_SIZE)
    h_by[GAMMA] += following * z
    h_by[BETA] += following * log_h
    return following


@lean_kernel
def _step(point: Floats, log_h: float, z: float) -> float:
    news = point[ALPHA] * (abs(z) - MEAN_SIZE) + point[GAMMA] * z
    return math.exp(point[OMEGA] + news + point[BETA] * log_h)
