"""Engle and Manganelli's (2004) test that breaches cannot be predicted."""

from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.compiled import Floats
from backtest.scores import breached
from backtest.untestable import UntestableError

LAGS = 4
ROWS_AT_ONCE = 50_000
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
    # Unit columns, so that the rank does not depend on the units of the returns.
    scales = [*(np.abs(column).max() or 1.0 for column in columns), 1.0]
    # The triangle of a QR decomposition stands for all the rows so far, and takes no room.
    triangle = np.empty((0, len(scales)))
    for start in range(0, len(hits) - lags, ROWS_AT_ONCE):
        rows = np.column_stack([c[start : start + ROWS_AT_ONCE] for c in (*columns, hits[lags:])])
        triangle = np.asarray(np.linalg.qr(np.vstack((triangle, rows / scales)), mode="r"))
    design = triangle[:, :-1]
    slopes, _, rank, _ = np.linalg.lstsq(design, triangle[:, -1], rcond=1e-10)
    statistic = float(np.sum((design @ slopes) ** 2)) / (tail * (1.0 - tail))
    return DynamicQuantile(statistic, float(special.chdtrc(rank, statistic)))
