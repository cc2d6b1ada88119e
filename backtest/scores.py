"""Loss functions that the true VaR and ES minimise. Lower is better.

VaR and ES are positive losses, `tail` is 1 - level, and a breach is `return < -var`.
"""

import numpy as np

from forecasters.protocol import Flags, Floats


def breached(returns: Floats, var: Floats) -> Flags:
    """Whether each loss exceeded its VaR. False where there is no forecast (NaN)."""
    return returns < -var


def quantile_score(returns: Floats, var: Floats, tail: float) -> Floats:
    """The pinball loss of each forecast: (a - breach) (r - q), with q = -VaR."""
    return (tail - breached(returns, var)) * (returns + var)


def fz0(returns: Floats, var: Floats, es: Floats, tail: float) -> Floats:
    """The joint loss of Patton, Ziegel and Chen (2019), for ES above zero.

    max(-r - VaR, 0) / (a ES) + VaR / ES + log(ES) - 1
    """
    loss: Floats = np.maximum(-returns - var, 0.0) / (tail * es) + var / es + np.log(es) - 1.0
    return loss


def ordered_sum(values: Floats) -> float:
    """Add the values one by one, as a live monitor does, so that a replay has the same bits."""
    return float(np.cumsum(values)[-1]) if len(values) else 0.0
