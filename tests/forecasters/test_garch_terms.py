"""GJR, the ARMA mean and the score-driven models: against arch, statsmodels and known processes."""

import numpy as np
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from forecasters.garch.point import Terms, lag_weights
from tests.forecasters.test_garch import TAILS, arch_forecast, build
from tests.support.prices import garch_path, log_returns

T5 = -stats.t.ppf(TAILS, 5) * 0.6**0.5


@pytest.mark.parametrize("symbol", ["SP500", "NASDAQ", "WTI"])
@pytest.mark.parametrize("dist", ["normal", "t", "skewt"])
def test_gjr_agrees_with_arch_fitted_once_and_filtered_on(symbol, dist):
    returns = 100 * log_returns(symbol)[-2000:]
    garch = build(f"garch:asymmetric=true,dist={dist},window=1500,refit=0")
    var, es = garch.update(returns)
    model = arch_model(returns, o=1, dist=dist, rescale=False)
    result = model.fit(last_obs=1500, disp="off", tol=1e-10)
    assert_allclose((var[-1], es[-1]), arch_forecast(model, result), rtol=1e-3)
    assert garch.parameters.gamma == pytest.approx(result.params["gamma[1]"], abs=1e-3)


def test_an_ar_mean_agrees_with_arch():
    """arch leaves the first two returns out of its likelihood, and we do not."""
    returns = 100 * log_returns()[-3000:]
    garch = build("garch:mean=arma,ar=2,ma=0,window=3000")
    var, es = garch.update(returns)
    model = arch_model(returns, mean="AR", lags=2, rescale=False)
    result = model.fit(disp="off", tol=1e-10)
    assert_allclose((var[-1], es[-1]), arch_forecast(model, result), rtol=1e-3)
    assert_allclose(garch.parameters.ar, result.params.to_numpy()[1:3], atol=1e-3)


@pytest.mark.parametrize(
    ("ar", "ma"),
    [((0, 0), (0, 0)), ((0.6, 0), (0.3, 0)), ((0.3, -0.4), (0, 0)), ((0, 0), (0.4, 0.3))],
)
def test_bic_finds_the_orders_and_the_true_var_of_an_arma_garch(ar, ma):
    errors, sigma = garch_path(9000, seed=2)
    returns = 0.2 + signal.lfilter([1, *ma], [1, *np.negative(ar)], errors)
    garch = build("garch:mean=arma,window=8000,refit=0")
    var = garch.update(returns).var[7999:-1, 0]
    found = garch.parameters.ar + garch.parameters.ma
    assert_array_equal(np.flatnonzero(found), np.flatnonzero(ar + ma))
    assert_allclose(found, ar + ma, atol=0.04)
    true = -(returns - errors + sigma * stats.norm.ppf(0.01))[8000:]
    assert np.mean(np.abs(var - true) / sigma[8000:]) < 0.06


def test_partial_autocorrelations_give_statsmodels_stationary_coefficients():
    free = np.array([0.9, -2.0, 0.4, 1.5])
    partials = free / np.sqrt(1 + free**2)
    weights, _ = lag_weights(np.r_[np.zeros(9), -partials, -partials], Terms(False, False, 4, 4))
    expected = constrain_stationary_univariate(free)
    assert_allclose(weights, np.r_[expected, -expected])


def dcs_variances(returns, omega, phi, alpha, first):
    """As Pele et al. write it, with df = 5."""
    variances = [first]
    for r in returns:
        s2 = variances[-1]
        variances.append(omega + phi * s2 + alpha * s2 * (6 * r**2 / (3 * s2 + r**2) - 1))
    return np.array(variances)


def test_garch_dcs_is_scipys_maximum_of_the_papers_recursion():
    returns = 100 * log_returns()[1000:2500]
    start = np.average(returns[:75] ** 2, weights=0.94 ** np.arange(75))

    def scales(x, sample):
        return np.sqrt(0.6 * dcs_variances(sample, *x, x[0] + x[1] * start))

    def loss(x):
        return -stats.t.logpdf(returns[:1200], 5, scale=scales(x, returns[:1199])).sum()

    best = optimize.minimize(loss, [0.02, 0.97, 0.06], method="Nelder-Mead", tol=1e-7).x
    var = build("garch-dcs:window=1200,refit=0").update(returns).var
    assert_allclose(var[1199:], np.outer(scales(best, returns)[1200:], T5) / 0.6**0.5, rtol=1e-4)


def test_garch_dcs_finds_the_degrees_of_freedom_of_its_own_process():
    s2, returns = 1.0, []
    for z in np.random.default_rng(0).standard_t(8, 10_000) * 0.75**0.5:
        returns.append(z * s2**0.5)
        s2 = 0.03 + 0.97 * s2 + 0.1 * s2 * (9 * z**2 / (6 + z**2) - 1)
    garch = build("garch-dcs:window=10000,df=fit")
    garch.update(returns)
    assert garch.parameters.df == pytest.approx(8, abs=1.5)
    assert garch.parameters[2:4] == pytest.approx((0.1, 0.87), abs=0.02)


def test_garch_dcs_with_normal_errors_is_archs_zero_mean_garch():
    returns = 100 * log_returns()[:1000]
    var, es = build("garch-dcs:dist=normal,window=1000").update(returns)
    model = arch_model(returns, mean="zero", rescale=False)
    expected = arch_forecast(model, model.fit(disp="off", tol=1e-10))
    assert_allclose((var[-1], es[-1]), expected, rtol=1e-3)


def test_ewma_dcs_is_the_papers_recursion():
    returns = log_returns()[:900]
    first = np.mean(returns[:250] ** 2)
    sigma = np.sqrt(dcs_variances(returns, 0.0, 1.0, 0.06, first))[250:]
    assert_allclose(build("ewma-dcs").update(returns).var[249:], np.outer(sigma, T5))

    s2 = first
    for r in returns:
        s2 = 0.94 * s2 + 0.06 * r**4 / s2
    var = build("ewma-dcs:dist=normal").update(returns).var
    assert_allclose(var[-1], -stats.norm.ppf(TAILS) * s2**0.5)


def test_a_crash_adds_at_most_its_own_square_to_the_normal_ewma_dcs():
    var = build("ewma-dcs:dist=normal").update(np.append(np.tile([0.01, -0.01], 200), -0.2)).var
    assert var[-1, 0] == pytest.approx(2.3263479 * np.sqrt(0.94 * 0.01**2 + 0.2**2))
