"""The quantile score and Z2, from three sums that are kept up to date at constant cost a bar."""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import lean_kernel
from forecasters.protocol import Floats

SUMS = 3
_BARS, _SCORE, _SEVERITY = range(SUMS)


class Scores(NamedTuple):
    """None before the first bar. Z2 is also None while it holds a breach with no ES above zero."""

    quantile_score: float | None
    z2: float | None


@lean_kernel
def add_to_sums(sums: Floats, r: float, var: float, es: float, breach: bool, tail: float) -> None:
    """Count one scored forecast."""
    severity = math.nan if math.isnan(es) else 0.0
    if breach:
        severity = r / es if es > 0.0 else math.nan
    sums[_BARS] += 1.0
    sums[_SCORE] += (tail - (1.0 if breach else 0.0)) * (r + var)
    sums[_SEVERITY] += severity


def read_scores(sums: Floats, tails: Floats) -> Floats:
    """The two `Scores` along a new first axis, with NaN for None. The sums are on the last axis."""
    bars = sums[..., _BARS]
    with np.errstate(all="ignore"):
        scores = np.array([sums[..., _SCORE] / bars, 1.0 + sums[..., _SEVERITY] / (bars * tails)])
    return np.where(np.isfinite(scores), scores, np.nan)
