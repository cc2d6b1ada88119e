"""The size of return that the last bars' highs and lows imply.

A bar's range counts as g = sqrt((high - low)^2 / 2 - 0.386 (close - open)^2), after Garman and
Klass (1980). With E_k a mean over k bars, the implied size is E_k g * E_250 |r| / E_250 g. The last
two terms make up for what a range misses, such as the night, or moves between sparse ticks.
"""

import math

from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.details import HIGH, LOW, OPEN
from forecasters.protocol import Floats

SPANS = (2.0, 10.0, 250.0)
FEWEST = 20
LONGEST_SPIKE = 2.0
"""Times the usual range, and times the rest of the bar. A longer one is taken for a bad tick."""
WIDE_FROM = 2.5
"""Times the usual range. Beyond it a range counts by its square root."""
SPARSE, FULL, TOO_WIDE = 0.6, 1.0, 4.0
"""Usual ranges over usual returns. Narrow ones come from few ticks, and count for less or nothing.
Very wide ones are of a longer period than the bar, such as its day."""

MEMORY = 5
_NEAR, _USUAL, _LONG, _LONG_RETURN, _COUNT = range(MEMORY)


@lean_kernel
def follow_range(
    memory: Floats, r: float, shock: float, bar: Floats, base: float
) -> tuple[float, float]:
    """Give the logs of the sizes implied over 2 bars and over 10, each over `base`, or else zeros.

    `bar` has its details, and `shock` is the size that its return `r` counts as.
    """
    if not bar[HIGH] > bar[LOW]:
        if memory[_LONG_RETURN] > 0.0:  # Keep the short means fresh, for the next bar with a range.
            for k in (_NEAR, _USUAL):
                memory[k] += (shock * memory[_LONG] / memory[_LONG_RETURN] - memory[k]) / SPANS[k]
        return 0.0, 0.0
    size = _size(r, bar, memory[_USUAL] if memory[_COUNT] >= FEWEST else max(memory[_USUAL], base))
    memory[_COUNT] += 1.0
    for k in range(len(SPANS)):
        memory[k] += (size - memory[k]) / min(SPANS[k], memory[_COUNT])
    memory[_LONG_RETURN] += (shock - memory[_LONG_RETURN]) / min(SPANS[_LONG], memory[_COUNT])
    width = memory[_LONG] / memory[_LONG_RETURN]
    if memory[_COUNT] < FEWEST or not (SPARSE < width < TOO_WIDE and memory[_NEAR] > 0.0):
        return 0.0, 0.0
    trust, usual = min((width - SPARSE) / (FULL - SPARSE), 1.0), width * base
    return trust * math.log(memory[_NEAR] / usual), trust * math.log(memory[_USUAL] / usual)


@inlined_kernel
def _size(r: float, bar: Floats, usual: float) -> float:
    """With no open, the bar is taken to begin as near the last close as it came."""
    start = min(max(0.0 if math.isnan(bar[OPEN]) else bar[OPEN], bar[LOW]), bar[HIGH])
    above, below, body = bar[HIGH] - max(start, r), min(start, r) - bar[LOW], abs(r - start)
    shorter = min(above, below)
    if max(above, below) > LONGEST_SPIKE * max(usual, shorter + max(body, abs(r))):
        above = below = shorter
    size = math.sqrt(max(0.5 * (above + below + body) ** 2 - 0.386 * body**2, 0.0))
    return min(size, math.sqrt(size * WIDE_FROM * usual)) if usual > 0.0 else size
