"""The tests that have no published value: their size, their power, and what they cannot say."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import integrate, special, stats
from statsmodels.api import OLS

import tailgauge
from backtest.battery import TESTS, BacktestSample, reasons_of, run_tests
from backtest.dynamic_quantile import dynamic_quantile
from backtest.gaps import time_between_failures
from backtest.report.cells import cells
from backtest.report.tables import asset_tables
from backtest.running import RunningBacktest
from backtest.shortfall.z3 import GRID_LEVELS, rank_outcomes, rank_test
from backtest.traffic_light import zone_history
from tests.support.backtests import coverage
from tests.support.prices import daily_tape

SIMULATED = ["z2_p", "z3_p", "tbfi_simulated_p", "tbf_simulated_p", "duration_simulated_p"]
CHOSEN = {name: TESTS[name] for name in ("z2", "z3", "tbf", "duration", "dq")}
ERRORS = {"normal": stats.norm(), "t": stats.t(4)}


@cache
def rejections(errors, bars, level, factor=1.0, paths=1000):
    """The model knows a drifting volatility and the errors, and scales them by `factor`."""
    random, law = np.random.default_rng(8), ERRORS[errors]
    sigma = np.exp(0.3 * np.sin(np.arange(bars) / 50))
    var, quantiles = law.ppf(level), np.outer(factor * sigma, law.isf(GRID_LEVELS))
    forecasts = np.outer([var, law.expect(lb=var, conditional=True)], factor * sigma)
    rows = [
        run_tests(BacktestSample(level, r, *forecasts, grid=rank_outcomes(r, quantiles)), CHOSEN)
        for r in sigma * law.rvs((paths, bars), random_state=random)
    ]
    return {key: np.mean([row[key] < 0.05 for row in rows]) for key in rows[0] if key[-2:] == "_p"}


@pytest.mark.parametrize(
    "case", [("normal", 600, 0.975), ("t", 2000, 0.99), ("t", 2000, 0.9)], ids=str
)
def test_simulated_p_values_reject_one_correct_model_in_twenty(case):
    """The bound is three standard errors of 1,000 paths and of the tests' own 2,000."""
    rates = rejections(*case)
    assert [rates[column] for column in SIMULATED] == pytest.approx([0.05] * 5, abs=0.025)


def test_with_many_breaches_dq_holds_its_size_and_the_chi_squared_gap_tests_do_not():
    rates = rejections("t", 2000, 0.9)
    assert rates["dq_p"] == pytest.approx(0.05, abs=0.02)
    assert min(rates["tbfi_p"], rates["duration_p"]) > 0.15


def test_a_forecast_that_is_too_small_is_rejected():
    rates = rejections("normal", 2000, 0.975, factor=0.8, paths=100)
    assert min(rates[key] for key in ("z2_p", "z3_p", "tbfi_p", "tbfi_simulated_p", "dq_p")) > 0.9


def test_the_one_sided_tests_pass_a_forecast_that_is_too_large():
    rates = rejections("normal", 2000, 0.975, factor=1.15, paths=100)
    assert rates["z2_p"] == rates["z3_p"] == 0


@pytest.mark.parametrize(("errors", "tolerance"), [("normal", 1e-5), ("t", 2e-3)])
def test_z3_is_equations_15_to_17_of_pele_taken_literally(errors, tolerance):
    """Interpolating the quantile grid is exact for a normal, and approximate for a t."""
    random, law, bars, worst = np.random.default_rng(2), ERRORS[errors], 530, 13
    mean, sigma = 0.2 * random.standard_normal(bars), np.exp(0.3 * random.standard_normal(bars))
    returns = mean + 1.2 * sigma * law.rvs(bars, random_state=random)
    lowest = np.sort(law.cdf((returns - mean) / sigma))[:worst]
    integral = integrate.quad(
        lambda p: special.betainc(bars - worst, worst, 1 - p) * law.ppf(p), 0, 0.2, limit=200
    )[0]
    ratios = (mean + sigma * law.ppf(lowest).mean()) / (mean + sigma * integral * bars / worst)
    quantiles = mean[:, None] + np.outer(sigma, law.isf(GRID_LEVELS))
    z3 = rank_test(rank_outcomes(returns, quantiles), 0.025).z3
    assert z3 == pytest.approx(1 - ratios.mean(), abs=tolerance)


def test_a_replay_gives_z3_for_each_model_that_has_a_distribution():
    result = tailgauge.replay(daily_tape(), models=["ewma", "historical", "gas"], levels=[0.975])
    ewma, historical, gas = result.summary.filter(symbol="SP500").rows(named=True)
    rows = result.forecasts.filter(symbol="SP500", model="ewma")
    residuals = np.sort(rows["return"] / rows["var"] * stats.norm.ppf(0.975))
    worst = int(len(rows) * 0.025)
    normal = np.sort(np.random.default_rng(0).standard_normal((4000, len(rows))))[:, :worst].mean()
    assert ewma["z3"] == pytest.approx(1 - residuals[:worst].mean() / normal, abs=0.005)
    assert historical["z3_p"] < 0.05  # 2008
    assert reasons_of(gas["untested"]) == {"z3": "there is no forecast distribution"}


