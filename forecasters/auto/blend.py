"""Several forecasts made one, at each level: a weighted mean, times a correction.

The weights follow the gradient of the quantile score (Kivinen and Warmuth 1997). The correction is
e^c, and after each return c <- c + gain * (breach - a), which holds the breach rate near a.
"""

import math

from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.protocol import Floats, Ints

LEAD_WEIGHT = 4.0
"""What the first forecast starts with. Each of the others starts with 1."""
LEARNING_RATE, FORGETTING, MOST_EVIDENCE = 0.1, 0.001, 5.0
FARTHEST, ABSURD = 3.0, 10.0
"""A member is held within the one factor of the first forecast, and left out beyond the other."""
LARGEST_CORRECTION = math.log(2.0)


@lean_kernel
def blend(
    members: Floats,
    r: float,
    tails: Floats,
    shallow_first: Ints,
    gain: float,
    evidence: Floats,
    correction: Floats,
    blended: Floats,
    counted: Floats,
) -> None:
    """Blend the members' forecasts of one return, and then learn from `r`, unless that is NaN.

    `members` is by member, VaR or ES, and level, and a NaN leaves a member out. `blended` is by the
    last two. `evidence` is the log of each member's weight at each level, over what it started
    with, and `correction` is c. `counted` is room for a number for each member.
    """
    least_var = least_es = -math.inf
    for j in shallow_first:
        var, es = members[0, 0, j], members[0, 1, j]
        if math.isnan(var):
            blended[0, j] = blended[1, j] = math.nan
            continue
        is_loss = var > 0.0
        if is_loss:
            var, es = _mean(members, j, evidence, counted)
        factor = math.exp(correction[j])
        # Each level has its own weights and correction, so two could cross.
        least_var, least_es = max(least_var, var * factor), max(least_es, es * factor)
        blended[0, j], blended[1, j] = least_var, max(least_es, least_var)
        if is_loss and not math.isnan(r):
            # Judged before the correction, which would hide a member's bias.
            slope = (tails[j] - (r < -var)) / math.sqrt(tails[j])
            _reweigh(evidence, j, counted, var, slope)
            c = correction[j] + gain * ((r < -least_var) - tails[j])
            correction[j] = min(max(c, -LARGEST_CORRECTION), LARGEST_CORRECTION)


@inlined_kernel
def _mean(members: Floats, j: int, evidence: Floats, counted: Floats) -> tuple[float, float]:
    """Also leave each member's VaR, as it was counted, in `counted`."""
    lead_var, lead_es = members[0, 0, j], members[0, 1, j]
    var = es = total = 0.0
    for k in range(len(members)):
        member_var, member_es = members[k, 0, j], members[k, 1, j]
        counted[k] = math.nan
        if not lead_var / ABSURD <= member_var <= lead_var * ABSURD:
            continue
        counted[k] = min(max(member_var, lead_var / FARTHEST), lead_var * FARTHEST)
        depth = member_es / member_var if member_es >= member_var else lead_es / lead_var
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
