"""Compute the likelihood with every option: an ARMA mean, a predictor, GJR, DCS, EGARCH.

It is several times slower than the plain one, whose derivatives all fit in registers.
"""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.garch.errors import make_student, student_slopes
from forecasters.garch.exponential import step_with_slopes
from forecasters.garch.point import (
    ALPHA,
    BETA,
    INVERSE_DF,
    LAGS,
    LEAN,
    LOAD,
    MU,
    OMEGA,
    SHARE,
    SKEW,
    SLOPE,
    Sample,
    first_variance,
    lag_weights,
)
from forecasters.protocol import Floats


@kernel
def extended_likelihood(
    sample: Sample, point: Floats, gradient: Floats, information: Floats
) -> float:
    """Compute `negative_log_likelihood` for an extended point."""
    size, student = len(point), sample.terms.student
    alpha, share, lean = point[ALPHA], point[SHARE], point[LEAN]
    beta, df = share * (1.0 - alpha), 1.0 / point[INVERSE_DF]
    shape = make_student(df, point[SKEW])
    errors, error_slopes = _errors(sample, point)

    h, before = first_variance(sample, point)
    h_by, score = np.zeros(size), np.empty(size)
    if sample.terms.exponential:
        h_by[MU] = h * point[BETA] / before * 2.0 * sample.start_pull * (point[MU] - sample.mean)
        h_by[OMEGA], h_by[BETA] = h, h * math.log(before)
    else:
        h_by[MU] = (alpha + beta) * 2.0 * sample.start_pull * (point[MU] - sample.mean)
        h_by[OMEGA], h_by[LOAD] = 1.0, sample.predictions[0] ** 2
        h_by[ALPHA], h_by[SHARE] = (1.0 - share) * before, (1.0 - alpha) * before

    gradient.fill(0.0)
    information.fill(0.0)
    total = 0.0
    for t in range(len(errors)):
        e, precision = errors[t], 1.0 / h
        by_df = by_skew = 0.0
        if student:
            base, by_e, by_df, by_skew = student_slopes(shape, e, precision)
            half_log = 0.5 * math.log(base)
            total += 0.5 * math.log(h) + (df + 1.0) * half_log - shape.log_constant
            by_df = -df * df * (by_df + half_log)
        else:
            by_e = e * precision
            total += 0.5 * (math.log(2.0 * math.pi * h) + e * by_e)
        by_h = 0.5 * (1.0 - e * by_e) * precision
        for i in range(size):
            score[i] = by_h * h_by[i] + by_e * error_slopes[t, i]
        score[INVERSE_DF] += by_df
        score[SKEW] += by_skew
        for i in range(size):
            gradient[i] += score[i]
        for i in range(len(information)):
            for j in range(size):
                if student:
                    information[i, j] += score[i] * score[j]
                else:
                    through_mean = error_slopes[t, i] * error_slopes[t, j]
                    through_variance = 0.5 * precision * h_by[i] * h_by[j]
                    information[i, j] += precision * (through_mean + through_variance)

        if sample.terms.exponential:
            h = step_with_slopes(point, h, e, h_by, error_slopes[t])
            continue
        news, news_e, news_h, news_df = e * e, 2.0 * e, 0.0, 0.0
        if sample.terms.score_driven:
            damping = 1.0 / ((df - 2.0) * h + e * e)
            news = (df + 1.0) * h * e * e * damping
            news_e = 2.0 * (df + 1.0) * (df - 2.0) * e * (h * damping) ** 2
            news_h = (df + 1.0) * (e * e * damping) ** 2
            news_df = h * (e * e - 3.0 * h) * (e * damping) ** 2
        sign = -1.0 if e < 0.0 else 1.0
        weight, predicted = alpha * (1.0 - lean * sign), sample.predictions[t + 1] ** 2
        for i in range(size):
            h_by[i] = (beta + weight * news_h) * h_by[i] + weight * news_e * error_slopes[t, i]
        h_by[OMEGA] += 1.0
        h_by[ALPHA] += (1.0 - lean * sign) * news - share * h
        h_by[SHARE] += (1.0 - alpha) * h
        h_by[INVERSE_DF] -= df * df * weight * news_df
        h_by[LEAN] -= alpha * sign * news
        h_by[LOAD] += predicted
        h = point[OMEGA] + point[LOAD] * predicted + weight * news + beta * h
    return total


@kernel
def _errors(sample: Sample, point: Floats) -> tuple[Floats, Floats]:
    """Return the residuals, of shape (n,), and their derivatives, of shape (n, len(point)).

    Deviations and residuals before the window are zero.
    """
    ar, lags, n = sample.terms.ar, len(point) - LAGS, len(sample.returns)
    weights, weight_slopes = lag_weights(point, sample.terms)
    deviations, errors, slopes = np.empty(n), np.empty(n), np.zeros((n, len(point)))
    for t in range(n):
        deviations[t] = sample.returns[t] - point[MU] - point[SLOPE] * sample.predictions[t]
        errors[t], slopes[t, MU], slopes[t, SLOPE] = deviations[t], -1.0, -sample.predictions[t]
        for k in range(lags):
            then = t - 1 - (k if k < ar else k - ar)
            if then < 0:
                continue
            lagged = deviations[then] if k < ar else errors[then]
            errors[t] -= weights[k] * lagged
            for j in range(lags):
                slopes[t, LAGS + j] -= weight_slopes[k, j] * lagged
            if k < ar:
                slopes[t, MU] += weights[k]
                slopes[t, SLOPE] += weights[k] * sample.predictions[then]
            else:
                for i in range(len(point)):
                    slopes[t, i] -= weights[k] * slopes[then, i]
    return errors, slopes
