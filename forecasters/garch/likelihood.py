"""The GARCH(1,1) likelihood with its analytic gradient, in one pass over the returns.

    r = mu + e,    e = sqrt(h) z,    h <- omega + alpha e^2 + beta h

The search runs on a `point` whose constraints are all simple bounds. It holds, in this order, mu,
omega, alpha, the share beta / (1 - alpha), 1 / df and the skew. A share below one is the same as
alpha + beta < 1, and 1 / df keeps the likelihood curved as the t nears the normal.
"""

import math
from typing import NamedTuple

from forecasters.compiled import kernel
from forecasters.distributions import skewt_constants
from forecasters.protocol import Floats

MU, OMEGA, ALPHA, SHARE, INVERSE_DF, SKEW = range(6)
SIZE = 6


class Sample(NamedTuple):
    """A window of returns, scaled to unit variance, and how its variance recursion starts.

    The variance and the squared error before the first return are both taken to be
    `start + start_pull * (mu - mean)^2`.
    """

    returns: Floats
    mean: float
    start: float
    start_pull: float
    student: bool


@kernel
def first_variance(sample: Sample, point: Floats) -> tuple[float, float]:
    """The variance of the first return, and the pre-sample variance that it grew from."""
    before = sample.start + sample.start_pull * (point[MU] - sample.mean) ** 2
    persistence = point[ALPHA] + point[SHARE] * (1.0 - point[ALPHA])
    return point[OMEGA] + persistence * before, before


@kernel
def negative_log_likelihood(
    sample: Sample, point: Floats, gradient: Floats, information: Floats
) -> float:
    """Fill `gradient`, and `information` (unless it is empty) with an estimate of the Hessian.

    That estimate is Fisher's information for normal errors, where it holds even if the true tails
    are fat, and the outer product of the scores for Student errors.
    """
    mu, omega, alpha, share = point[MU], point[OMEGA], point[ALPHA], point[SHARE]
    beta = share * (1.0 - alpha)
    df = 1.0 / point[INVERSE_DF]
    inverse_k = 1.0 / (df - 2.0)
    skew = point[SKEW]
    log_peak, shift, stretch = skewt_constants(df, skew)
    peak_df, shift_df, stretch_df, shift_skew, stretch_skew = _constant_slopes(df, skew)

    h, before = first_variance(sample, point)
    h_mu = (alpha + beta) * 2.0 * sample.start_pull * (mu - sample.mean)
    h_omega, h_alpha, h_share = 1.0, (1.0 - share) * before, (1.0 - alpha) * before

    informed = len(information) > 0
    information.fill(0.0)
    g_mu = g_omega = g_alpha = g_share = g_df = g_skew = 0.0
    # Logarithms would take most of the time, so their arguments are multiplied up first.
    log_variances, variances, log_kernels, kernels = 0.0, 1.0, 0.0, 1.0
    squares = 0.0
    for r in sample.returns:
        e = r - mu
        precision = 1.0 / h
        log_variances, variances = _multiply(log_variances, variances, h)
        by_df = by_skew = u = 0.0
        if sample.student:
            root = math.sqrt(precision)
            z = e * root
            sign = math.copysign(1.0, stretch * z + shift)
            side = (1.0 - sign * skew) * (1.0 / (1.0 - skew * skew))
            u = (stretch * z + shift) * side
            log_kernels, kernels = _multiply(log_kernels, kernels, 1.0 + u * u * inverse_k)
            by_u = (df + 1.0) * u / (df - 2.0 + u * u)
            by_e = by_u * stretch * side * root
            by_df = by_u * (side * (stretch_df * z + shift_df) - 0.5 * u * inverse_k)
            by_df -= peak_df + stretch_df / stretch
            by_skew = by_u * side * (stretch_skew * z + shift_skew - u * sign)
            by_skew -= stretch_skew / stretch
        else:
            by_e = e * precision
            squares += e * by_e
        by_h = 0.5 * (1.0 - e * by_e) * precision
        g_mu += by_h * h_mu - by_e
        g_omega += by_h * h_omega
        g_alpha += by_h * h_alpha
        g_share += by_h * h_share
        g_df += by_df
        g_skew += by_skew
        if informed and sample.student:
            by_df = -df * df * (by_df + 0.5 * math.log(1.0 + u * u * inverse_k))
            by_mu = by_h * h_mu - by_e
            score = (by_mu, by_h * h_omega, by_h * h_alpha, by_h * h_share, by_df, by_skew)
            _add_outer(information, score, 1.0)
        elif informed:
            _add_outer(information, (h_mu, h_omega, h_alpha, h_share), 0.5 * precision * precision)
            information[MU, MU] += precision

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
    if sample.student:
        constant = n * (log_peak + math.log(stretch))
        return float(0.5 * (log_variances + (df + 1.0) * log_kernels) - constant)
    return 0.5 * (log_variances + squares + n * math.log(2.0 * math.pi))


@kernel
def _multiply(logs: float, product: float, factor: float) -> tuple[float, float]:
    """Add log(factor) to `logs + log(product)`, taking a logarithm only before an overflow."""
    product *= factor
    if 1e-150 < product < 1e150:
        return logs, product
    return logs + math.log(product), 1.0


@kernel
def _add_outer(matrix: Floats, vector: tuple[float, ...], weight: float) -> None:
    """Add to the upper triangle only."""
    for i in range(len(vector)):
        for j in range(i, len(vector)):
            matrix[i, j] += weight * vector[i] * vector[j]


@kernel
def _constant_slopes(df: float, skew: float) -> tuple[float, float, float, float, float]:
    """Derivatives of `skewt_constants`: log c, a and b by df, then a and b by the skew."""
    log_peak, shift, stretch = skewt_constants(df, skew)
    peak_df = 0.5 * (_digamma((df + 1.0) / 2.0) - _digamma(df / 2.0) - 1.0 / (df - 2.0))
    shift_df = shift * (peak_df + 1.0 / (df - 2.0) - 1.0 / (df - 1.0))
    shift_skew = 4.0 * math.exp(log_peak) * (df - 2.0) / (df - 1.0)
    stretch_skew = (3.0 * skew - shift * shift_skew) / stretch
    return peak_df, shift_df, -shift * shift_df / stretch, shift_skew, stretch_skew


@kernel
def _digamma(x: float) -> float:
    """By recurrence and the asymptotic series: a cached kernel cannot call into scipy."""
    total = 0.0
    while x < 15.0:
        total -= 1.0 / x
        x += 1.0
    y = 1.0 / (x * x)
    return total + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))
