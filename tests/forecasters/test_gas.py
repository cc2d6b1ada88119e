import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from forecasters.gas.estimate import BETA, DRIFT, JUMP, RATIO
from forecasters.gas.recursion import Dynamics, find_stops, leap, log_loss, run
from forecasters.registry import parse_model
from tests.support.prices import log_returns


def test_the_forecasts_follow_the_recursion_as_the_paper_writes_it():
    returns, tail = log_returns()[:3000], 0.05
    gas = parse_model("gas:window=1500,refit=0").build([1 - tail])
    var, es = gas.update(returns)
    drift, beta, jump, ratio = gas.carried["fits"][0, [DRIFT, BETA, JUMP, RATIO]]
    gamma = jump * tail * ratio
    a = -np.exp((drift + gamma) / (1 - beta))
    b = a * ratio
    assert b < a < 0 < gamma

    kappa, expected = np.log(-var[1499, 0] / a), []
    for r in returns[1500:]:
        q, e = a * np.exp(kappa), b * np.exp(kappa)
        kappa = beta * kappa + gamma * ((r <= q) * r / tail - e) / e
        expected.append((-a * np.exp(kappa), -b * np.exp(kappa)))
    assert_allclose(np.hstack([var[1500:], es[1500:]]), expected, rtol=1e-9)


def test_on_its_own_process_it_finds_the_true_var_and_es():
    tail, quantile, mean = 0.05, -1.6448536, -2.0627128  # of a standard normal
    kappa, sigma, shocks = 0.0, [], np.random.default_rng(7).standard_normal(22_000)
    for z in shocks:
        sigma.append(np.exp(kappa))
        kappa = 0.98 * kappa + 0.012 * ((z <= quantile) * z / tail - mean) / mean
    sigma = np.array(sigma)
    var, es = parse_model("gas:window=20000,refit=0").build([0.95]).update(sigma * shocks)
    assert np.median(np.abs(var[19_999:-1, 0] / (-quantile * sigma[20_000:]) - 1)) < 0.04
    assert es[-1, 0] / var[-1, 0] == pytest.approx(mean / quantile, rel=0.02)


def test_a_failed_fit_keeps_the_last_good_parameters_and_is_counted():
    returns = np.concatenate([log_returns()[:300], np.abs(log_returns()[:400])])
    gas = parse_model("gas:window=300,refit=300").build([0.95, 0.9])
    fitted_once = parse_model("gas:window=300,refit=0").build([0.95, 0.9])
    assert_array_equal(gas.update(returns), fitted_once.update(returns))
    assert gas.refit_failures == 2


@pytest.mark.parametrize("blur", [0.0, 0.2])
@pytest.mark.parametrize("beta", [0.9, 0.999])
@pytest.mark.parametrize("rest", [-3.5, -4.5, -40.0])
@pytest.mark.parametrize("bars", [1, 129, 2500])
def test_the_search_sees_the_loss_of_the_bar_by_bar_recursion(blur, beta, rest, bars):
    """It may rest above or below its floor, and one stretch has no loss."""
    returns = log_returns()[:bars].copy()
    returns[700:1100] = 0.0
    logged = np.array([log_loss(r) for r in returns])
    dynamics = Dynamics((1 - beta) * rest, beta, 0.2, -5.0)
    loss = leap(find_stops(logged, dynamics.floor - 0.2), -4.0, dynamics, 0.05, blur)
    assert loss == pytest.approx(run(logged, -4.0, dynamics, 0.05, blur)[0], abs=1e-11)
