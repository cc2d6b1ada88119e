"""`auto` against simulations with a known answer, scipy's Pareto, and targets on real stocks."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tailgauge
from forecasters.auto import tail
from forecasters.auto.volatility import Filter, filter_return, initial_filter
from forecasters.details import DAY_NUMBER, unknown_details
from forecasters.registry import parse_model
from tests.support.prices import daily_tape, garch_path, log_returns

LEVELS = (0.99, 0.975, 0.95, 0.9)
TAILS = 1 - np.array(LEVELS)


def forecast(returns, text="auto", members=None):
    forecaster = parse_model(text).build(LEVELS)
    forecaster.supplied = members
    return np.array(forecaster.update(returns)), forecaster


def score(returns, var):
    """Row i of `var` is for returns[i]."""
    return ((TAILS - (returns[:, None] < -var)) * (returns[:, None] + var)).mean(axis=0)


def member(var):
    """Row i is for return i, and it gives no ES."""
    rows = np.vstack([var, var[-1:]])
    return np.array([[rows, np.full_like(rows, np.nan)]])


@pytest.fixture(scope="module")
def garch_t():
    returns, sigma = garch_path(60_000, 1, (0.05, 0.08, 0.9, 6.0))
    return returns, sigma[:, None] * stats.t.isf(TAILS, 6) * np.sqrt(4 / 6)


def test_it_is_calibrated_and_within_two_percent_of_the_true_model(garch_t):
    returns, truth = garch_t
    (var, es), _ = forecast(returns)
    outcomes, var, es = returns[250:], var[249:-1], es[249:-1]
    breach = outcomes[:, None] < -var
    assert_allclose(breach.mean(axis=0), TAILS, rtol=0.05)
    assert_allclose((breach * -outcomes[:, None] / es).sum(axis=0), breach.sum(axis=0), rtol=0.04)
    assert (score(outcomes, var) < 1.02 * score(outcomes, truth[250:])).all()


def test_the_tail_is_scipys_generalised_pareto():
    """With a window this long, what is usual counts for nothing."""
    losses = stats.genpareto(0.25, loc=2.0, scale=0.7)
    worst = losses.isf((np.arange(100_000) + 0.5) / 100_000)
    residuals = np.concatenate([-worst, np.linspace(-2.0, 2.0, 900_000)])
    tails = np.array([0.001, 0.01, 0.05, 0.1, 0.55])
    var, es = found = np.empty((2, len(tails)))
    tail.pareto_tail(np.sort(residuals), tails, found)
    assert_allclose(var[:4], losses.isf(tails[:4] / 0.1), rtol=2e-3)
    assert_allclose(es[:4], [losses.expect(lb=x, conditional=True) for x in var[:4]], rtol=2e-3)
    assert (var[4], es[4]) == pytest.approx((0, -np.sort(residuals)[:550_000].mean()), abs=2e-3)


def test_it_expects_the_jump_of_a_company_that_reports_each_quarter():
    returns, is_report = np.random.default_rng(0).normal(0, 0.01, 6000), np.zeros(6000, bool)
    is_report[np.round(np.arange(1, 95) * 62.8).astype(int)] = True
    state, returns = Filter(**initial_filter()), returns * np.where(is_report, 6, 1)
    sizes = np.array([filter_return(r, np.full(5, np.nan), state, np.empty(8))[0] for r in returns])
    expected, is_report = sizes[999:-1], is_report[1000:]
    assert np.median(expected[is_report]) > 1.5 * np.median(expected[~is_report])


def test_it_expects_a_report_on_its_date_though_holidays_shift_the_count_of_bars():
    random = np.random.default_rng(0)
    days = np.arange(4, 9000)  # From a Monday.
    is_report = days % 91 == 7
    days = days[is_report | (((days - 4) % 7 < 5) & (random.random(len(days)) > 0.1))]
    is_report, details = days % 91 == 7, unknown_details(len(days))
    returns = random.normal(0, 0.01, len(days)) * np.where(is_report, 6, 1)

    def lift(day_numbers):
        state, details[:, DAY_NUMBER] = Filter(**initial_filter()), day_numbers
        bars = zip(returns, details, strict=True)
        sizes = np.array([filter_return(*bar, state, np.empty(8))[0] for bar in bars])[999:-1]
        return np.median(sizes[is_report[1000:]]) / np.median(sizes[~is_report[1000:]])

    assert lift(days) > 3.5 > 1.5 > lift(np.nan)


def test_a_quiet_close_does_not_lower_the_forecast_of_the_night():
    """The nights have one volatility, and each session's last half hour has its own."""
    random, days = np.random.default_rng(0), 1500
    sizes = np.ones((days, 40)) * 1e-3
    sizes[:, 0], sizes[:, -6:] = 5e-3, 1e-3 * np.exp(random.normal(0, 0.8, (days, 1)))
    time = 1_500_000_000 // 86400 * 86400 + 86400 * np.arange(days)[:, None] + 300 * np.arange(40)
    prices = np.exp((sizes * random.standard_t(5, sizes.shape)).cumsum())
    tape = pl.DataFrame({"time": time.ravel(), "price": prices})
    bars = tailgauge.replay(tape, models=["auto"], levels=[0.99], bar="5m").forecasts
    var = bars.filter(pl.col("time").dt.time() == pl.time(0))["var"][100:].to_numpy()
    closing = sizes[-len(var) - 1 : -1, -1]
    assert np.median(var[closing < 0.5e-3]) > 0.85 * np.median(var[closing > 2e-3])
    assert stats.t.sf(var / 5e-3, 5).mean() < 0.01


