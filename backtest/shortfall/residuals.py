"""McNeil and Frey's (2000) test that, at the breaches, the loss is ES on average."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.scores import breached
from backtest.simulation import simulate_rows, simulated_p
from backtest.untestable import UntestableError
from forecasters.compiled import kernel
from forecasters.protocol import Floats

RESAMPLES = 1000
FEWEST_BREACHES = 5


class ResidualTest(NamedTuple):
    mcneil_frey_p: float
    """One-sided against ES being too small, from the normal distribution: rugarch's ESTest."""
    mcneil_frey_bootstrap_p: float
    """The same by bootstrap: esback's er_backtest."""
    mcneil_frey_two_sided_p: float


def residual_test(
    returns: Floats, var: Floats, es: Floats, volatility: Floats | None = None
) -> ResidualTest:
    """Test the mean of loss - ES over the breaches, each divided by its `volatility` if given."""
    residuals = (-returns - es) / (1.0 if volatility is None else volatility)
    residuals = residuals[breached(returns, var)]
    if len(residuals) < FEWEST_BREACHES:
        raise UntestableError(f"there are fewer than {FEWEST_BREACHES} breaches")
    deviation = float(residuals.std(ddof=1))
    if not deviation > 1e-12 * float(np.abs(residuals).max()):
        raise UntestableError("every breach is the same")
    statistic = float(residuals.mean()) / deviation * math.sqrt(len(residuals))
    resampled = _bootstrap(residuals / deviation)
    centred = resampled - resampled.mean()
    return ResidualTest(
        float(special.ndtr(-statistic)),
        simulated_p(-centred, -statistic),
        simulated_p(-np.abs(centred), -abs(statistic)),
    )


def _bootstrap(residuals: Floats) -> Floats:
    """Return the t-statistic of each resample that is not constant."""
    total, squares = simulate_rows(partial(_sum_resamples, residuals), np.empty((RESAMPLES, 2))).T
    n = len(residuals)
    variance = (squares - total * total / n) / (n - 1)
    varies = variance > 1e-9
    statistics: Floats = total[varies] / np.sqrt(variance[varies] * n)
    return statistics


@kernel
def _sum_resamples(residuals: Floats, uniforms: Floats, sums: Floats) -> tuple[int, int]:
    """Write each resample's sum and sum of squares, for `simulate_rows`.

    `residuals` is (n,) and `sums` is (resamples, 2). Each uniform picks one residual.
    """
    n = len(residuals)
    resamples = min(len(sums), len(uniforms) // n)
    for row in range(resamples):
        total = squares = 0.0
        for uniform in uniforms[row * n : (row + 1) * n]:
            value = residuals[np.uint32(uniform * n)]
            total += value
            squares += value * value
        sums[row, 0], sums[row, 1] = total, squares
    return resamples, resamples * n
