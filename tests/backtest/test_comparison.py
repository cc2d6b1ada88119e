import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import tailgauge
from backtest.comparison.assets import AE_GAP, pass_counts, summary_statistics, t_test_p
from backtest.comparison.confidence_set import confidence_set_p
from backtest.report.tables import asset_tables

BARS, Q95 = 1500, 1.6448536


def forecasts(models, symbols="ABCDEF"):
    """Each model's 95% VaR and ES are its factor times the truth. NaN is no forecast."""
    random, frames = np.random.default_rng(1), []
    for symbol in symbols:
        sigma = random.uniform(0.01, 0.03) * np.exp(0.5 * np.sin(np.arange(BARS) / 40))
        base = pl.DataFrame({"symbol": symbol, "return": sigma * random.standard_normal(BARS)})
        for name, factor in models.items():
            scale = sigma * (factor(symbol) if callable(factor) else factor)
            frames.append(base.with_columns(model=pl.lit(name), var=Q95 * scale, es=2.0627 * scale))
    return pl.concat(frames)


def pinball(rows):
    return rows.select((0.05 - pl.col("breach")) * (pl.col("return") + pl.col("var"))).to_numpy()[
        :, 0
    ]


LATE = np.where(np.arange(BARS) < 400, np.nan, 1.0)


@pytest.fixture(scope="module")
def result():
    return tailgauge.evaluate(forecasts({"true": 1, "late": LATE, "small": 0.7, "big": 1.4}), 0.95)


def test_diebold_mariano_is_statsmodels_hac_t_statistic_on_the_shared_bars(result):
    true, small = (
        pinball(result.forecasts.filter(pl.col("time") > 400, symbol="C", model=model))
        for model in ("true", "small")
    )
    fit = sm.OLS(true - small, np.ones(1100)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    row = result.comparisons.filter(symbol="C", model="true", benchmark="small").row(0, named=True)
    assert (row["observations"], row["dm"]) == (1100, pytest.approx(fit.tvalues[0]))
    assert row["dm_p"] == pytest.approx(stats.norm.cdf(fit.tvalues[0]))
    assert row["skill_ratio"] == pytest.approx(true.sum() / small.sum())
    assert row["fz0_dm_p"] < 0.05


def test_a_late_start_is_neither_a_gain_nor_a_loss(result):
    assert result.summary.filter(symbol="A")["observations"].to_list() == [1500, 1100, 1500, 1500]
    league = result.league.rows_by_key("model", named=True, unique=True)
    same = ("rank", "relative_score", "mean_ae_gap", "fz0", "mcs_p")
    assert [league["late"][key] for key in same] == [league["true"][key] for key in same]
    twins = result.comparisons.filter(model="true", benchmark="late")
    assert twins["dm_p"].null_count() == twins.height == 6
    assert twins["untested"][0].startswith("dm: the losses differ by a constant")


def test_the_confidence_set_holds_the_true_model_and_drops_the_wrong_ones(result):
    inside = dict(result.league["model", "in_confidence_set"].rows())
    assert inside == {"true": True, "late": True, "small": False, "big": False}
    assert result.league["rank"].to_list() == [1, 1, 3, 4]


def test_of_equally_good_models_one_is_dropped_about_one_time_in_ten():
    trials = np.random.default_rng(2).exponential(size=(400, 200, 2))
    dropped = [confidence_set_p(losses).min() < 0.1 for losses in trials]
    assert np.mean(dropped) == pytest.approx(0.1, abs=0.045)  # three standard errors


def test_the_pairs_across_assets_are_scipys_t_test_and_the_mean_of_the_ratios(result):
    shared = result.forecasts.filter(pl.col("time") > 400)
    gap = (1 - pl.col("breach").mean() / 0.05).abs()
    true, big = (
        shared.filter(model=m).group_by("symbol").agg(gap=gap)["gap"] for m in ("true", "big")
    )
    row = result.pairs.filter(model="true", benchmark="big").row(0, named=True)
    assert row["ae_gap_p"] == pytest.approx(stats.ttest_ind(true, big, alternative="less").pvalue)
    each = result.comparisons.filter(model="true", benchmark="big")
    assert row["skill_ratio"] == pytest.approx(each["skill_ratio"].mean())
    assert row["dm_wins_5"] == (each["dm_p"] < 0.05).sum() > 3


def test_in_the_reports_matrices_the_column_is_set_against_the_row(result):
    def cell(table, row, column):
        return dict(table.rows)[row][table.header.index(column)]

    *_, skill, t_test = asset_tables(result.findings, 0.95)
    better, worse = cell(skill, "small", "true"), cell(skill, "true", "small")
    assert float(better.text.removesuffix("***")) < 1 < float(worse.text)
    assert (better.detail, worse.detail) == ("6 of 6", "0 of 6")
    assert float(cell(t_test, "small", "true").text) > 0
    assert cell(t_test, "small", "true").detail == "p < 0.001"


def test_the_t_test_gives_goels_table_3_from_the_moments_in_their_table_2():
    unit = stats.zscore(np.arange(92.0), ddof=1)
    gas, edf = 0.191 + 0.140 * unit, 0.242 + 0.186 * unit
    assert t_test_p(gas, edf) == pytest.approx(0.017, abs=0.002)


def test_counts_of_passes_and_of_best_places():
    shared = pl.DataFrame(
        {
            "level": 0.99,
            "symbol": [*"AABBCC"],
            "model": [*"xy"] * 3,
            "p": [0.5, 0.03, 0.02, None, 0.001, 0.05],
            "ae": [1.1, 0.9, 1.0, 2.0, 0.5, 1.2],
        }
    )
    assert pass_counts(shared, "p").rows() == [(0.99, "x", 2, 1, 1, 3), (0.99, "y", 2, 2, 1, 2)]
    assert summary_statistics(shared, AE_GAP)["best"].to_list() == [2, 2]  # A is a tie.


def test_a_series_that_lacks_a_model_is_left_out_of_the_comparison_but_not_of_the_verdict():
    frame = forecasts({"true": 1, "gappy": lambda symbol: np.nan if symbol == "B" else 0.9}, "ABC")
    league = tailgauge.evaluate(frame, 0.95).league.sort("model")
    assert league["tested", "compared"].rows() == [(2, 2), (3, 2)]


@pytest.mark.parametrize(
    ("models", "reason"),
    [
        ({"a": 1}, "mcs: there is only one model"),
        ({"a": 1, "b": 1}, "mcs: the models' losses are the same"),
        (
            {"a": LATE, "b": np.where(np.isnan(LATE), 1, np.nan)},
            "comparison: the models share too few bars",
        ),
    ],
)
def test_a_comparison_that_cannot_be_made_says_why(models, reason, tmp_path):
    result = tailgauge.evaluate(forecasts(models, "A"), 0.95)
    assert set(result.league["mcs_p", "in_confidence_set", "untested"].rows()) == {
        (None, None, reason)
    }
    result.write(tmp_path)
    assert reason.partition(": ")[2].replace("'", "&#39;") in (tmp_path / "report.html").read_text()
