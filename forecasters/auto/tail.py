"""The tail of the residuals: a generalised Pareto beyond their worst tenth.

With u the loss at that point, e the mean loss beyond it and xi the shape,

    VaR = u + e (1 - xi) ((a / 0.1) ** -xi - 1) / xi        ES = (VaR - xi u) / (1 - xi) + e

The shape comes from probability-weighted moments (Hosking and Wallis 1987). A window holds few
large losses, so all three are drawn towards what is usual for residuals whose mean size is one.
"""

import math

from forecasters.compiled import lean_kernel
from forecasters.distributions import empirical_tail
from forecasters.protocol import Floats

THRESHOLD = 0.1
USUAL_START, USUAL_EXCESS, USUAL_SHAPE = 1.5, 0.82, 0.15
TRUST, SHAPE_TRUST = 50.0, 100.0
"""How many losses beyond the threshold the usual values count as."""
LIGHTEST, HEAVIEST = -0.5, 0.7
DEEP_FROM, DEEP_POWER = 0.01, 0.02
"""A shape that is only estimated is breached too often far out in the tail."""
NIGHT_FROM, NIGHT_POWER = 0.05, 0.105
"""Returns over a night have a heavier tail than those of the session that the window holds."""


@lean_kernel
def pareto_tail(ordered: Floats, tails: Floats, losses: Floats) -> None:
    """From residuals in ascending order, fill in `losses`, by VaR or ES and level."""
    count = int(len(ordered) * THRESHOLD)
    seen = -ordered[count] if count else 0.0
    total = weighted = 0.0
    for i in range(count):
        total += -ordered[i] - seen
        weighted += (-ordered[i] - seen) * (i + 0.65) / count
    shape = 2.0 - total / (total - 2.0 * weighted) if total > 2.0 * weighted else LIGHTEST
    shape = min(max(shape, LIGHTEST), HEAVIEST)
    shape = (count * shape + SHAPE_TRUST * USUAL_SHAPE) / (count + SHAPE_TRUST) or 1e-12
    start = (count * seen + TRUST * USUAL_START) / (count + TRUST)
    excess = (total + TRUST * USUAL_EXCESS) / (count + TRUST)
    for j, tail in enumerate(tails):
        if tail <= THRESHOLD or not count:
            growth = math.expm1(shape * math.log(THRESHOLD / tail)) / shape
            var = start + excess * (1.0 - shape) * growth
            es = (var - shape * start) / (1.0 - shape) + excess
        else:
            # The body is the window's own, moved so as to join the tail.
            quantile, mean = empirical_tail(ordered, tail)
            var = start - seen - quantile
            es = start - seen - mean + (excess - total / count) * THRESHOLD / tail
        losses[0, j], losses[1, j] = var, max(es, var)


@lean_kernel
def widenings(tail: float, is_night: bool) -> tuple[float, float]:
    """The factors of VaR and of ES: (a0 / a) ** power, for a tail a beyond a0."""
    if not is_night:
        factor = (DEEP_FROM / tail) ** DEEP_POWER if tail < DEEP_FROM else 1.0
        return factor, factor
    # In logs, the losses beyond VaR lie at a mean tail of a / e.
    var, es = max(NIGHT_FROM / tail, 1.0), max(NIGHT_FROM / tail * math.e, 1.0)
    return var**NIGHT_POWER, es**NIGHT_POWER
