"""Engle and Manganelli's (2004) test that breaches cannot be predicted."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.scores import breached
from backtest.untestable import UntestableError
from forecasters.compiled import kernel
from forecasters.protocol import Floats

LAGS = 4
ROWS_AT_ONCE = 8192
SPARE_BARS = 26


class DynamicQuantile(NamedTuple):
    dq: float
    dq_p: float


def dynamic_quantile(
    returns: Floats, var: Floats, tail: float, *, lags: int = LAGS, squared_return: bool = False
) -> DynamicQuantile:
    """Regress hit = breach - a on a constant, the VaR and `lags` lagged hits.

    The explained sum of squares over a (1 - a) is chi-squared, with a degree of freedom for each
    independent regressor: six by default, or seven with the lagged `squared_return`.
    """
    breach = breached(returns, var)
    if len(returns) < lags + SPARE_BARS:
        raise UntestableError(f"there are fewer than {lags + SPARE_BARS} bars")
    if not breach.any():
        raise UntestableError("there is no breach")
    hits = breach.astype(np.float64) - tail
    columns = [np.ones(len(hits) - lags), var[lags:]]
    columns += [hits[lags - lag : -lag] for lag in range(1, lags + 1)]
    if squared_return:
        columns.append(returns[lags - 1 : -1] ** 2)
    # Scale the columns, so that the rank does not depend on the units of the returns.
    scales = np.array([*(np.abs(column).max() or 1.0 for column in columns), 1.0])
    # Keep only R of a QR decomposition, so that memory does not grow with the number of bars.
    triangle = np.zeros((len(scales), len(scales)))
    for start in range(0, len(hits) - lags, ROWS_AT_ONCE):
        part = np.array([c[start : start + ROWS_AT_ONCE] for c in (*columns, hits[lags:])])
        part /= scales[:, None]
        _update_qr(triangle, part)
    design = triangle[:, :-1]
    slopes, _, rank, _ = np.linalg.lstsq(design, triangle[:, -1], rcond=1e-10)
    statistic = float(np.sum((design @ slopes) ** 2)) / (tail * (1.0 - tail))
    return DynamicQuantile(statistic, float(special.chdtrc(rank, statistic)))


@kernel
def _update_qr(triangle: Floats, columns: Floats) -> None:
    """Add observations to a QR decomposition's R, by Householder reflections.

    `triangle` is R, (k, k). `columns` is (k, observations), and is overwritten. LAPACK is not used
    because its threads would take cores from the other series, and gain nothing on so few columns.
    """
    for j in range(len(columns)):
        pivot, column = triangle[j, j], columns[j]
        squares = _dot(column, column)
        if squares < 1e-200:  # The column is collinear with the earlier ones.
            continue
        triangle[j, j] = -math.copysign(math.sqrt(pivot * pivot + squares), pivot)
        head = pivot - triangle[j, j]
        for k in range(j + 1, len(columns)):
            other = columns[k]
            share = 2.0 * (head * triangle[j, k] + _dot(column, other)) / (head * head + squares)
            triangle[j, k] -= share * head
            for t in range(len(column)):
                other[t] -= share * column[t]


@kernel
def _dot(left: Floats, right: Floats) -> float:
    """Return the dot product. Four independent sums let the processor overlap the additions."""
    a = b = c = d = 0.0
    for i in range(len(left) // 4):
        a += left[4 * i] * right[4 * i]
        b += left[4 * i + 1] * right[4 * i + 1]
        c += left[4 * i + 2] * right[4 * i + 2]
        d += left[4 * i + 3] * right[4 * i + 3]
    for t in range(len(left) // 4 * 4, len(left)):
        a += left[t] * right[t]
    return (a + b) + (c + d)
