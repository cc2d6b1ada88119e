"""Hansen, Lunde and Nason's (2011) model confidence set, over all series at once.

It gives the p-values of arch's `MCS`, which it replaces because importing `arch.bootstrap` alone
would add about half to a short replay's time: see `benchmarks/speed/libraries.py`.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from backtest.assessment import SeriesForecasts
from backtest.scores import quantile_score
from backtest.simulation import SEED
from backtest.untestable import UntestableError
from forecasters.protocol import Floats, Ints

SIZE = 0.1
RESAMPLES = 1000
FEWEST_BARS = 50
MOST_POINTS = 10_000


def pooled_losses(series: Sequence[SeriesForecasts], level_index: int, tail: float) -> Floats:
    """Sum each model's quantile scores over the series, into an array of (times, models).

    Each series' scores are divided by their mean, so that all series have the same weight.
    Summing by time makes a market-wide crash count as one event.
    """
    times, losses = [], []
    for one in series:
        present, shared = one.shared_bars(level_index)
        var = one.var[present, level_index].compress(shared, axis=1)
        scores = quantile_score(one.returns[shared], var, tail)
        times.append(one.time[shared])
        losses.append(scores / (scores.mean() or 1.0))
    _, where = np.unique(np.concatenate(times), return_inverse=True)
    return np.column_stack([np.bincount(where, row) for row in np.hstack(losses)])


def confidence_set_p(losses: Floats) -> Floats:
    """Return each column's p-value. A model is in the set if its p-value is at least `SIZE`."""
    if losses.shape[1] < 2:
        raise UntestableError("there is only one model")
    if len(losses) < FEWEST_BARS:
        raise UntestableError(f"there are fewer than {FEWEST_BARS} bars")
    # On a long tape, sum consecutive bars. Each sum spans less than a bootstrap block.
    losses = np.add.reduceat(losses, np.arange(0, len(losses), -(-len(losses) // MOST_POINTS)))
    # The test divides by the variance of a difference, so identical models are tested as one.
    first_equal = [
        next(j for j in range(i + 1) if np.allclose(column, losses[:, j], rtol=1e-9, atol=0.0))
        for i, column in enumerate(losses.T)
    ]
    distinct = sorted(set(first_equal))
    if len(distinct) < 2:
        raise UntestableError("the models' losses are the same")
    return _eliminate(losses[:, distinct])[[distinct.index(i) for i in first_equal]]


def _eliminate(losses: Floats) -> Floats:
    """Drop the worst model until one is left, and return each model's p-value.

    The range statistic is the largest t-statistic of a difference between two models.
    A model's p-value is the largest p-value so far when it is dropped.
    """
    # Subtract the loss that the models share, or rounding would hide small differences.
    relative = losses - losses.mean(axis=1, keepdims=True)
    means = relative.mean(axis=0)
    resampled = _resampled_means(relative - means)
    errors = resampled[:, :, None] - resampled[:, None, :]
    deviation = np.sqrt(np.mean(errors**2, axis=0))
    np.fill_diagonal(deviation, np.inf)
    if not deviation.min() > 1e-14 * np.abs(losses).mean():
        raise UntestableError("two models' losses differ by a constant")
    observed, simulated = (means[:, None] - means) / deviation, errors / deviation
    remaining, p_values, p = list(range(len(means))), np.ones(len(means)), 0.0
    while len(remaining) > 1:
        statistics = observed[remaining][:, remaining]
        largest = simulated[:, remaining][:, :, remaining].max(axis=(1, 2))
        p = max(p, float(np.mean(largest > statistics.max())))
        p_values[remaining.pop(int(statistics.max(axis=1).argmax()))] = p
    return p_values


def _resampled_means(losses: Floats) -> Floats:
    """Return the mean losses as (resamples, models), summing each block from running sums."""
    starts, ends, firsts = _blocks(len(losses))
    running = np.cumsum(np.vstack((np.zeros_like(losses[:1]), losses, losses)), axis=0)
    sums = [np.add.reduceat(column[ends] - column[starts], firsts) for column in running.T]
    means: Floats = np.column_stack(sums) / len(losses)
    return means


@lru_cache(maxsize=2)
def _blocks(bars: int) -> tuple[Ints, Ints, Ints]:
    """Politis and Romano's (1994) stationary bootstrap, with blocks of sqrt(bars) on average.

    Return each block's start and end, which may wrap around, and each resample's first block.
    The draws are in arch's order, so that the p-values equal arch's.
    """
    random, starts, ends = np.random.default_rng(SEED), [], []
    for _ in range(RESAMPLES):
        indices, uniforms = random.integers(bars, size=bars), random.random(bars)
        uniforms[0] = 0.0
        cuts = np.flatnonzero(uniforms <= 1.0 / math.isqrt(bars))
        starts.append(indices[cuts])
        ends.append(starts[-1] + np.concatenate((cuts[1:], (bars,))) - cuts)
    return np.concatenate(starts), np.concatenate(ends), np.cumsum([0, *map(len, starts[:-1])])
