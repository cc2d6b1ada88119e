"""Fit a GARCH to one window: choose starting points and the ARMA order, and reject bad fits."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.garch.form import Form
from forecasters.garch.point import (
    ALPHA,
    BETA,
    INVERSE_DF,
    LAGS,
    MU,
    OMEGA,
    SHARE,
    WINDOW_VARIANCE,
    Sample,
    first_variance,
)
from forecasters.garch.search import climb
from forecasters.normal import moments
from forecasters.protocol import Floats

COLD_STARTS = ((0.08, 0.97), (0.25, 0.5), (0.015, 0.997))
"""Each is alpha and share. Stocks often give the likelihood a short- and a long-memory peak."""
ARMA_STARTS = ((0.1, 0.0), (0.75, 0.7), (-0.55, -0.5))
"""Each is the first partial autocorrelations of the AR and the MA part.

Where they are equal, AR and MA cancel, along a ridge that can have a peak towards either end.
"""
COLD_TOLERANCE = 1e-10
WARM_TOLERANCE = 1e-6
MARGIN = 1e-4
"""A fit must be better by this much, so rounding cannot choose between two routes to a peak."""
LONGEST_FLAT_RUN = 5
MOST_ZEROS_FOR_STUDENT = 0.3
"""With a larger share of zero returns, a t becomes a spike on them, and VaR is far too small."""


@kernel
def without_halts(window: Floats, predictions: Floats) -> tuple[Floats, Floats]:
    """Cut each run of zero returns short, and their predictions with them.

    A halt or a filled-forward feed is not a calm market. Left in, the likelihood rewards a variance
    that can collapse to nothing, and VaR is too small for as long as the run stays in the window.
    """
    kept, predicted, count, run = np.empty(len(window)), np.empty(len(window) + 1), 0, 0
    for t in range(len(window)):
        run = run + 1 if window[t] == 0.0 else 0
        if run <= LONGEST_FLAT_RUN:
            kept[count], predicted[count] = window[t], predictions[t]
            count += 1
    predicted[count] = predictions[len(window)]
    return kept[:count], predicted[: count + 1]


@kernel
def fit(window: Floats, predictions: Floats, form: Form, point: Floats, explore: bool) -> float:
    """Replace `point` (in the returns' own units) by the estimate; give the first variance.

    The search starts from `point` unless that is NaN. If nothing converges, `point` is untouched
    and the result is NaN. `window` has shape (n,), and `predictions` (n + 1,).
    """
    mean, scale = moments(window)
    if not scale > 1e-9 * abs(mean):
        return math.nan
    if form.terms.student and _share_of_zeros(window) > MOST_ZEROS_FOR_STUDENT:
        return math.nan
    sample = standardise(window, predictions, mean, scale, form)
    best = point.copy()
    best[MU] /= scale
    if form.terms.exponential:
        best[OMEGA] -= (1.0 - best[BETA]) * math.log(scale * scale)
    else:
        best[OMEGA] /= scale * scale
    if len(point) > LAGS:
        value = _best_order(sample, form, best, explore)
    else:
        value = best_peak(sample, form.lower, form.upper, best, explore)
    if value == math.inf:
        return math.nan

    for i in range(len(point)):
        point[i] = best[i]
    point[MU] *= scale
    if form.terms.exponential:
        point[OMEGA] += (1.0 - point[BETA]) * math.log(scale * scale)
        point[WINDOW_VARIANCE] = scale * scale
    else:
        point[OMEGA] *= scale * scale
    return first_variance(sample, best)[0] * scale * scale


@kernel
def best_peak(
    sample: Sample, lower: Floats, upper: Floats, point: Floats, explore: bool | np.bool_
) -> float:
    """Move `point` to the highest peak found, and give its negative log-likelihood.

    Cold starts are tried when the warm one fails or ends with alpha or beta at its least, where
    false peaks lie, and when `explore` is set.
    """
    best_value = math.inf
    if not math.isnan(point[MU]):
        best_value = climb(sample, point, lower, upper, WARM_TOLERANCE)
        degenerate = point[ALPHA] < lower[ALPHA] + 1e-6 or point[SHARE] < 1e-6
        if best_value < math.inf and not (explore or degenerate):
            return best_value
    for alpha, share in COLD_STARTS:
        trial = np.zeros(len(point))
        trial[MU] = sample.mean
        trial[OMEGA] = 0.0 if sample.terms.exponential else (1.0 - alpha) * (1.0 - share)
        trial[ALPHA], trial[SHARE], trial[INVERSE_DF] = alpha, share, 1.0 / 8.0
        value = climb(sample, trial, lower, upper, COLD_TOLERANCE)
        best_value = _keep_better(point, best_value, trial, value)
    return best_value


@kernel
def _best_order(sample: Sample, form: Form, point: Floats, explore: bool) -> float:
    """Run `best_peak` over ARMA orders, and return half the BIC. Only `explore` changes the order.

    A lower order is the same point with its last partial autocorrelations pinned at zero. Flags are
    passed as `np.bool_`, since numba compiles a callee again for each literal.
    """
    most_ar, per_lag = form.terms.ar, 0.5 * math.log(len(sample.returns))
    best_value = math.inf
    if not math.isnan(point[MU]):
        ar = max(_order(point[LAGS : LAGS + most_ar]), form.fewest_ar)
        ma = max(_order(point[LAGS + most_ar :]), form.fewest_ma)
        lower, upper = _bounds(form, ar, ma)
        best_value = best_peak(sample, lower, upper, point, np.bool_(False)) + per_lag * (ar + ma)
        if best_value < math.inf and not explore:
            return best_value

    white, (lower, upper) = np.full(len(point), np.nan), _bounds(form, 0, 0)
    if best_peak(sample, lower, upper, white, np.bool_(True)) == math.inf:
        return best_value
    for ar in range(form.fewest_ar, most_ar + 1):
        for ma in range(form.fewest_ma, form.terms.ma + 1):
            lower, upper = _bounds(form, ar, ma)
            for start in range(len(ARMA_STARTS) if ar and ma else 1):
                trial = white.copy()
                if ar and ma:
                    trial[LAGS], trial[LAGS + most_ar] = ARMA_STARTS[start]
                value = climb(sample, trial, lower, upper, COLD_TOLERANCE) + per_lag * (ar + ma)
                best_value = _keep_better(point, best_value, trial, value)
    return best_value


@kernel
def _keep_better(point: Floats, best_value: float, trial: Floats, value: float) -> float:
    if not value < best_value - MARGIN:
        return best_value
    for i in range(len(point)):
        point[i] = trial[i]
    return value


@kernel
def _order(partials: Floats) -> int:
    order = len(partials)
    while order and partials[order - 1] == 0.0:
        order -= 1
    return order


@kernel
def _bounds(form: Form, ar: int, ma: int) -> tuple[Floats, Floats]:
    lower, upper = form.lower.copy(), form.upper.copy()
    for k in range(form.terms.ar + form.terms.ma):
        if ar <= k < form.terms.ar or k >= form.terms.ar + ma:
            lower[LAGS + k] = upper[LAGS + k] = 0.0
    return lower, upper


@kernel
def standardise(
    window: Floats, predictions: Floats, mean: float, scale: float, form: Form
) -> Sample:
    """Scale the window, and choose the variance that comes before it.

    The backcast is arch's: the first 75 squared deviations, weighted by 0.94^t. The alternative is
    the mean squared error of the whole window, as in Fiorentini, Calzolari and Panattoni (1996).
    """
    returns, predicted = _divide(window, scale), _divide(predictions, scale)
    if not form.backcast:
        return Sample(returns, predicted, mean / scale, 1.0 - 1.0 / len(window), 1.0, form.terms)
    centre = mean / scale if form.upper[MU] > 0.0 else 0.0
    total, weights, weight = 0.0, 0.0, 1.0
    for t in range(min(75, len(returns))):
        total += weight * (returns[t] - centre) ** 2
        weights += weight
        weight *= 0.94
    return Sample(returns, predicted, mean / scale, total / weights, 0.0, form.terms)


@kernel
def _share_of_zeros(window: Floats) -> float:
    zeros = 0
    for value in window:
        if value == 0.0:
            zeros += 1
    return zeros / len(window)


@kernel
def _divide(values: Floats, scale: float) -> Floats:
    quotients = np.empty(len(values))
    for t in range(len(values)):
        quotients[t] = values[t] / scale
    return quotients
