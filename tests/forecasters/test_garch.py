import numpy as np
import polars as pl
import pytest
from arch import arch_model
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from forecasters.garch.extended import extended_likelihood
from forecasters.garch.likelihood import negative_log_likelihood
from forecasters.garch.point import Sample, Terms
from forecasters.registry import parse_model
from tests.support.prices import log_returns

TAILS = np.array([0.01, 0.025, 0.1])


def build(text):
    return parse_model(text).build(1 - TAILS)


def arch_forecast(model, result):
    """VaR and ES from an arch fit alone."""
    ahead = result.forecast(horizon=1)
    mean, sigma = ahead.mean.to_numpy()[-1, 0], np.sqrt(ahead.variance.to_numpy()[-1, 0])
    shape = result.params.to_numpy()[len(result.params) - model.distribution.num_params :]
    quantiles = model.distribution.ppf(TAILS, shape)
    means = [model.distribution.partial_moment(1, q, shape) for q in quantiles] / TAILS
    return -(mean + sigma * quantiles), -(mean + sigma * means)


def arch_edf_forecasts(result, window):
    """VaR and ES from the window's last bar on, by arch's filter and residuals."""
    mean, residuals = result.params["mu"], result.std_resid[:window]
    sigma = np.sqrt(result.forecast(start=window - 1).variance.to_numpy())
    quantiles = np.quantile(residuals, TAILS)
    means = np.array([residuals[residuals <= q].mean() for q in quantiles])
    return -(mean + sigma * quantiles), -(mean + sigma * means)


def test_the_dem_gbp_benchmark_of_fiorentini_calzolari_and_panattoni(reference_data):
    returns = pl.read_csv(reference_data / "reference" / "dmbp.csv")["return_pct"].to_numpy()
    garch = build("garch:window=1974,start=sample")
    var = garch.update(returns).var[-1, 0]
    assert_allclose(garch.parameters[:4], [-0.00619041, 0.0107613, 0.153134, 0.805974], rtol=1e-5)
    fgarch_sigma = 0.383396028865131
    assert var == pytest.approx(0.00619041 + 2.326347874 * fgarch_sigma, rel=1e-5)


def test_the_likelihood_has_the_benchmarks_standard_errors(reference_data):
    returns = pl.read_csv(reference_data / "reference" / "dmbp.csv")["return_pct"].to_numpy().copy()
    terms = Terms(False, False, 0, 0)
    sample = Sample(returns, np.zeros(1), returns.mean(), returns.var(), 1.0, terms)

    def value(parameters):
        point = np.array([*parameters[:3], parameters[3] / (1 - parameters[2]), 0.1, 0.0])
        return negative_log_likelihood(sample, point, np.empty(6), np.empty((0, 0)))

    curvature = approx_hess(np.array([-0.00619041, 0.0107613, 0.153134, 0.805974]), value)
    errors = np.sqrt(np.diag(np.linalg.inv(curvature)))
    assert_allclose(errors, [0.00846212, 0.00285271, 0.0265228, 0.0335527], rtol=1e-4)


@pytest.mark.parametrize("symbol", ["SP500", "NASDAQ", "WTI"])
@pytest.mark.parametrize(
    ("dist", "mean"),
    [("normal", "constant"), ("normal", "zero"), ("t", "constant"), ("skewt", "constant")],
)
def test_daily_warm_started_refits_agree_with_arch_fitted_afresh(symbol, dist, mean):
    returns = 100 * log_returns(symbol)[-3000:]
    var, es = build(f"garch:dist={dist},mean={mean},window=1000,refit=1").update(returns)
    for end in range(1000, 3001, 333):
        model = arch_model(returns[end - 1000 : end], mean=mean, dist=dist, rescale=False)
        expected = arch_forecast(model, model.fit(disp="off", tol=1e-10))
        assert_allclose((var[end - 1], es[end - 1]), expected, rtol=1e-3)


