"""Several forecasts made one, at each level: a weighted mean, times a correction.

The weights follow the gradient of the quantile score (Kivinen and Warmuth 1997). The correction is
e^c, and after each return c <- c + gain * (breach - a), which holds the breach rate near a.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import inlined_kernel, kernel
from forecasters.protocol import Floats, Ints

LEAD_WEIGHT = 4.0
"""What the first forecast starts with. Each of the others starts with 1."""
LEARNING_RATE, FORGETTING, MOST_EVIDENCE = 0.1, 0.001, 5.0
FARTHEST, ABSURD = 3.0, 10.0
"""A member is held within the one factor of the first forecast, and left out beyond the other."""
LARGEST_CORRECTION = math.log(2.0)


class Blend(NamedTuple):
    evidence: Floats
    """By member and level: the log of a weight over what it started with."""
    correction: Floats
    """c, by level."""


@kernel
def run_blend(
    parts: Floats, returns: Floats, tails: Floats, shallow_first: Ints, gain: float, state: Blend
) -> Floats:
    """`parts` is indexed by member, VaR or ES, row and level, and the result by the last three.

    Row i is the forecast of returns[i], and the last row is for the next. A member's NaN leaves it
    out. A NaN return teaches nothing.
    """
    blended = np.full(parts.shape[1:], np.nan)
    counted = np.empty(len(parts))
    for row in range(len(returns) + 1):
        least_var = least_es = -math.inf
        for j in shallow_first:
            var, es = parts[0, 0, row, j], parts[0, 1, row, j]
            if math.isnan(var):
                continue
            is_loss = var > 0.0
            if is_loss:
                var, es = _mean(parts, row, j, state.evidence, counted)
            factor = math.exp(state.correction[j])
            # Each level has its own weights and correction, so two could cross.
            least_var, least_es = max(least_var, var * factor), max(least_es, es * factor)
            blended[0, row, j], blended[1, row, j] = least_var, max(least_es, least_var)
            if is_loss and row < len(returns) and not math.isnan(returns[row]):
                # Judged before the correction, which would hide a member's bias.
                slope = (tails[j] - (returns[row] < -var)) / math.sqrt(tails[j])
                _reweigh(state.evidence, j, counted, var, slope)
                c = state.correction[j] + gain * ((returns[row] < -least_var) - tails[j])
                state.correction[j] = min(max(c, -LARGEST_CORRECTION), LARGEST_CORRECTION)
    return blended


@inlined_kernel
def _mean(
    parts: Floats, row: int, j: int, evidence: Floats, counted: Floats
) -> tuple[float, float]:
    """Also leave each member's VaR, as it was counted, in `counted`."""
    lead_var, lead_es = parts[0, 0, row, j], parts[0, 1, row, j]
    var = es = total = 0.0
    for k in range(len(parts)):
        own_var, own_es = parts[k, 0, row, j], parts[k, 1, row, j]
        counted[k] = math.nan
        if not lead_var / ABSURD <= own_var <= lead_var * ABSURD:
            continue
        counted[k] = min(max(own_var, lead_var / FARTHEST), lead_var * FARTHEST)
        depth = own_es / own_var if own_es >= own_var else lead_es / lead_var
        weight = (1.0 if k else LEAD_WEIGHT) * math.exp(evidence[k, j])
        var += weight * counted[k]
        es += weight * min(counted[k] * depth, lead_es * FARTHEST)
        total += weight
    return var / total, es / total


@inlined_kernel
def _reweigh(evidence: Floats, j: int, counted: Floats, var: float, slope: float) -> None:
    for k in range(len(counted)):
        if not math.isnan(counted[k]):
            step = LEARNING_RATE * slope * (counted[k] / var - 1.0)
            moved = evidence[k, j] * (1.0 - FORGETTING) - step
            evidence[k, j] = min(max(moved, -MOST_EVIDENCE), MOST_EVIDENCE)