def awkward_samples():
    random = np.random.default_rng(5)
    normal, ones = random.standard_normal(400), np.ones(400)
    return {
        "no bars": (normal[:0], ones[:0], ones[:0]),
        "one bar": (normal[:1], ones[:1], ones[:1]),
        "no breach": (normal, 9 * ones, 10 * ones),
        "one breach": (np.append(normal[1:], -20), 9 * ones, 10 * ones),
        "all breaches": (-2 * ones, ones, 1.5 * ones),
        "flat": (0 * ones, 0 * ones, 0 * ones),
        "zero forecasts": (normal, 0 * ones, 0 * ones),
        "no ES": (normal, 2 * ones, np.nan * ones),
        "ES below VaR": (normal, 2 * ones, ones),
        "ES is VaR": (normal, 2 * ones, 2 * ones),
    }


@pytest.mark.parametrize("case", awkward_samples())
def test_every_test_gives_a_number_or_a_reason_and_never_both(case):
    returns, var, es = awkward_samples()[case]
    grid = rank_outcomes(returns, np.outer(var, stats.norm.isf(GRID_LEVELS)))
    row = run_tests(BacktestSample(0.99, returns, var, es, grid=grid))
    reasons = reasons_of(row["untested"])
    for name, test in TESTS.items():
        figures = [row.get(column) for column in test.columns]
        if name in reasons or "all" in reasons:
            assert figures == [None] * len(figures)
        elif name != "z2_pele":
            assert np.isfinite(figures).all(), name


def test_with_no_breach_nothing_that_needs_one_passes():
    row = run_tests(BacktestSample(0.99, np.zeros(250), np.ones(250), 2 * np.ones(250)))
    assert {"independence", "dq", "tuff", "tbf", "duration"} <= reasons_of(row["untested"]).keys()
    assert (
        run_tests(BacktestSample(0.99, np.zeros(900), np.ones(900), np.ones(900)))["tuff_p"] < 0.05
    )


def test_with_no_breach_christoffersen_is_shown_to_reject_but_never_to_pass():
    def result(bars):
        returns = 0.01 * np.sin(np.arange(bars))
        return tailgauge.evaluate(pl.DataFrame({"return": returns, "var": 0.02}), 0.99)

    short, long = result(250), result(900)
    assert short.summary["christoffersen_p"].item() == pytest.approx(np.exp(-5.0252 / 2), abs=1e-5)
    for one, shown, counted in ((short, "untested", "not tested"), (long, "reject", "0/1")):
        assert cells(one.summary.row(0, named=True))["Christoffersen"].outcome == shown
        assert asset_tables(one.findings, 0.99)[0].rows[0][1][1].text == counted


def test_the_gap_tests_still_reject_on_a_tape_so_long_that_their_chi_squared_p_is_zero():
    breach = np.random.default_rng(3).random(1_500_000) < 0.1
    correct = time_between_failures(breach, 0.1)
    clustered = time_between_failures(np.repeat(breach[:750_000], 2), 0.1)
    assert correct.tbfi_p < 1e-300
    assert min(correct.tbfi_simulated_p, correct.tbf_simulated_p) > 0.05
    assert max(clustered.tbfi_simulated_p, clustered.tbf_simulated_p) < 0.01


def test_a_p_value_is_not_simulated_from_a_handful_of_paths():
    returns = np.where(np.arange(100) < 6, -2.0, 0.0)
    row = run_tests(BacktestSample(0.9999, returns, np.ones(100), np.ones(100)))
    reasons = reasons_of(row["untested"])
    assert reasons["tbf"] == reasons["duration"]
    assert "seldom has enough breaches" in reasons["tbf"]


def test_a_handful_of_bars_is_never_shown_as_a_pass():
    result = tailgauge.replay(daily_tape()[:800], models=["ewma"], levels=[0.99])
    outcomes = {c.outcome for row in result.summary.rows(named=True) for c in cells(row).values()}
    assert not outcomes & {"pass", "green"}


def test_the_zone_history_is_what_the_live_test_showed_after_each_bar():
    breach = np.random.default_rng(7).random(900) < np.linspace(0.0, 0.06, 900)
    live, zones = RunningBacktest([0.99], 250), []
    for hit in breach:
        live.update(np.array([[hit]]), np.array([[True]]))
        zones.append(coverage(live, "rolling").traffic_light)
    assert len(set(zones)) == 3
    assert [("green", "amber", "red")[zone] for zone in zone_history(breach, 0.01, 250)] == zones


def test_dq_of_a_long_sample_is_statsmodels_regression():
    random = np.random.default_rng(0)
    var = 2 + random.random(120_000)
    returns = random.standard_normal(120_000)
    hits = (returns < -var) - 0.01
    lagged = (hits[4 - lag : -lag] for lag in range(1, 5))
    fitted = OLS(hits[4:], np.column_stack([np.ones(119_996), var[4:], *lagged])).fit().fittedvalues
    assert dynamic_quantile(returns, var, 0.01)[0] == pytest.approx((fitted**2).sum() / 0.0099)


def test_z3_of_a_long_quantile_grid_in_single_precision_is_that_in_double(monkeypatch):
    tape, models = daily_tape(first="1999-01-01").filter(symbol="SP500"), ["ewma", "ewma:dist=t"]
    exact = tailgauge.replay(tape, models=models).summary["z3"]
    monkeypatch.setattr("streams.hosts.replay.scored.MOST_EXACT_BARS", 0)
    rounded = tailgauge.replay(tape, models=models).summary["z3"]
    assert 0 < (rounded - exact).abs().max() < 1e-5
