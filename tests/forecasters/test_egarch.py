import numpy as np
import polars as pl
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import tailgauge
from forecasters.garch.likelihood import negative_log_likelihood
from forecasters.garch.point import Sample, Terms
from forecasters.registry import FORECASTERS, parse_model
from tests.forecasters.test_garch import arch_edf_forecasts, arch_forecast, build
from tests.support.prices import closes, log_returns

NO_INFORMATION = np.empty((0, 0))


def arch_egarch(returns, asymmetric=True, **options):
    return arch_model(returns, vol="EGARCH", o=int(asymmetric), rescale=False, **options)


def as_arch_lists(fit, names):
    named = fit._asdict() | {"Const": fit.mu, "nu": fit.df, "eta": fit.df, "lambda": fit.skew}
    return [named[name.removesuffix("[1]")] for name in names]


@pytest.mark.parametrize("symbol", ["SP500", "NASDAQ", "WTI"])
@pytest.mark.parametrize(
    ("dist", "mean", "asymmetric"),
    [
        ("normal", "constant", True),
        ("normal", "zero", False),
        ("t", "constant", True),
        ("skewt", "constant", True),
    ],
)
def test_a_warm_started_refit_has_archs_estimates_likelihood_and_figures(
    symbol, dist, mean, asymmetric
):
    returns = 100 * log_returns(symbol)[-2100:]
    options = f"dist={dist},mean={mean},asymmetric={str(asymmetric).lower()}"
    egarch = build(f"egarch:{options},window=2000,refit=50")
    var, es = egarch.update(returns)
    model = arch_egarch(returns[100:], asymmetric, mean=mean, dist=dist)
    theirs = model.fit(disp="off", tol=1e-10)
    ours = as_arch_lists(egarch.parameters, theirs.params.index)
    assert (np.abs(ours - theirs.params) < 0.05 * theirs.std_err).all()
    assert model.fix(ours).loglikelihood == pytest.approx(theirs.loglikelihood, abs=1e-3)
    assert_allclose((var[-1], es[-1]), arch_forecast(model, theirs), rtol=1e-3)


@pytest.mark.parametrize(("dist", "shape"), [("normal", []), ("t", [6.0]), ("skewt", [6.0, -0.2])])
def test_the_likelihood_is_archs_at_any_parameters(dist, shape):
    returns = 100 * log_returns()[:1000]
    model = arch_egarch(returns, dist=dist)
    expected = model.fix([0.05, 0.02, 0.15, -0.1, 0.95, *shape]).loglikelihood
    backcast = np.exp(model.volatility.backcast(returns - returns.mean()))
    terms = Terms(dist != "normal", False, 0, 0, exponential=True)
    sample = Sample(returns, np.zeros(1001), returns.mean(), backcast, 0.0, terms)
    point = np.array([0.05, 0.02, 0.15, 0.95, 1 / 6, -0.2 * (dist == "skewt"), -0.1, 0.0, 1.0])
    value = negative_log_likelihood(sample, point, np.empty(9), NO_INFORMATION)
    assert -value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("student", [False, True])
def test_the_analytic_gradient_is_the_slope_of_the_likelihood(student):
    terms = Terms(student, False, 2, 1, exponential=True)
    sample = Sample(100 * log_returns()[:500], np.zeros(501), 0.02, 1.3, 1.0, terms)
    point = np.array([0.1, 0.03, 0.11, 0.93, 0.17, -0.2, -0.08, 0.0, 1.0, 0.3, -0.2, 0.1])

    def value(point, gradient):
        return negative_log_likelihood(sample, point, gradient, NO_INFORMATION)

    value(point, gradient := np.empty(12))
    slopes = approx_fprime(point, value, 1e-6, (np.empty(12),), centered=True)
    assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-5)


def test_edf_fitted_once_follows_archs_filter_through_2008():
    returns = 100 * log_returns()[:3000]
    var, es = build("egarch:dist=edf,window=1500,refit=0").update(returns)
    result = arch_egarch(returns).fit(last_obs=1500, disp="off", tol=1e-10)
    expected_var, expected_es = arch_edf_forecasts(result, 1500)
    assert_allclose(var[1499:], expected_var, rtol=1e-3)
    assert_allclose(es[1499:], expected_es, rtol=1e-3)


def test_an_autoregressive_mean_agrees_with_arch():
    returns = 100 * log_returns()[-2000:]
    var, es = build("egarch:mean=arma,ar=1,ma=0,window=2000").update(returns)
    # arch holds the first return back, where we take the one before it to be the mean.
    model = arch_egarch(np.r_[returns.mean(), returns], mean="AR", lags=1)
    expected = arch_forecast(model, model.fit(disp="off", tol=1e-10))
    assert_allclose((var[-1], es[-1]), expected, rtol=1e-3)


@pytest.mark.parametrize("jump", [-0.7, 0.7, -14.0, 14.0])
def test_a_jump_of_any_size_or_sign_leaves_a_volatility_in_proportion_to_it(jump):
    """Fitted on the S&P 500, the bare recursion takes a rise to lower the variance."""
    returns = np.r_[log_returns()[:1000], jump, log_returns()[1000:1600]]
    egarch = build("egarch:mean=zero,window=1000,refit=0")
    sigma = egarch.update(returns).var[:, 0] / 2.326348
    assert egarch.parameters.alpha + egarch.parameters.gamma < 0
    assert 0.199 < sigma[1000] / abs(jump) < 0.71
    calm = build("egarch:mean=zero,window=1000,refit=0").update(np.delete(returns, 1000))
    assert sigma[-1] == pytest.approx(calm.var[-1, 0] / 2.326348, rel=0.05)


def test_on_flat_prices_volatility_stops_at_a_tenth_of_the_windows():
    returns = log_returns("WTI")[:1000]
    var = build("egarch:mean=zero,window=1000,refit=0").update(np.r_[returns, np.zeros(9000)]).var
    assert var[-1, 0] == pytest.approx(2.326348 * returns.std(ddof=1) / 10)


def test_a_jump_in_the_window_leaves_no_plateau_of_high_var(reference_data):
    """Vertex leapt by half in 2012 and again in 2013. That summer it moved by 2.4% a day."""
    panel = pl.read_csv(
        reference_data / "panels" / "us_largecap_adjclose_2005_2023.csv.gz",
        columns=["date", "VRTX"],
    )
    returns = np.diff(np.log(panel.filter(pl.col("date") <= "2013-08-12")["VRTX"].to_numpy()))
    assert np.median(build("egarch").update(returns).var[-20:, 0]) < 0.12


def test_a_users_own_model_of_that_name_is_still_theirs(monkeypatch):
    monkeypatch.setitem(FORECASTERS, "egarch", FORECASTERS["egarch"])
    tailgauge.register("egarch")(lambda returns, levels: levels / 100)
    result = tailgauge.replay(closes("SP500")[:300], models=["egarch"], levels=[0.99])
    assert (set(result.forecasts["var"]), parse_model("egarch").is_custom) == ({0.99 / 100}, True)
