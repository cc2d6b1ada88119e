"""What one error adds to the likelihood, and how that moves with the error's distribution."""

import math
from typing import NamedTuple

from forecasters.compiled import inlined_kernel, kernel
from forecasters.distributions import skewt_constants


class Student(NamedTuple):
    """Hansen's skewed t: its constants, and their derivatives by df and by the skew."""

    df: float
    skew: float
    log_constant: float
    shift: float
    stretch: float
    peak_df: float
    shift_df: float
    stretch_df: float
    shift_skew: float
    stretch_skew: float


@kernel
def make_student(df: float, skew: float) -> Student:
    log_peak, shift, stretch = skewt_constants(df, skew)
    peak_df = 0.5 * (_digamma((df + 1.0) / 2.0) - _digamma(df / 2.0) - 1.0 / (df - 2.0))
    shift_df = shift * (peak_df + 1.0 / (df - 2.0) - 1.0 / (df - 1.0))
    shift_skew = 4.0 * math.exp(log_peak) * (df - 2.0) / (df - 1.0)
    return Student(
        df,
        skew,
        log_peak + math.log(stretch),
        shift,
        stretch,
        peak_df,
        shift_df,
        -shift * shift_df / stretch,
        shift_skew,
        (3.0 * skew - shift * shift_skew) / stretch,
    )


@inlined_kernel
def student_slopes(t: Student, e: float, precision: float) -> tuple[float, float, float, float]:
    """The error e, of variance h = 1 / precision, adds (log h + (df + 1) log base) / 2 - constant.

    Give that base, then the derivatives by e, by df (less its log(base) / 2) and by the skew.
    """
    inverse_k, root = 1.0 / (t.df - 2.0), math.sqrt(precision)
    z = e * root
    sign = math.copysign(1.0, t.stretch * z + t.shift)
    side = (1.0 - sign * t.skew) * (1.0 / (1.0 - t.skew * t.skew))
    u = (t.stretch * z + t.shift) * side
    by_u = (t.df + 1.0) * u / (t.df - 2.0 + u * u)
    by_df = by_u * (side * (t.stretch_df * z + t.shift_df) - 0.5 * u * inverse_k)
    by_df -= t.peak_df + t.stretch_df / t.stretch
    by_skew = by_u * side * (t.stretch_skew * z + t.shift_skew - u * sign)
    by_skew -= t.stretch_skew / t.stretch
    return 1.0 + u * u * inverse_k, by_u * t.stretch * side * root, by_df, by_skew


@kernel
def multiply_up(logs: float, product: float, factor: float) -> tuple[float, float]:
    """Add log(factor) to `logs + log(product)`. A logarithm is slow, so waits for an overflow."""
    product *= factor
    if 1e-150 < product < 1e150:
        return logs, product
    return logs + math.log(product), 1.0


@kernel
def _digamma(x: float) -> float:
    """By recurrence and the asymptotic series: a cached kernel cannot call into scipy."""
    total = 0.0
    while x < 15.0:
        total -= 1.0 / x
        x += 1.0
    y = 1.0 / (x * x)
    return total + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))
