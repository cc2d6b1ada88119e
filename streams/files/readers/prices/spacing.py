"""Infer whether a tape holds raw ticks or bars, and the length of the bars."""

from collections.abc import Iterable

import numpy as np

from forecasters.protocol import Ints
from streams.core.times import DAY, HOUR, MINUTE, SECOND


def infer_spacing(times_by_symbol: Iterable[Ints]) -> int | None:
    """Return the length of the bars, or None for raw ticks. Each array is in time order.

    Weekly and monthly prices count as daily bars with gaps, which gives the same returns.
    """
    series = list(times_by_symbol)
    steps = np.concatenate([np.diff(times) for times in series])
    forward = steps[steps > 0]
    if len(forward) == 0:
        return DAY if all((times % DAY == 0).all() for times in series) else None
    if np.quantile(forward, 0.1) >= 20 * HOUR:
        return DAY
    lengths, counts = np.unique(forward, return_counts=True)
    usual = int(lengths[counts.argmax()])
    if (forward % MINUTE == 0).all():
        # In a thin market the usual step can be several bars.
        shorter = np.count_nonzero(forward < usual)
        return min(usual if shorter <= 0.01 * len(forward) else int(np.gcd.reduce(forward)), DAY)
    if usual % SECOND == 0 and counts.max() >= 0.8 * len(steps):
        return usual
    return None
