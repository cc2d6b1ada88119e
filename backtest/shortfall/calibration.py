"""Nolde and Ziegel's (2017) joint test of VaR and ES, as in the R package esback."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.scores import breached
from backtest.shortfall.residuals import FEWEST_BREACHES
from backtest.untestable import UntestableError
from forecasters.protocol import Floats


class Calibration(NamedTuple):
    calibration_p: float
    calibration_one_sided_p: float


def calibration_test(
    returns: Floats, var: Floats, es: Floats, tail: float, volatility: Floats | None = None
) -> Calibration:
    """Under a correct model, a - breach and VaR - ES + breach (loss - VaR) / a both average zero.

    The two-sided test is a Wald test. The one-sided test combines a test of each mean by Hommel's
    rule. With `volatility` it is their general test, which weights the two by the forecasts.
    """
    breach = breached(returns, var)
    if np.count_nonzero(breach) < FEWEST_BREACHES:
        raise UntestableError(f"there are fewer than {FEWEST_BREACHES} breaches")
    rate, size = tail - breach.astype(np.float64), var - es - breach * (returns + var) / tail
    if volatility is None:
        moments = one_sided = _unit_rows([rate, size])
    else:
        moments = _unit_rows([((es - var) / tail * rate + size) / volatility])
        one_sided = _unit_rows([rate, np.abs(var) * rate, size, size / volatility])

    means, products = moments.mean(axis=1), np.einsum("it,jt->ij", moments, moments) / len(returns)
    if np.linalg.det(products) < 1e-10:
        raise UntestableError("every breach is the same")
    wald = len(returns) * float(means @ np.linalg.solve(products, means))

    each = np.sort(special.ndtr(-math.sqrt(len(returns)) * one_sided.mean(axis=1)))
    ranks = np.arange(1, len(each) + 1)
    hommel = len(each) * float(np.sum(1.0 / ranks) * np.min(each / ranks))
    return Calibration(float(special.chdtrc(len(moments), wald)), min(hommel, 1.0))


def _unit_rows(rows: list[Floats]) -> Floats:
    return np.array([row / (math.sqrt(np.mean(row**2)) or 1.0) for row in rows])
