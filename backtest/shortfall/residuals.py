"""McNeil and Frey's (2000) test that, at the breaches, the loss is ES on average."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.scores import breached
from backtest.simulation import SEED, simulated_p
from backtest.twister import BLOCK, draw_block, seeded
from backtest.untestable import UntestableError
from forecasters.compiled import kernel
from forecasters.protocol import Floats

RESAMPLES = 1000
FEWEST_BREACHES = 5


class ResidualTest(NamedTuple):
    mcneil_frey_p: float
    """That ES is too small, from the normal: rugarch's ESTest."""
    mcneil_frey_bootstrap_p: float
    """The same by bootstrap: esback's er_backtest."""
    mcneil_frey_two_sided_p: float


def residual_test(
    returns: Floats, var: Floats, es: Floats, volatility: Floats | None = None
) -> ResidualTest:
    """The t-statistic of loss - ES over the breaches, each divided by its `volatility` if given."""
    residuals = (-returns - es) / (1.0 if volatility is None else volatility)
    residuals = residuals[breached(returns, var)]
    if len(residuals) < FEWEST_BREACHES:
        raise UntestableError(f"there are fewer than {FEWEST_BREACHES} breaches")
    spread = float(residuals.std(ddof=1))
    if not spread > 1e-12 * float(np.abs(residuals).max()):
        raise UntestableError("every breach is the same")
    statistic = float(residuals.mean()) / spread * math.sqrt(len(residuals))
    resampled = _bootstrap(residuals / spread, SEED)
    centred = resampled - resampled.mean()
    return ResidualTest(
        float(special.ndtr(-statistic)),
        simulated_p(-centred, -statistic),
        simulated_p(-np.abs(centred), -abs(statistic)),
    )


@kernel
def _bootstrap(residuals: Floats, seed: int) -> Floats:
    """The t-statistic of each resample that is not constant."""
    twister, uniforms, used = seeded(seed), np.empty(BLOCK), BLOCK
    statistics, kept, n = np.empty(RESAMPLES), 0, len(residuals)
    for _ in range(RESAMPLES):
        total = squares = 0.0
        wanted = n
        while wanted:
            if used == BLOCK:
                draw_block(twister, uniforms)
                used = 0
            taken = min(wanted, BLOCK - used)
            for i in range(taken):
                value = residuals[np.uint32(uniforms[np.uint32(used + i)] * n)]
                total += value
                squares += value * value
            used, wanted = used + taken, wanted - taken
        variance = (squares - total * total / n) / (n - 1)
        if variance > 1e-9:
            statistics[kept] = total / math.sqrt(variance * n)
            kept += 1
    return statistics[:kept]
