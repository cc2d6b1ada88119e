"""The test of overlapping forecasts, against the counts of paths that are simulated here."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from backtest.overlapping import MOST_SIMULATED, overlap_p


def counts(paths, observations, horizon, tail, scale=1.0):
    returns = np.random.default_rng(3).normal(size=(paths, observations + horizon - 1))
    sums = sliding_window_view(returns, horizon, axis=1).sum(axis=2)
    return (sums < scale * np.sqrt(horizon) * stats.norm.ppf(tail)).sum(axis=1).tolist()


@pytest.mark.parametrize("breaches", [0, 5, 10, 15, 20])
def test_with_no_overlap_it_is_the_binomial_test(breaches):
    assert overlap_p(1000, breaches, 1, 0.01) == pytest.approx(
        stats.binom.sf(breaches - 1, 1000, 0.01), abs=0.015
    )


@pytest.mark.parametrize("observations", [250, 2500, 2 * MOST_SIMULATED])
def test_a_right_forecast_is_rejected_about_one_time_in_twenty(observations):
    found = counts(1500, observations, 10, 0.01)
    assert 0.025 < np.mean([overlap_p(observations, k, 10, 0.01) < 0.05 for k in found]) < 0.075


def test_a_var_that_is_a_fifth_too_small_is_caught_in_ten_years():
    found = counts(300, 2500, 10, 0.01, scale=0.8)
    assert np.mean([overlap_p(2500, k, 10, 0.01) < 0.05 for k in found]) > 0.7


def test_the_extremes_have_answers():
    assert overlap_p(0, 0, 10, 0.01) is None
    assert (overlap_p(30, 0, 10, 0.01), overlap_p(30, 30, 10, 0.01)) == (1.0, 0.0)
    assert (overlap_p(10**6, 0, 10, 0.01), overlap_p(10**6, 10**6, 10, 0.01)) == (1.0, 0.0)
