"""`historical`, `normal` and `ewma` against numpy, pandas, scipy and a published table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from forecasters.registry import parse_model
from tests.support.prices import log_returns

LEVELS = np.array([0.99, 0.975, 0.9])
RETURNS = log_returns()[:900]


def forecast(text, returns=RETURNS):
    return parse_model(text).build(LEVELS).update(returns)


def empirical(sample):
    quantiles = np.quantile(sample, [0.01, 0.025, 0.1])
    return -quantiles, [-sample[sample <= q].mean() for q in quantiles]


@pytest.mark.parametrize("returns", [RETURNS, RETURNS.round(3)], ids=["distinct", "tied"])
@pytest.mark.parametrize("window", [250, 101])
def test_historical_is_numpys_quantile_and_the_mean_beyond_it(returns, window):
    var, es = forecast(f"historical:window={window}", returns)
    for end in range(window, len(returns) + 1):
        assert_allclose((var[end - 1], es[end - 1]), empirical(returns[end - window : end]))


def test_normal_is_the_window_mean_and_deviation():
    var, es = forecast("normal")
    rolling = pd.Series(RETURNS).rolling(250)
    mean, deviation = rolling.mean().to_numpy(), rolling.std().to_numpy()
    assert_allclose(var[:, 0], 2.3263478740 * deviation - mean)
    assert_allclose(es[:, 1], 2.3378027922 * deviation - mean)


def riskmetrics_sigma(warmup, decay):
    """The volatility before the first return, and after each."""
    squares = np.concatenate([[np.mean(RETURNS[:warmup] ** 2)], RETURNS**2])
    return np.sqrt(pd.Series(squares).ewm(alpha=1 - decay, adjust=False).mean().to_numpy())


@pytest.mark.parametrize(
    ("dist", "multiple"), [("normal", stats.norm.ppf(0.99)), ("t", stats.t.ppf(0.99, 5) * 0.6**0.5)]
)
def test_ewma_starts_from_the_warm_up_and_runs_through_it(dist, multiple):
    var, _ = forecast(f"ewma:decay=0.97,warmup=30,dist={dist}")
    assert_allclose(var[29:, 0], multiple * riskmetrics_sigma(30, 0.97)[30:])


def test_ewma_edf_takes_the_tail_of_its_own_residuals():
    var, es = forecast("ewma:dist=edf,window=400,warmup=100")
    sigma = riskmetrics_sigma(100, 0.94)
    residuals = RETURNS / sigma[:-1]
    for end in (100, 101, 400, 401, 900):
        expected = sigma[end] * np.array(empirical(residuals[max(end - 400, 0) : end]))
        assert_allclose((var[end - 1], es[end - 1]), expected)
