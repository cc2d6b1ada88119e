"""Fit GARCH(1,1) to one window: where the search starts, and what counts as a fit."""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel
from forecasters.garch.likelihood import (
    ALPHA,
    INVERSE_DF,
    MU,
    OMEGA,
    SHARE,
    SIZE,
    SKEW,
    Sample,
    first_variance,
)
from forecasters.garch.search import climb
from forecasters.normal import moments
from forecasters.protocol import Floats

COLD_STARTS = ((0.08, 0.97), (0.25, 0.5), (0.015, 0.997))
"""Alpha and share. Stock returns often give the likelihood a short- and a long-memory peak."""
COLD_TOLERANCE = 1e-10
WARM_TOLERANCE = 1e-6
LONGEST_FLAT_RUN = 5


class Form(NamedTuple):
    """Which GARCH is fitted. The bounds are on the point, for returns of unit variance."""

    lower: Floats
    upper: Floats
    student: bool
    backcast: bool


def make_form(*, constant_mean: bool, dist: str, backcast: bool) -> Form:
    """A parameter that the model does not have is pinned between equal bounds."""
    student = dist in ("t", "skewt")
    mean = 10.0 if constant_mean else 0.0
    skew = 0.99 if dist == "skewt" else 0.0
    lower = np.array([-mean, 1e-8, 0.0, 0.0, 1 / 500, -skew])
    upper = np.array([mean, 10.0, 0.9999, 1 - 1e-8, 1 / 2.05 if student else 1 / 500, skew])
    return Form(lower, upper, student, backcast)


@kernel
def without_halts(window: Floats) -> Floats:
    """Cut each run of zero returns short.

    A halt or a filled-forward feed is not a calm market. Left in, the likelihood rewards a variance
    that can collapse to nothing, and VaR is too small for as long as the run stays in the window.
    """
    kept, count, run = np.empty(len(window)), 0, 0
    for value in window:
        run = run + 1 if value == 0.0 else 0
        if run <= LONGEST_FLAT_RUN:
            kept[count] = value
            count += 1
    return kept[:count]


@kernel
def fit(window: Floats, form: Form, point: Floats, explore: bool) -> float:
    """Replace `point` (in the returns' own units) by the estimate; give the first variance.

    The search starts from `point` unless that is NaN. Cold starts are tried when that fails or ends
    with alpha or beta at zero, where false peaks lie, and when `explore` is set. If nothing
    converges, `point` is untouched and the result is NaN.
    """
    mean, scale = moments(window)
    if not scale > 1e-9 * abs(mean):
        return math.nan
    sample = _standardise(window, mean, scale, form)

    best, best_value = point.copy(), math.inf
    for attempt in range(-1, len(COLD_STARTS)):
        trial = point.copy()
        if attempt < 0:
            if math.isnan(point[MU]):
                continue
            trial[MU] /= scale
            trial[OMEGA] /= scale * scale
        else:
            alpha, share = COLD_STARTS[attempt]
            trial[MU], trial[OMEGA] = sample.mean, (1.0 - alpha) * (1.0 - share)
            trial[ALPHA], trial[SHARE] = alpha, share
            trial[INVERSE_DF], trial[SKEW] = 1.0 / 8.0, 0.0
        for i in range(SIZE):
            trial[i] = min(max(trial[i], form.lower[i]), form.upper[i])
        tolerance = WARM_TOLERANCE if attempt < 0 else COLD_TOLERANCE
        value = climb(sample, trial, form.lower, form.upper, tolerance)
        # The margin stops rounding from choosing between two routes to the same peak.
        if value < best_value - 1e-4:
            best, best_value = trial, value
        degenerate = trial[ALPHA] < 1e-6 or trial[SHARE] < 1e-6
        if attempt < 0 and best_value < math.inf and not (explore or degenerate):
            break
    if best_value == math.inf:
        return math.nan

    for i in range(SIZE):
        point[i] = best[i]
    point[MU] *= scale
    point[OMEGA] *= scale * scale
    return first_variance(sample, best)[0] * scale * scale


@kernel
def _standardise(window: Floats, mean: float, scale: float, form: Form) -> Sample:
    """Scale the window, and choose the variance that comes before it.

    The backcast is arch's: the first 75 squared deviations, weighted by 0.94^t. The alternative is
    the mean squared error of the whole window, as in Fiorentini, Calzolari and Panattoni (1996).
    """
    returns = np.empty(len(window))
    for t in range(len(window)):
        returns[t] = window[t] / scale
    if not form.backcast:
        return Sample(returns, mean / scale, 1.0 - 1.0 / len(window), 1.0, form.student)
    centre = mean / scale if form.upper[MU] > 0.0 else 0.0
    total, weights, weight = 0.0, 0.0, 1.0
    for t in range(min(75, len(returns))):
        total += weight * (returns[t] - centre) ** 2
        weights += weight
        weight *= 0.94
    return Sample(returns, mean / scale, total / weights, 0.0, form.student)
