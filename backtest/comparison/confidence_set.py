"""Hansen, Lunde and Nason's (2011) model confidence set, over all series at once."""

from collections.abc import Sequence

import numpy as np

from backtest.assessment import Forecasted
from backtest.compiled import Floats
from backtest.scores import quantile_score
from backtest.simulation import SEED
from backtest.untestable import UntestableError

SIZE = 0.1
RESAMPLES = 1000
FEWEST_BARS = 50
MOST_POINTS = 10_000


def pooled_losses(series: Sequence[Forecasted], level_index: int, tail: float) -> Floats:
    """Each model's quantile score at each time, summed over the series: a column for each model.

    A series' scores are divided by their mean over models, so that a volatile one counts no more.
    Pooling by time keeps a market-wide crash one event, not one for each series.
    """
    times, losses = [], []
    for one in series:
        present, shared = one.shared_bars(level_index)
        scores = quantile_score(one.returns[shared], one.var[present, level_index][:, shared], tail)
        times.append(one.time[shared])
        losses.append(scores / (scores.mean() or 1.0))
    _, where = np.unique(np.concatenate(times), return_inverse=True)
    return np.column_stack([np.bincount(where, row) for row in np.hstack(losses)])


def confidence_set_p(losses: Floats) -> Floats:
    """Each column's p-value, by arch's stationary bootstrap. The set is those from `SIZE` up."""
    from arch.bootstrap import MCS

    if losses.shape[1] < 2:
        raise UntestableError("there is only one model")
    if len(losses) < FEWEST_BARS:
        raise UntestableError(f"there are fewer than {FEWEST_BARS} bars")
    # Runs of bars are summed on a long tape. They are shorter than the bootstrap's own blocks.
    losses = np.add.reduceat(losses, np.arange(0, len(losses), -(-len(losses) // MOST_POINTS)))
    # arch divides by the variance of a difference, so models that forecast alike go in once.
    twins = [
        next(j for j in range(i + 1) if np.allclose(column, losses[:, j], rtol=1e-9, atol=0.0))
        for i, column in enumerate(losses.T)
    ]
    distinct = sorted(set(twins))
    if len(distinct) < 2:
        raise UntestableError("the models' losses are the same")
    search = MCS(losses[:, distinct], size=SIZE, reps=RESAMPLES, method="r", seed=SEED)
    try:
        with np.errstate(divide="raise", invalid="raise"):
            search.compute()
    except (FloatingPointError, RuntimeError):
        raise UntestableError("two models' losses differ by a constant") from None
    p_values: Floats = search.pvalues["Pvalue"].sort_index().to_numpy(dtype=np.float64)
    return p_values[[distinct.index(twin) for twin in twins]]
