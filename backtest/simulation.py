"""P-values from simulated statistics. The seed is fixed, so a backtest gives the same each time."""

import numpy as np

from forecasters.protocol import Floats

SEED = 20_140_627


def simulated_p(simulated: Floats, observed: float) -> float:
    """The chance of a statistic this low or lower. The observed one counts, so it is never zero."""
    return (1 + int(np.count_nonzero(simulated <= observed))) / (1 + len(simulated))


def affordable_paths(most: int, draws_each: float) -> int:
    """Fewer paths on a very long tape, but enough to tell 5% from 2.5%."""
    return int(min(most, max(500, 2e7 / max(draws_each, 1.0))))
