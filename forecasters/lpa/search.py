"""Spokoiny's (1998) search for the latest break, in a zero-mean GARCH(1,1) with normal errors.

The windows are n_k = round(60 * 1.2^k). Step k looks for a break from n_(k-1) to n_k bars ago,
inside the last n_(k+1) bars: T is the largest gain in log-likelihood from fitting the two sides
apart. It is compared with a multiplier bootstrap, and the first rejection leaves n_(k-1).
"""

import math

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import kernel
from forecasters.garch.estimate import best_peak, standardise, without_halts
from forecasters.garch.form import Form
from forecasters.garch.point import ALPHA, OMEGA, PLAIN_SIZE, SHARE, Sample, first_variance
from forecasters.garch.search import climb
from forecasters.normal import moments
from forecasters.protocol import Floats

SHORTEST = 60
GROWTH = 1.2
STRIDE = 5
SHORTEST_SIDE = 12
TOLERANCE = 1e-3

Noise = NDArray[np.float32]
"""Holds each bootstrap weight minus one, with shape (returns, draws)."""


@kernel
def unbroken_length(returns: Floats, form: Form, noise: Noise, confidence: float) -> int:
    """Return the length of the latest window with no break in it.

    `returns` has shape (n,), and `noise` at least n rows. Long runs of zero returns are left out of
    the search, but count towards the length.
    """
    nothing = np.zeros(len(returns) + 1)
    moving = without_halts(returns, nothing)[0]
    k = 1
    while True:
        accepted, span = _length(k - 1), min(_length(k + 1), len(moving))
        oldest = min(_length(k), span - SHORTEST_SIDE + 1)
        if oldest <= accepted:
            return len(returns)
        interval, draws = moving[len(moving) - span :], noise[len(noise) - span :]
        if _has_break(interval, form, draws, accepted, oldest, confidence):
            length = accepted
            while len(without_halts(returns[len(returns) - length :], nothing)[0]) < accepted:
                length += 1
            return length
        k += 1


@kernel
def _length(k: int) -> int:
    return round(SHORTEST * GROWTH**k)


@kernel
def _has_break(
    returns: Floats, form: Form, noise: Noise, newest: int, oldest: int, confidence: float
) -> bool:
    """Test for a break from `newest` up to `oldest` bars ago. If the fit fails, there is none."""
    mean, scale = moments(returns)
    if not scale > 1e-9 * abs(mean):
        return False
    sample = standardise(returns, np.zeros(len(returns) + 1), mean, scale, form)
    whole = np.full(PLAIN_SIZE, np.nan)
    together = best_peak(sample, form.lower, form.upper, whole, np.bool_(True))
    if together == math.inf:
        return False

    statistic, simulated = 0.0, np.zeros(noise.shape[1])
    early, late = whole.copy(), whole.copy()
    for ago in range(newest, oldest, STRIDE):
        cut = len(returns) - ago
        before, after = _split(sample, whole, cut)
        apart = _refit(before, form, early, whole) + _refit(after, form, late, whole)
        if apart < math.inf:
            statistic = max(statistic, together - apart)
            sides = _scores(before, early, noise[:cut]), _scores(after, late, noise[cut:])
            _raise_to_gain(simulated, sides[0], sides[1])
    exceeded = 0
    for draw in simulated:
        exceeded += int(draw < statistic)
    return exceeded >= confidence * len(simulated) - 1e-9


@kernel
def _split(sample: Sample, whole: Floats, cut: int) -> tuple[Sample, Sample]:
    """Split the sample at `cut`.

    The later side starts from the joint fit's variance, so that equal parameters on both sides gain
    nothing.
    """
    returns, beta = sample.returns, whole[SHARE] * (1.0 - whole[ALPHA])
    h, start = first_variance(sample, whole)
    for t in range(cut):
        news = whole[ALPHA] * returns[t] ** 2 + beta * h
        start = news / (whole[ALPHA] + beta) if whole[ALPHA] + beta > 0.0 else h
        h = whole[OMEGA] + news
    return (
        Sample(returns[:cut], sample.predictions, 0.0, sample.start, 0.0, sample.terms),
        Sample(returns[cut:], sample.predictions, 0.0, start, 0.0, sample.terms),
    )


@kernel
def _refit(side: Sample, form: Form, point: Floats, whole: Floats) -> float:
    """Fit one side, starting from the previous cut's nearby fit, or else from the joint fit."""
    value = climb(side, point, form.lower, form.upper, TOLERANCE)
    if value == math.inf:
        for i in range(PLAIN_SIZE):
            point[i] = whole[i]
        value = climb(side, point, form.lower, form.upper, TOLERANCE)
    return value


@kernel
def _scores(side: Sample, point: Floats, noise: Noise) -> tuple[Noise, Floats]:
    """Return a side's bootstrap scores, of shape (3, draws), and its information, (3, 3).

    Both are by omega, alpha and beta, at the side's fit.
    """
    alpha, beta = point[ALPHA], point[SHARE] * (1.0 - point[ALPHA])
    h, before = first_variance(side, point)
    slopes = (1.0, before, before)
    scores, information = np.zeros((3, noise.shape[1]), dtype=np.float32), np.zeros((3, 3))
    for t in range(len(side.returns)):
        square = side.returns[t] ** 2
        for i in range(3):
            score = np.float32(0.5 * (square / h - 1.0) * slopes[i] / h)
            for draw in range(noise.shape[1]):
                scores[i, draw] += score * noise[t, draw]
            for j in range(3):
                information[i, j] += slopes[i] * slopes[j] * (0.5 / (h * h))
        slopes = (1.0 + beta * slopes[0], square + beta * slopes[1], h + beta * slopes[2])
        h = point[OMEGA] + alpha * square + beta * h
    return scores, information


@kernel
def _raise_to_gain(
    largest: Floats, early: tuple[Noise, Floats], late: tuple[Noise, Floats]
) -> None:
    """Raise each draw's maximum to its gain at this cut, to second order.

    A side with score g and information H gains g' inv(H) g / 2 from a refit. In the joint fit the
    sides are tied at their fitted difference, so they move together and their g and H add.
    """
    scores, information = early[0].copy(), early[1].copy()
    for i in range(3):
        for draw in range(len(largest)):
            scores[i, draw] += late[0][i, draw]
        for j in range(3):
            information[i, j] += late[1][i, j]
    for draw in range(len(largest)):
        apart = _gain(early[0], early[1], draw) + _gain(late[0], late[1], draw)
        largest[draw] = max(largest[draw], apart - _gain(scores, information, draw))


@kernel
def _gain(scores: Noise, h: Floats, draw: int) -> float:
    """Return g' inv(H) g / 2 for one draw, by Gaussian elimination.

    The ridge is for alpha = 0, where omega and beta cannot be told apart.
    """
    ridge = 1.0 + 1e-6
    first, pivot = float(scores[0, draw]), h[0, 0] * ridge
    second = scores[1, draw] - first * h[0, 1] / pivot
    second_pivot = h[1, 1] * ridge - h[0, 1] ** 2 / pivot + 1e-300
    cross = h[1, 2] - h[0, 1] * h[0, 2] / pivot
    third = scores[2, draw] - first * h[0, 2] / pivot - second * cross / second_pivot
    third_pivot = h[2, 2] * ridge - h[0, 2] ** 2 / pivot - cross**2 / second_pivot + 1e-300
    return float(0.5 * (first**2 / pivot + second**2 / second_pivot + third**2 / third_pivot))
