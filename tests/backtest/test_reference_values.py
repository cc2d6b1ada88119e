"""Against the figures that MATLAB documents and that R's packages compute."""

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import tailgauge
from backtest.coverage import independence, kupiec, p_value_1df
from backtest.gaps import time_between_failures, time_until_first_failure
from backtest.running import RunningBacktest
from backtest.scores import breached
from backtest.shortfall.z2 import simulate_z2, z2_p
from backtest.traffic_light import basel_multiplier, binomial_test
from tests.support.backtests import coverage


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


def breaches_at(bars, length):
    return np.isin(np.arange(1, length + 1), bars)


def test_tuff_matches_matlab():
    result = time_until_first_failure(breaches_at([58, 300], 1043), 0.05)
    assert result == pytest.approx((1.7354, 0.18773), rel=5e-5)


def test_tbfi_and_tbf_have_matlabs_degrees_of_freedom_and_bagheris_formula():
    """MATLAB's example has 57 breaches, and its p-values are those of 57 and 58 degrees."""
    gaps, p = np.array([1, 2, 3, 40] * 14 + [85]), 0.05
    result = time_between_failures(breaches_at(gaps.cumsum(), 1043), p)
    likelihoods = p * (1 - p) ** (gaps - 1) / ((1 / gaps) * (1 - 1 / gaps) ** (gaps - 1))
    assert result.tbfi == pytest.approx(-2 * np.log(likelihoods).sum())
    assert result.tbf - result.tbfi == pytest.approx(0.46147, abs=5e-6)
    assert [result.tbfi_p, result.tbf_p] == pytest.approx(
        stats.chi2.sf([result.tbfi, result.tbf], [57, 58])
    )
    assert result[-5:] == (1, 1.75, 3, 40, 85)


def test_the_normal_traffic_light_is_that_of_peles_table_3():
    results = [binomial_test(np.arange(n) < x, 0.01) for x, n in [(9, 550), (11, 535), (6, 535)]]
    assert [r.traffic_light_normal for r in results] == pytest.approx(
        [0.933, 0.993, 0.611], abs=6e-4
    )
    assert results[0].binomial_p == pytest.approx(2 * (1 - 0.933), abs=1e-3)


def test_basels_table_of_probabilities_and_multipliers():
    records = [np.arange(250) < count for count in range(4, 12)]
    at_most = [binomial_test(record, 0.01).traffic_light_probability for record in records]
    assert at_most[:7] == pytest.approx(
        [0.8922, 0.9588, 0.9863, 0.9960, 0.9989, 0.9997, 0.9999], abs=6e-5
    )
    older = np.ones(30, dtype=bool)
    multipliers = [basel_multiplier(np.append(older, record)) for record in records]
    assert multipliers == [1.5, 1.7, 1.76, 1.83, 1.88, 1.92, 2.0, 2.0]


def test_z2_under_a_t3_has_matlabs_critical_value_and_p_value():
    """Ours is a simulation of 20,000 paths: these bounds are three of its standard errors."""
    var = stats.t.ppf(0.975, 3)
    es = stats.t(3).expect(lb=var, conditional=True)
    assert np.quantile(simulate_z2(1966, 0.025, var / es), 0.01) == pytest.approx(
        -0.42986, abs=0.016
    )
    p = z2_p(-0.38265, np.full(1966, var), np.full(1966, es), 0.025)
    assert p == pytest.approx(0.018566, abs=0.003)


def test_z2_under_a_normal_has_acerbi_and_szekelys_threshold():
    null = simulate_z2(250, 0.025, special.ndtri(0.975) / 2.3378028)
    assert np.quantile(null, 0.05) == pytest.approx(-0.70, abs=0.02)


ESBACK, BOOTSTRAP = "esback::cc_backtest", "esback::er_backtest(bootstrap)"
GAS, SEG = "GAS::BacktestVaR(Lags=4)", "segMGarch::DQtest(defaults)"