def test_it_learns_whether_falls_or_rises_bring_volatility():
    weights = [forecast(sign * log_returns())[1].carried["weights"][3] for sign in (1, -1)]
    assert weights[0] > 0.2 > -0.1 > weights[1]


def test_the_correction_is_the_stated_sum_of_breaches_and_no_more():
    returns = log_returns("WTI")[:3000]
    returns = returns[returns != 0]
    (var, es), corrected = forecast(returns, "auto:gain=0.02")
    plain, uncorrected = forecast(returns, "auto:gain=0")
    factors = np.exp(0.02 * ((returns[250:, None] < -var[249:-1]) - TAILS).cumsum(axis=0))
    assert_allclose([var[250:], es[250:]], plain[:, 250:] * factors)
    assert_allclose(corrected.correction, factors[-1])
    assert_array_equal(uncorrected.correction, 1.0)


def test_a_halt_neither_lowers_the_forecast_nor_moves_the_correction():
    returns = log_returns()[:1100]
    (var, _), halted = forecast(np.append(returns, np.zeros(100)), "auto:gain=0.05")
    _, begun = forecast(np.append(returns, np.zeros(5)), "auto:gain=0.05")
    assert_array_equal(halted.correction, begun.correction)
    assert (var[-1] > 0.7 * var[1104]).all()


def test_a_member_gains_weight_if_it_knows_more_and_loses_it_if_it_is_noise():
    random = np.random.default_rng(2)
    sigma = 0.01 * np.exp(random.normal(0, 0.5, 20_000))  # The past says nothing of it.
    returns, truth = sigma * random.normal(size=20_000), sigma[:, None] * stats.norm.isf(TAILS)
    late = slice(10_000, None)

    def late_score(text, members=None):
        return score(returns[late], forecast(returns, text, members)[0][0, 9999:-1])

    alone, best = late_score("auto"), score(returns[late], truth[late])
    assert (late_score("auto:members=m", member(truth)) < best + 0.1 * (alone - best)).all()
    assert (late_score("auto:members=m", member(random.permutation(truth))) < 1.01 * alone).all()
    assert (late_score("auto:members=m", member(1e6 * truth)) < 1.01 * alone).all()


