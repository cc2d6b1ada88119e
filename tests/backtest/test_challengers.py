"""The test of challengers, against its formula and on simulations whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from backtest.challengers import ChallengerTest

TAIL = 0.025
VAR = stats.norm.isf(TAIL)


def wins(returns, primary, challenger):
    var = np.column_stack(np.broadcast_arrays(primary, challenger, returns)[:2])
    return ChallengerTest([0, 1], 0, 1 - TAIL).update(returns, var, ~np.isnan(var))


def test_the_win_comes_once_at_the_first_bar_whose_evidence_reaches_a_hundred():
    dice = np.random.default_rng(0)
    returns, own = dice.standard_normal(5000), VAR * dice.uniform(0.8, 1.1, 5000)
    primary = np.full(5000, 0.7 * VAR)
    own[::7] = np.nan
    both = np.flatnonzero(~np.isnan(own))
    r, p, c = returns[both], primary[both], own[both]
    theirs, ours = ((TAIL - (r < -v)) * (r + v) for v in (p, c))
    gains = (theirs - ours) / np.maximum(abs(p - c), 0.25 * np.maximum(p, c))
    evidence = np.mean([(1 + stake * gains).cumprod() for stake in (0.1, 0.3, 0.6, 0.9)], axis=0)
    n = np.argmax(evidence >= 100) + 1

    (win,) = wins(returns, primary, own)
    assert (win.bar, win.column, win.bars) == (both[n - 1], 1, n)
    assert win.evidence == pytest.approx(evidence[n - 1])
    assert win.saving == pytest.approx(1 - ours[:n].sum() / theirs[:n].sum())


def test_a_model_that_is_only_as_good_seldom_wins_though_it_is_checked_at_every_bar():
    """Each is right half the time, in turns. A 1% t-test that is read as often is fooled."""
    dice, bars = np.random.default_rng(1), np.arange(1, 10_001)
    primary = np.where(bars % 2, VAR, 0.7 * VAR)
    own, won, fooled = np.roll(primary, 1), 0, 0
    for _ in range(300):
        returns = dice.standard_normal(len(bars))
        won += len(wins(returns, primary, own))
        gain = np.subtract(*((TAIL - (returns < -v)) * (returns + v) for v in (primary, own)))
        t = gain.cumsum() / np.sqrt((gain**2).cumsum())
        fooled += (t[100:] > stats.norm.isf(0.01)).any()
    assert won <= 3
    assert fooled > 15


@pytest.mark.parametrize("error", [0.7, 2.0])
def test_the_true_model_beats_one_that_is_too_bold_or_too_timid_and_never_loses(error):
    paths = np.random.default_rng(2).standard_normal((40, 2500))
    assert sum(len(wins(path, error * VAR, VAR)) for path in paths) >= 38
    assert not any(wins(path, VAR, error * VAR) for path in paths)