def in_rs_words(rows):
    """Every figure of the R file, from `evaluate`."""
    plain, other = (
        tailgauge.evaluate(rows, 0.975, dq_squared_return=True, **options).summary.row(
            0, named=True
        )
        for options in ({}, {"dq_lags": 1, "volatility_column": "s"})
    )
    rate, both = stats.chi2.isf([plain["kupiec_p"], plain["christoffersen_p"]], [1, 2])
    hits = np.flatnonzero(rows["r"] < rows["q"]) + 1
    waited = len(rows) - (hits[0] == 1)
    exponential = (len(hits) - 1) * (np.log((len(hits) - 1) / waited) - 1)
    figures = {
        "rugarch::VaRTest": {
            "actual.exceed": plain["breaches"],
            "uc.LRstat": rate,
            "uc.LRp": plain["kupiec_p"],
            "cc.LRstat": both,
            "cc.LRp": plain["christoffersen_p"],
        },
        "rugarch::VaRDurTest": {
            "b": plain["duration_shape"],
            "uLL": exponential + plain["duration"] / 2,
            "rLL": exponential,
            "LRp": plain["duration_p"],
        },
        "rugarch::ESTest": {"p.value": plain["mcneil_frey_p"]},
        GAS: {
            "LRuc.Test": rate,
            "LRuc.Pvalue": plain["kupiec_p"],
            "LRcc.Test": both,
            "LRcc.Pvalue": plain["christoffersen_p"],
            "AE": plain["ae"],
            "AD.ADmean": plain["excess_mean"],
            "AD.ADmax": plain["excess_max"],
            "DQ.stat": plain["dq"],
            "DQ.pvalue": plain["dq_p"],
            "Loss": plain["quantile_score"],
        },
        "GAS::FZLoss": {"mean": plain["fz0"]},
        SEG: {"stat": other["dq"], "pvalue": other["dq_p"]},
        ESBACK: {
            "pvalue_twosided_simple": plain["calibration_p"],
            "pvalue_onesided_simple": plain["calibration_one_sided_p"],
            "pvalue_twosided_general": other["calibration_p"],
            "pvalue_onesided_general": other["calibration_one_sided_p"],
        },
        BOOTSTRAP: {
            "pvalue_twosided_simple": plain["mcneil_frey_two_sided_p"],
            "pvalue_onesided_simple": plain["mcneil_frey_bootstrap_p"],
            "pvalue_twosided_standardized": other["mcneil_frey_two_sided_p"],
            "pvalue_onesided_standardized": other["mcneil_frey_bootstrap_p"],
        },
    }
    return {(source, name): x for source, named in figures.items() for name, x in named.items()}


@pytest.mark.parametrize(("first", "last"), [(1, 4527), (1, 1000), (1501, 2500), (3501, 4500)])
def test_every_figure_of_rugarch_gas_segmgarch_and_esback(reference_data, first, last):
    folder = reference_data / "reference"
    table = pl.read_csv(folder / "r_backtests_expected.csv").filter(first_row=first, last_row=last)
    r_says = {(source, name): value for _, _, source, name, value in table.rows()}
    rows = pl.read_csv(folder / "esback_risk_forecasts.csv")[:last]
    ours = in_rs_words(rows[first - 1 :])
    assert ours.keys() == r_says.keys()
    for key, value in r_says.items():
        # Two bootstraps of 1,000 differ by chance: allow three standard errors of that.
        chance = 3 * np.sqrt(2 * value * (1 - value) / 1000) if key[0] == BOOTSTRAP else 1e-15
        assert ours[key] == pytest.approx(value, rel=1e-5, abs=chance), key

    # The live window is cut to the range, so that it is the window's sliding that is checked.
    backtest = RunningBacktest([0.975], window=last - first + 1)
    breach = breached(rows["r"].to_numpy(), -rows["q"].to_numpy())
    backtest.update(breach[:, None], np.ones((last, 1), dtype=bool))
    result = coverage(backtest, "rolling", 0.975)
    expected = (r_says["rugarch::VaRTest", name] for name in ("uc.LRp", "cc.LRp"))
    assert (result.kupiec_p, result.christoffersen_p) == pytest.approx(tuple(expected))