def test_a_member_with_no_forecast_is_left_out():
    returns = log_returns()[:600]
    silent = member(np.full((600, 4), np.nan))
    assert_array_equal(forecast(returns, "auto:members=m", silent)[0], forecast(returns)[0])


def test_members_are_other_models_of_the_run_in_any_order():
    tape, blend = daily_tape().filter(symbol="WTI"), "auto:members=ewma:dist=t+h"
    others = ["ewma:dist=t", "historical:window=100,name=h", "auto"]
    first, last = (
        tailgauge.replay(tape, models=models, levels=[0.99]).forecasts
        for models in ([blend, *others], [*others, blend])
    )
    assert first.filter(model=blend).equals(last.filter(model=blend))
    assert (first.filter(model=blend)["var"] != first.filter(model="auto")["var"]).all()


@pytest.mark.parametrize(
    ("models", "told"),
    [
        (["auto:members=gas"], "Add --model gas"),
        (["auto:members=a,name=a"], "'a' is not the label of another model with no members"),
        (["auto:members=gas+gas", "gas"], "name each member once"),
    ],
)
def test_a_member_that_is_not_there_is_refused(models, told):
    with pytest.raises(tailgauge.TailgaugeError, match=told):
        tailgauge.Monitor(models=models)


def test_the_targets_on_us_stocks_from_2015(reference_data):
    file = reference_data / "panels" / "us_largecap_adjclose_2005_2023.csv.gz"
    panel = pl.read_csv(file, try_parse_dates=True, infer_schema_length=None)
    panel = panel.filter(pl.col("date") <= pl.date(2023, 9, 30))
    earlier = panel.filter(pl.col("date").dt.year() < 2015).drop("date").count().row(0, named=True)
    symbols = [symbol for symbol, prices in earlier.items() if prices > 750]
    assert len(symbols) == 99
    summary = tailgauge.replay(
        panel.select("date", *symbols), models=["auto"], returns="simple", start="2015-01-01"
    ).summary

    references = []
    for symbol in symbols:
        returns, fitted = (
            panel[symbol].drop_nulls().pct_change()[1:].to_numpy(),
            earlier[symbol] - 1,
        )
        var = forecast(returns, f"garch:dist=edf,window={fitted},refit=0")[0][0]
        references.append(score(returns[fitted:], var[fitted - 1 : -1]))

    def figure(column):
        return summary[column].to_numpy().reshape(99, 4)

    assert ((figure("quantile_score") / references).mean(0) <= [0.975, 0.983, 0.983, 0.988]).all()
    assert (np.abs(1 - figure("ae")).mean(0) <= [0.15, 0.08, 0.05, 0.03]).all()
    assert ((figure("christoffersen_p") >= 0.05).mean(0) >= [0.9, 0.85, 0.85, 0.85]).all()
    assert ((figure("dq_p") >= 0.05).mean(0) >= [0.7, 0.7, 0.68, 0.7]).all()
    assert (figure("z2_p")[:, 1] >= 0.05).mean() >= 0.9


def test_the_targets_on_us_stocks_with_their_ranges(reference_data):
    file = reference_data / "panels" / "us_largecap_ohlc_2005_2023.csv.gz"
    period = {"start": "2015-01-01", "end": "2023-09-30"}
    summary = tailgauge.replay(file, models=["auto"], returns="simple", **period).summary
    panel, ratios = pl.read_csv(file).filter(pl.col("Date") <= period["end"]), []
    for (symbol,), bars in panel.partition_by("Symbol", as_dict=True).items():
        returns = bars["Adj Close"].pct_change()[1:].to_numpy()
        fitted = (bars["Date"] < period["start"]).sum() - 1
        var = forecast(returns, f"garch:dist=edf,window={fitted},refit=0")[0][0]
        ours = summary.filter(symbol=symbol)["quantile_score"].to_numpy()
        ratios.append(ours / score(returns[fitted:], var[fitted - 1 : -1]))
    assert len(ratios) == 48
    assert (np.mean(ratios, axis=0) <= [0.938, 0.959, 0.970, 0.982]).all()
