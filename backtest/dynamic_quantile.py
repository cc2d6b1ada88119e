"""Engle and Manganelli's (2004) test that breaches cannot be predicted."""

import numpy as np
from scipy import special

from backtest.compiled import Floats
from backtest.scores import breached

LAGS = 4
FEWEST_BARS = 30


def dynamic_quantile_p(
    returns: Floats, var: Floats, tail: float, *, squared_return: bool = False
) -> float | None:
    """Regress hit = breach - a on a constant, the VaR and four lagged hits.

    The explained sum of squares over a (1 - a) is chi-squared, with a degree of freedom for each
    independent regressor: six, or seven with the lagged `squared_return`. With too few bars, or
    with no breach to explain, there is no test and the result is None.
    """
    breach = breached(returns, var)
    if len(returns) < FEWEST_BARS or not breach.any():
        return None
    hits = breach.astype(np.float64) - tail
    columns = [np.ones(len(hits) - LAGS), var[LAGS:]]
    columns += [hits[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]
    if squared_return:
        columns.append(returns[LAGS - 1 : -1] ** 2)
    # Unit columns, so that the rank does not depend on the units of the returns.
    design = np.column_stack([column / (np.abs(column).max() or 1.0) for column in columns])
    slopes, _, rank, _ = np.linalg.lstsq(design, hits[LAGS:], rcond=1e-10)
    explained = float(np.sum((design @ slopes) ** 2))
    return float(special.chdtrc(rank, explained / (tail * (1.0 - tail))))
