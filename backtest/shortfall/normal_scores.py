"""The normal quantile function, interpolated from a table.

It replaces SciPy's `ndtri` because Z3's simulations take tens of millions of quantiles, and the
table is about ten times faster, which saves a tenth of a long replay. See
`benchmarks/speed/libraries.py`.

Each halving of the probability is cut into 128 cells, so a float's leading bits name its cell. In a
cell the quantile is the cubic with the right values and slopes at both ends, good to 1e-10.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from forecasters.compiled import kernel
from forecasters.protocol import Floats

SMALLEST, LARGEST = 2.0**-40, 0.5
_SHIFT = 52 - 7
_FIRST, _LAST = (int(np.float64(end).view(np.int64)) >> _SHIFT for end in (SMALLEST, LARGEST))


def normal_scores(probabilities: Floats) -> Floats:
    """Return the normal quantiles of a contiguous array. SciPy computes any outside the table."""
    scores = np.empty_like(probabilities)
    if _look_up(probabilities.reshape(-1), _cubics(), scores.reshape(-1)):
        outside = np.isnan(scores)
        scores[outside] = special.ndtri(probabilities[outside])
    return scores


@cache
def _cubics() -> Floats:
    edges = (np.arange(_FIRST, _LAST + 1, dtype=np.int64) << _SHIFT).view(np.float64)
    scores = special.ndtri(edges)
    slopes = math.sqrt(2.0 * math.pi) * np.exp(0.5 * scores**2)
    rise, left, right = np.diff(scores), slopes[:-1] * np.diff(edges), slopes[1:] * np.diff(edges)
    quadratic, cubic = 3.0 * rise - 2.0 * left - right, left + right - 2.0 * rise
    return np.column_stack((scores[:-1], left, quadratic, cubic))


@kernel
def _look_up(probabilities: Floats, cubics: Floats, scores: Floats) -> bool:
    """Write the quantiles to `scores`, with NaN outside the table. Return whether any is NaN.

    `probabilities` and `scores` are (n,), and `cubics` is (cells, 4).
    """
    words, missed = probabilities.view(np.int64), False
    for i in range(len(words)):
        cell = (words[i] >> _SHIFT) - _FIRST
        if 0 <= cell < len(cubics):
            x = (words[i] & (2**_SHIFT - 1)) * 2.0**-_SHIFT
            higher = cubics[cell, 2] + x * cubics[cell, 3]
            scores[i] = cubics[cell, 0] + x * (cubics[cell, 1] + x * higher)
        else:
            scores[i], missed = math.nan, True
    return missed
