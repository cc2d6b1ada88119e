"""Compute the GARCH(1,1) likelihood and its analytic gradient, in one pass over the returns."""

import math

from forecasters.compiled import kernel
from forecasters.garch.errors import make_student, multiply_up, student_slopes
from forecasters.garch.extended import extended_likelihood
from forecasters.garch.gaussian import gjr_likelihood, is_normal_gjr, normal_likelihood
from forecasters.garch.point import (
    ALPHA,
    INVERSE_DF,
    MU,
    OMEGA,
    PLAIN_SIZE,
    SHARE,
    SKEW,
    Sample,
    first_variance,
)
from forecasters.protocol import Floats


@kernel
def negative_log_likelihood(
    sample: Sample, point: Floats, gradient: Floats, information: Floats
) -> float:
    """Return minus the log-likelihood, and fill `gradient` and `information`.

    `point` and `gradient` have shape (k,). `information` has shape (k, k), or is empty to skip it.
    That estimate of the Hessian is Fisher's information for normal errors, where it holds even if
    the true tails are fat, and the outer product of the scores for Student errors.
    """
    if is_normal_gjr(sample, point):
        return gjr_likelihood(sample, point, gradient, information)
    if len(point) > PLAIN_SIZE:
        return extended_likelihood(sample, point, gradient, information)
    if sample.terms.student:
        return _student_likelihood(sample, point, gradient, information)
    return normal_likelihood(sample, point, gradient, information)


@kernel
def _student_likelihood(
    sample: Sample, point: Floats, gradient: Floats, information: Floats
) -> float:
    mu, omega, alpha, share = point[MU], point[OMEGA], point[ALPHA], point[SHARE]
    beta = share * (1.0 - alpha)
    df = 1.0 / point[INVERSE_DF]
    shape = make_student(df, point[SKEW])

    h, before = first_variance(sample, point)
    h_mu = (alpha + beta) * 2.0 * sample.start_pull * (mu - sample.mean)
    h_omega, h_alpha, h_share = 1.0, (1.0 - share) * before, (1.0 - alpha) * before

    informed = len(information) > 0
    information.fill(0.0)
    g_mu = g_omega = g_alpha = g_share = g_df = g_skew = 0.0
    log_variances, variances, log_kernels, kernels = 0.0, 1.0, 0.0, 1.0
    for r in sample.returns:
        e = r - mu
        precision = 1.0 / h
        base, by_e, by_df, by_skew = student_slopes(shape, e, precision)
        log_variances, variances = multiply_up(log_variances, variances, h)
        log_kernels, kernels = multiply_up(log_kernels, kernels, base)
        by_h = 0.5 * (1.0 - e * by_e) * precision
        g_mu += by_h * h_mu - by_e
        g_omega += by_h * h_omega
        g_alpha += by_h * h_alpha
        g_share += by_h * h_share
        g_df += by_df
        g_skew += by_skew
        if informed:
            by_df = -df * df * (by_df + 0.5 * math.log(base))
            by_mu = by_h * h_mu - by_e
            score = (by_mu, by_h * h_omega, by_h * h_alpha, by_h * h_share, by_df, by_skew)
            _add_outer(information, score)

        h_mu = beta * h_mu - 2.0 * alpha * e
        h_omega = beta * h_omega + 1.0
        h_alpha = beta * h_alpha + e * e - share * h
        h_share = beta * h_share + (1.0 - alpha) * h
        h = omega + alpha * e * e + beta * h

    log_variances += math.log(variances)
    log_kernels += math.log(kernels)
    g_df = -df * df * (g_df + 0.5 * log_kernels)
    for i, slope in enumerate((g_mu, g_omega, g_alpha, g_share, g_df, g_skew)):
        gradient[i] = slope
        if informed:
            for j in range(i):
                information[i, j] = information[j, i]
    n = len(sample.returns)
    return float(0.5 * (log_variances + (df + 1.0) * log_kernels) - n * shape.log_constant)


@kernel
def _add_outer(matrix: Floats, vector: tuple[float, ...]) -> None:
    """Add the vector's outer product to the upper triangle of the matrix."""
    for i in range(len(vector)):
        for j in range(i, len(vector)):
            matrix[i, j] += vector[i] * vector[j]
