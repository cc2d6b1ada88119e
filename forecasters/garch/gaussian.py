"""Compute the default likelihoods: GARCH and GJR, with normal errors and a constant mean.

They take most of a replay's fitting, so their sums are kept in tuples, which stay in registers.
"""

import math

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.garch.errors import multiply_up
from forecasters.garch.point import ALPHA, LAGS, LEAN, MU, OMEGA, SHARE, Sample, first_variance
from forecasters.protocol import Floats

Five = tuple[float, float, float, float, float]
_ZEROS = (0.0, 0.0, 0.0, 0.0, 0.0)
_PLACES = (MU, OMEGA, ALPHA, SHARE, LEAN)


@lean_kernel
def normal_likelihood(
    sample: Sample, point: Floats, gradient: Floats, information: Floats
) -> float:
    """Compute `negative_log_likelihood` for a plain point with normal errors."""
    mu, omega, alpha, share = point[MU], point[OMEGA], point[ALPHA], point[SHARE]
    beta = share * (1.0 - alpha)
    h, before = first_variance(sample, point)
    h_mu = (alpha + beta) * 2.0 * sample.start_pull * (mu - sample.mean)
    h_omega, h_alpha, h_share = 1.0, (1.0 - share) * before, (1.0 - alpha) * before

    informed = len(information) > 0
    g_mu = g_omega = g_alpha = g_share = 0.0
    i_mu = i_omega = i_alpha = i_share = _ZEROS
    log_variances, variances, squares = 0.0, 1.0, 0.0
    for t in range(len(sample.returns)):
        e, precision = sample.returns[t] - mu, 1.0 / h
        log_variances, variances = multiply_up(log_variances, variances, h)
        by_e = e * precision
        squares += e * by_e
        by_h = 0.5 * (1.0 - e * by_e) * precision
        g_mu += by_h * h_mu - by_e
        g_omega += by_h * h_omega
        g_alpha += by_h * h_alpha
        g_share += by_h * h_share
        if informed:
            weight, h_by = 0.5 * precision * precision, (h_mu, h_omega, h_alpha, h_share, 0.0)
            i_mu = _add(i_mu, weight * h_mu, h_by)
            i_mu = (i_mu[0] + precision, i_mu[1], i_mu[2], i_mu[3], 0.0)
            i_omega = _add(i_omega, weight * h_omega, h_by)
            i_alpha = _add(i_alpha, weight * h_alpha, h_by)
            i_share = _add(i_share, weight * h_share, h_by)

        h_mu = beta * h_mu - 2.0 * alpha * e
        h_omega = beta * h_omega + 1.0
        h_alpha = beta * h_alpha + e * e - share * h
        h_share = beta * h_share + (1.0 - alpha) * h
        h = omega + alpha * e * e + beta * h

    gradient.fill(0.0)
    gradient[MU], gradient[OMEGA] = g_mu, g_omega
    gradient[ALPHA], gradient[SHARE] = g_alpha, g_share
    if informed:
        information.fill(0.0)
        upper = i_mu[:4] + i_omega[1:4] + i_alpha[2:4] + i_share[3:4]
        entry = 0
        for i in range(4):
            for j in range(i, 4):
                information[i, j] = information[j, i] = upper[entry]
                entry += 1
    log_variances += math.log(variances)
    return 0.5 * (log_variances + squares + len(sample.returns) * math.log(2.0 * math.pi))


@kernel
def is_normal_gjr(sample: Sample, point: Floats) -> bool:
    """Return whether GJR's asymmetry, the lean, is the only optional term in use."""
    terms = sample.terms
    if terms.student or terms.score_driven or terms.exponential or len(point) != LAGS:
        return False
    predicted = 0
    for t in range(len(sample.predictions)):
        predicted += sample.predictions[t] != 0.0
    return predicted == 0


@kernel
def gjr_likelihood(sample: Sample, point: Floats, gradient: Floats, information: Floats) -> float:
    """Compute the same as `extended_likelihood`, to the last bit, when `is_normal_gjr` holds."""
    mu, omega, alpha, share, lean = point[MU], point[OMEGA], point[ALPHA], point[SHARE], point[LEAN]
    beta = share * (1.0 - alpha)
    h, before = first_variance(sample, point)
    h_mu = (alpha + beta) * 2.0 * sample.start_pull * (mu - sample.mean)
    h_omega, h_alpha, h_share, h_lean = 1.0, (1.0 - share) * before, (1.0 - alpha) * before, 0.0

    informed, bars = len(information) > 0, len(sample.returns)
    g_mu = g_omega = g_alpha = g_share = g_lean = 0.0
    i_mu = i_omega = i_alpha = i_share = i_lean = _ZEROS
    variances, squares = np.empty(bars), np.empty(bars)
    for t in range(bars):
        e, precision = sample.returns[t] - mu, 1.0 / h
        by_e = e * precision
        variances[t], squares[t] = h, e * by_e
        by_h = 0.5 * (1.0 - e * by_e) * precision
        g_mu += by_h * h_mu - by_e
        g_omega += by_h * h_omega
        g_alpha += by_h * h_alpha
        g_share += by_h * h_share
        g_lean += by_h * h_lean
        if informed:
            h_by, half = (h_mu, h_omega, h_alpha, h_share, h_lean), 0.5 * precision
            i_mu = _add(i_mu, precision, _add((1.0, 0.0, 0.0, 0.0, 0.0), half * h_mu, h_by))
            i_omega = _add(i_omega, precision, _add(_ZEROS, half * h_omega, h_by))
            i_alpha = _add(i_alpha, precision, _add(_ZEROS, half * h_alpha, h_by))
            i_share = _add(i_share, precision, _add(_ZEROS, half * h_share, h_by))
            i_lean = _add(i_lean, precision, _add(_ZEROS, half * h_lean, h_by))

        news, sign = e * e, math.copysign(1.0, e)
        weight = alpha * (1.0 - lean * sign)
        h_mu = beta * h_mu - weight * (2.0 * e)
        h_omega = beta * h_omega + 1.0
        h_alpha = beta * h_alpha + ((1.0 - lean * sign) * news - share * h)
        h_share = beta * h_share + (1.0 - alpha) * h
        h_lean = beta * h_lean - alpha * sign * news
        h = omega + weight * news + beta * h

    gradient.fill(0.0)
    information.fill(0.0)
    slopes = (g_mu, g_omega, g_alpha, g_share, g_lean)
    rows = (i_mu, i_omega, i_alpha, i_share, i_lean)
    for i in range(len(_PLACES)):
        gradient[_PLACES[i]] = slopes[i]
        for j in range(len(_PLACES) if informed else 0):
            information[_PLACES[i], _PLACES[j]] = rows[i][j]
    total = 0.0
    for t in range(bars):  # A call to `log` in the main loop would spill the registers at each bar.
        total += 0.5 * (math.log(2.0 * math.pi * variances[t]) + squares[t])
    return total


@kernel
def _add(sums: Five, weight: float, terms: Five) -> Five:
    return (
        sums[0] + weight * terms[0],
        sums[1] + weight * terms[1],
        sums[2] + weight * terms[2],
        sums[3] + weight * terms[3],
        sums[4] + weight * terms[4],
    )
