"""Compare two models on one series by the skill ratio and by Diebold and Mariano's (1995) test."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.scores import fz0, quantile_score
from forecasters.protocol import Floats


class Pair(NamedTuple):
    """The p-values are one-sided: a small one says that `model` beats `benchmark`."""

    model: str
    benchmark: str
    observations: int
    skill_ratio: float | None
    """The model's quantile score over the benchmark's."""
    dm: float | None
    dm_p: float | None
    fz0_dm_p: float | None
    untested: str | None


def compare_pairs(
    models: Sequence[str], returns: Floats, var: Floats, es: Floats, tail: float
) -> list[Pair]:
    """Compare each ordered pair. `var` and `es` are (models, bars), and no VaR may be missing."""
    if len(models) < 2:
        return []
    scores = quantile_score(returns, var, tail)
    totals, by_score = scores.sum(axis=1).tolist(), diebold_mariano(scores)
    has_es = np.asarray(((es > 0.0) & (es >= var - 1e-9 * np.abs(var))).all(axis=1))
    by_fz0 = diebold_mariano(fz0(returns, var, np.where(has_es[:, None], es, 1.0), tail))

    pairs = []
    for i, j in permutations(range(len(models)), 2):
        dm, joint, reasons = float(by_score[i, j]), float(by_fz0[i, j]), []
        if not totals[j]:
            reasons.append("skill_ratio: the benchmark has no loss")
        if math.isnan(dm):
            reasons.append("dm: the losses differ by a constant at most")
        if not (has_es[i] and has_es[j]):
            joint = math.nan
            reasons.append("fz0_dm: ES is missing, below VaR or not above zero")
        elif math.isnan(joint):
            reasons.append("fz0_dm: the losses differ by a constant at most")
        figures = (totals[i] / (totals[j] or math.nan), dm, *special.ndtr([dm, joint]).tolist())
        ratio, statistic, p, joint_p = (None if math.isnan(x) else x for x in figures)
        untested = "; ".join(reasons) or None
        pairs.append(
            Pair(models[i], models[j], len(returns), ratio, statistic, p, joint_p, untested)
        )
    return pairs


def diebold_mariano(losses: Floats) -> Floats:
    """Return the (models, models) statistics of `losses`, which is (models, bars).

    Entry (i, j) is the mean of i's loss minus j's, over its standard error. The variance is Newey
    and West's, with floor(4 (n / 100)^(2/9)) lags. The entry is NaN if that variance is zero.
    """
    bars = losses.shape[1]
    lags = min(math.floor(4.0 * (bars / 100.0) ** (2.0 / 9.0)), bars - 1)
    # Subtract the loss that the models share, or rounding would hide small differences.
    relative = losses - losses.mean(axis=0)
    means = relative.mean(axis=1)
    relative -= means[:, None]
    # The products of moving sums of lags + 1 bars weight each autocovariance as Bartlett does.
    moving_sums = np.zeros((len(losses), bars + lags))
    for lag in range(lags + 1):
        moving_sums[:, lag : lag + bars] += relative
    covariance = np.einsum("it,jt->ij", moving_sums, moving_sums) / (lags + 1.0)
    diagonal = np.diag(covariance)
    variance = diagonal[:, None] + diagonal - 2.0 * covariance
    noise = 1e-12 * (diagonal[:, None] + diagonal) + 1e-20 * float(np.sum(losses**2))
    statistics: Floats = (
        bars * (means[:, None] - means) / np.sqrt(np.where(variance > noise, variance, np.nan))
    )
    return statistics
