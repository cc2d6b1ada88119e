"""Against the figures that MATLAB documents and that R's rugarch and GAS packages compute."""

import numpy as np
import polars as pl
import pytest

from backtest.coverage import independence, kupiec, p_value_1df
from backtest.dynamic_quantile import dynamic_quantile_p
from backtest.running import RunningBacktest
from backtest.scores import breached, fz0, quantile_score


@pytest.mark.parametrize(
    ("observations", "breaches", "tail", "ratio", "p"),
    [
        (1043, 57, 0.05, 0.46147, 0.49694),
        (1043, 17, 0.01, 3.5118, 0.060933),
        (250, 3, 0.05, 10.812, 0.0010083),
        (250, 3, 0.01, 0.09494, 0.75799),
    ],
)
def test_kupiec_matches_matlab(observations, breaches, tail, ratio, p):
    statistic = kupiec(observations, breaches, tail)
    assert (statistic, p_value_1df(statistic)) == pytest.approx((ratio, p), rel=5e-5)


def test_kupiec_with_no_breaches():
    assert kupiec(250, 0, 0.01) == pytest.approx(5.0252, abs=5e-5)


def test_independence_matches_matlab():
    statistic = independence(932, 53, 53, 4)
    assert (statistic, p_value_1df(statistic)) == pytest.approx((0.25866, 0.61104), abs=5e-6)


@pytest.mark.parametrize(("first", "last"), [(1, 4527), (1, 1000), (1501, 2500), (3501, 4500)])
def test_tests_and_scores_match_r(reference_data, first, last):
    folder = reference_data / "reference"
    table = pl.read_csv(folder / "r_backtests_expected.csv").filter(first_row=first, last_row=last)
    r_says = {(source.split("(")[0], name): value for _, _, source, name, value in table.rows()}
    returns, q, e, _ = pl.read_csv(folder / "esback_risk_forecasts.csv")[:last].to_numpy().T

    # The rolling window is cut to the range, so that it is the window's sliding that is checked.
    backtest = RunningBacktest([0.975], window=last - first + 1)
    backtest.update(breached(returns, -q)[:, None], np.ones((last, 1), dtype=bool))
    result = backtest.standing().coverage(0, "rolling")
    assert result.breaches == r_says["rugarch::VaRTest", "actual.exceed"]
    assert result.ae == pytest.approx(r_says["GAS::BacktestVaR", "AE"])
    assert result.kupiec_p == pytest.approx(r_says["rugarch::VaRTest", "uc.LRp"])
    assert result.christoffersen_p == pytest.approx(r_says["rugarch::VaRTest", "cc.LRp"])

    returns, var, es = returns[first - 1 :], -q[first - 1 :], -e[first - 1 :]
    assert dynamic_quantile_p(returns, var, 0.025, squared_return=True) == pytest.approx(
        r_says["GAS::BacktestVaR", "DQ.pvalue"], rel=1e-5, abs=1e-15
    )
    assert quantile_score(returns, var, 0.025).mean() == pytest.approx(
        r_says["GAS::BacktestVaR", "Loss"]
    )
    assert fz0(returns, var, es, 0.025).mean() == pytest.approx(r_says["GAS::FZLoss", "mean"])


def test_dq_rejects_about_one_correct_model_in_twenty():
    random = np.random.default_rng(3)
    sigma = np.exp(0.3 * np.sin(np.arange(2000) / 50))
    p_values = [
        dynamic_quantile_p(sigma * random.standard_normal(2000), 1.2815516 * sigma, 0.1)
        for _ in range(1000)
    ]
    assert np.mean(np.array(p_values) < 0.05) == pytest.approx(0.05, abs=0.02)


def test_dq_gives_no_pass_when_there_is_nothing_to_test():
    assert dynamic_quantile_p(np.zeros(500), np.ones(500), 0.01) is None
    assert dynamic_quantile_p(-np.ones(8), np.zeros(8), 0.01) is None