@pytest.mark.parametrize("symbol", ["SP500", "NASDAQ", "WTI"])
def test_edf_fitted_once_agrees_with_archs_filter_and_residuals(symbol):
    returns = 100 * log_returns(symbol)[:2500]
    var, es = build("garch:dist=edf,window=1500,refit=0").update(returns)
    result = arch_model(returns, rescale=False).fit(last_obs=1500, disp="off", tol=1e-10)
    expected_var, expected_es = arch_edf_forecasts(result, 1500)
    assert_allclose(var[1499:], expected_var, rtol=1e-3)
    assert_allclose(es[1499:], expected_es, rtol=1e-3)


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize(
    ("score_driven", "ar", "ma", "size"), [(False, 0, 0, 6), (True, 0, 0, 9), (False, 3, 2, 14)]
)
def test_the_analytic_gradient_is_the_slope_of_the_likelihood(student, score_driven, ar, ma, size):
    predictions, terms = 30 * log_returns("WTI")[:501], Terms(student, score_driven, ar, ma)
    sample = Sample(100 * log_returns()[:500], predictions, 0.02, 1.3, 1.0, terms)
    point = np.array([0.1, 0.08, 0.11, 0.93, 0.17, -0.2, 0.4, 0.3, 0.1, 0.3, -0.2, 0.1, 0.4, 0.2])
    point = point[:size].copy()

    def value(point, gradient):
        return negative_log_likelihood(sample, point, gradient, np.empty((0, 0)))

    gradient = np.empty(size)
    value(point, gradient)
    assert_allclose(
        gradient,
        approx_fprime(point, value, 1e-6, (np.empty(size),), centered=True),
        rtol=1e-6,
        atol=1e-5,
    )


@pytest.mark.parametrize(("size", "lean", "rtol"), [(6, 0.0, 1e-12), (9, 0.4, 0.0)])
def test_the_fast_normal_likelihoods_are_the_general_one(size, lean, rtol):
    terms = Terms(False, False, 0, 0)
    sample = Sample(100 * log_returns()[:500], np.zeros(501), 0.02, 1.3, 1.0, terms)
    point = np.array([0.1, 0.08, 0.11, 0.93, 0.17, 0.0, lean, 0.0, 0.0])
    fast, general = ((np.empty(n), np.empty((n, n))) for n in (size, 9))
    value = negative_log_likelihood(sample, point[:size].copy(), *fast)
    assert_allclose(value, extended_likelihood(sample, point, *general), rtol=rtol)
    assert_allclose(fast[0], general[0][:size], rtol=rtol)
    assert_allclose(fast[1], general[1][:size, :size], rtol=rtol)


def test_parameters_change_on_the_schedule_and_only_then():
    garch, changed, last = build("garch:warmup=250,refit=40"), [], None
    for count, r in enumerate(log_returns()[:400], start=1):
        garch.update([r])
        if count >= 250 and garch.parameters != last:
            changed.append(count)
            last = garch.parameters
    assert changed == [250, 290, 330, 370]


def test_a_failed_fit_keeps_the_last_good_parameters_and_is_counted():
    returns = np.concatenate([log_returns()[:300], np.zeros(600)])
    garch, fitted_once = build("garch:window=300,refit=300"), build("garch:window=300,refit=0")
    assert_array_equal(garch.update(returns), fitted_once.update(returns))
    assert garch.parameters == fitted_once.parameters
    assert (garch.refit_failures, fitted_once.refit_failures) == (2, 0)


def test_a_model_that_fits_once_tries_again_until_it_has():
    garch = build("garch:window=100,refit=0")
    var = garch.update(np.concatenate([np.zeros(110), log_returns()[:100]])).var
    assert np.isnan(var[:159]).all()
    assert np.isfinite(var[159:]).all()
    assert garch.refit_failures == 3


@pytest.mark.parametrize("dist", ["normal", "t", "skewt", "edf"])
def test_a_halt_in_the_window_does_not_spoil_the_forecasts_after_it(dist):
    returns = log_returns("WTI")[2000:3600]
    halted = np.insert(returns, 1000, np.zeros(100))
    var, usual = (build(f"garch:dist={dist}").update(r).var[-500:, 0] for r in (halted, returns))
    assert_allclose(var, usual, rtol=0.25)


@pytest.mark.parametrize("text", ["garch:dist=t", "garch:dist=skewt", "garch-dcs"])
def test_a_t_is_not_fitted_where_it_would_collapse_onto_the_zero_returns(text):
    returns = log_returns("WTI")[:1500] * (np.random.default_rng(0).random(1500) < 0.55)
    garch = build(text)
    assert np.isnan(garch.update(returns).var).all()
    assert garch.refit_failures == 63
