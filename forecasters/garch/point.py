"""The GARCH parameters as a point whose constraints are all simple bounds, and a fit's data.

    r = mu + slope p + x,    x is ARMA in e,    e = sqrt(h) z
    h <- omega + load p^2 + alpha (1 - lean sign(e)) news + beta h

p is a predicted return. The news is e^2, or if score-driven h (df + 1) z^2 / (df - 2 + z^2).

A plain point holds mu, omega, alpha, the share beta / (1 - alpha), 1 / df and the skew. A share
below one is the same as alpha + beta < 1, and 1 / df keeps the likelihood curved as the t nears the
normal. An extended point goes on with lean, slope, load, and the partial autocorrelations of the AR
and then the MA part, which make it stationary and invertible whenever they are inside (-1, 1).

EGARCH, whose recursion is in `exponential`, has an extended point. It keeps beta in the place of
the share, gamma in that of lean, and the window's variance, which is not fitted, in that of load.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats

MU, OMEGA, ALPHA, SHARE, INVERSE_DF, SKEW, LEAN, SLOPE, LOAD, LAGS = range(10)
PLAIN_SIZE = LEAN
BETA, GAMMA, WINDOW_VARIANCE = SHARE, LEAN, LOAD


class Terms(NamedTuple):
    """What a point cannot say of itself."""

    student: bool
    score_driven: bool
    ar: int
    ma: int
    exponential: bool = False


class Sample(NamedTuple):
    """A window of returns, scaled to unit variance, and how its variance recursion starts.

    The variance and the squared error before the first return are both taken to be
    `start + start_pull * (mu - mean)^2`. `predictions[t]` is of `returns[t]`, and has one more.
    """

    returns: Floats
    predictions: Floats
    mean: float
    start: float
    start_pull: float
    terms: Terms


@kernel
def first_variance(sample: Sample, point: Floats) -> tuple[float, float]:
    """The variance of the first return, and the pre-sample variance that it grew from."""
    before = sample.start + sample.start_pull * (point[MU] - sample.mean) ** 2
    if sample.terms.exponential:
        return math.exp(point[OMEGA] + point[BETA] * math.log(before)), before
    persistence = point[ALPHA] + point[SHARE] * (1.0 - point[ALPHA])
    load = point[LOAD] * sample.predictions[0] ** 2 if len(point) > PLAIN_SIZE else 0.0
    return point[OMEGA] + load + persistence * before, before


@kernel
def lag_weights(point: Floats, terms: Terms) -> tuple[Floats, Floats]:
    """The AR and then the MA coefficients, and their derivatives by the point's last entries.

    This is the Durbin-Levinson recursion, with the sign turned for the MA part.
    """
    count = terms.ar + terms.ma
    weights, slopes = np.zeros(count), np.zeros((count, count))
    for first, order, sign in ((0, terms.ar, 1.0), (terms.ar, terms.ma, -1.0)):
        for k in range(first, first + order):
            partial, old, old_slopes = point[LAGS + k], weights.copy(), slopes.copy()
            for i in range(first, k):
                mirror = first + k - 1 - i
                weights[i] -= partial * old[mirror]
                for j in range(first, k):
                    slopes[i, j] -= partial * old_slopes[mirror, j]
                slopes[i, k] = -old[mirror]
            weights[k], slopes[k, k] = sign * partial, sign
    return weights, slopes
