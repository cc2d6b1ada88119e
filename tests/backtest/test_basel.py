"""The regulator's tests, and the verdicts that go with them, on records with known exceptions."""

import re
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import stats

import tailgauge
from backtest.basel import attribution_zone, quarters
from backtest.headlines import headlines
from backtest.report.tables import verdict_table
from tests.support.prices import daily_tape, tick_tape
from tests.support.tapes import weekdays


def pnl(days, losses=()):
    """It is beyond 2,000 only on the days of `losses`, where it is 3,000."""
    figures = np.random.default_rng(days).uniform(-1500, 1500, days)
    figures[list(losses)] = -3000
    return figures


def record(days, losses=(), **columns):
    return pl.DataFrame({"date": weekdays(days), "pnl": pnl(days, losses), "var": 2000.0} | columns)


def spread(count, end=250):
    return range(end - 7 * count, end, 7)


def basel(frame, level=0.99, **flags):
    return tailgauge.evaluate(frame, level, **flags).basel.row(0, named=True)


@pytest.mark.parametrize(
    ("count", "zone", "multiplier"),
    [(4, "green", 1.5), (5, "amber", 1.7), (9, "amber", 1.92), (10, "red", 2), (14, "red", 2)],
)
def test_only_the_last_250_days_decide_the_zone(count, zone, multiplier):
    frame = record(400, [149, *spread(count - 1, 400), 150])
    row = basel(frame)
    assert (row["exceptions"], row["zone"], row["multiplier"]) == (count, zone, multiplier)
    assert (row["first"], row["last"]) == (frame["date"][150], frame["date"][-1])


def test_the_worse_profit_and_loss_decides_and_a_missing_figure_is_an_exception():
    def without(name, *days):
        return pl.when(~pl.int_range(pl.len()).is_in(days)).then(name)

    frame = record(301, [100, 110], hypothetical=pnl(301, [120, 130, 140, 150]))
    # The warm-up is no exception, nor is the forecast for a day that has not ended.
    frame = frame.with_columns(
        without("var", *range(60), 200), without("pnl", 210, 220, 300), without("hypothetical", 300)
    )
    row = basel(frame)
    found = (
        "days",
        "exceptions_actual",
        "exceptions_hypothetical",
        "missing",
        "zone",
        "multiplier",
    )
    assert [row[x] for x in found] == [240, 5, 5, 3, "amber", None]
    assert basel(record(240, [5]))["zone"] is None


@pytest.mark.parametrize(
    ("deep", "wide", "result"), [(12, 30, "pass"), (13, 13, "fail"), (0, 31, "fail")]
)
def test_a_desk_fails_beyond_12_or_30_exceptions(deep, wide, result):
    frame = record(250, spread(wide)).drop("var").with_columns(VaR_975=2000.0)
    is_deep = pl.int_range(250).is_in(list(spread(deep)))
    row = basel(frame.with_columns(VaR_99=pl.when(is_deep).then(2500).otherwise(3500)), None)
    assert (row["exceptions"], row["exceptions_97.5"], row["desk_test"]) == (deep, wide, result)


@pytest.mark.parametrize(("noise", "zone"), [(100, "green"), (700, "amber"), (2000, "red")])
def test_attribution_is_scipys_on_the_last_250_days(noise, zone):
    hypothetical = pnl(300).round(-1)
    model = (hypothetical + np.random.default_rng(1).normal(0, noise, 300)).round(-1)
    frame = record(300, HPL=hypothetical, RTPL=model)
    row, both = basel(frame), (hypothetical[50:], model[50:])
    expected = stats.spearmanr(*both).statistic, stats.ks_2samp(*both).statistic
    assert ((row["spearman"], row["ks"]), row["attribution_zone"]) == (
        pytest.approx(expected),
        zone,
    )
    assert basel(frame.drop("pnl"))["ks"] == row["ks"]
    assert basel(frame["date", "var"], returns=frame.drop("var"))["ks"] == row["ks"]
    assert basel(frame.rename({"RTPL": "x"}), risk_theoretical_column="x")["ks"] == row["ks"]
    assert "no hypothetical" in basel(frame.drop("HPL"))["untested"]
    assert "only 200 of the last 250" in basel(frame[100:])["untested"]


def test_a_figure_on_a_threshold_is_amber():
    edges = (0.8, 0.0), (1.0, 0.09), (0.7, 0.0), (1.0, 0.12)
    assert {attribution_zone(*x) for x in edges} == {"amber"}


def test_a_replay_writes_both_tables_with_money_for_portfolios(tmp_path):
    settings = {"models": ["ewma"], "levels": [0.99, 0.975], "positions": {"SP500": 10}}
    (result := tailgauge.replay(daily_tape(), **settings)).write(tmp_path)
    listed, zones = (
        pl.read_csv(tmp_path / f"{x}.csv", infer_schema_length=None)
        for x in ("exceptions", "basel")
    )
    assert len(listed) == result.summary["breaches"].sum()
    closes = daily_tape().filter(symbol="SP500")
    falls = dict(zip(closes["time"].dt.date().cast(str), -10 * closes["price"].diff(), strict=True))
    own = listed.filter(symbol="portfolio")
    assert own["loss_money"].to_list() == pytest.approx([falls[x] for x in own["time"]])
    assert own["excess_money"].to_list() == pytest.approx(own["loss_money"] - own["var_money"])
    assert dict(listed["symbol", "unit"].rows())["WTI"] == "log return"
    for symbol, model, count in zones["symbol", "model", "exceptions"].rows():
        rows = result.forecasts.filter(symbol=symbol, model=model, level=0.99)
        assert rows["breach"][-250:].sum() == count
    assert (len(zones), zones["desk_test"].null_count()) == (6, 0)


def test_a_position_turns_exceptions_into_money():
    frame = record(250, [9]).with_columns(pl.col("pnl") / 1e5).rename({"pnl": "return"})
    row = tailgauge.evaluate(frame, 0.99, position=1e5).exceptions.row(0, named=True)
    assert [row[f"{x}_money"] for x in ("loss", "var", "excess")] == pytest.approx([3e3, 2e3, 1e3])


def test_series_that_are_not_daily_have_no_zone():
    assert tailgauge.replay(tick_tape(), models=["ewma:warmup=20"]).basel.is_empty()
    assert tailgauge.evaluate(record(1500)[::5], 0.99).basel.is_empty()


def test_a_quarter_counts_only_once_it_has_ended():
    days = pl.date_range(date(2021, 1, 1), date(2022, 9, 30), eager=True)
    days = days.filter(days.dt.weekday() < 6)
    frame = record(len(days), [5, 100, 300]).with_columns(date=days)
    expected = [("2021Q4", 1), ("2022Q1", 2), ("2022Q2", 1), ("2022Q3", 1)]
    for rows, count in ((frame, 4), (frame[:-1], 3)):
        findings = tailgauge.evaluate(rows, 0.99).findings
        assert quarters(findings.desks[0], findings.design) == [expected[:count]]


def test_the_verdict_names_a_red_or_amber_last_year():
    old = [100, 300, 500, 700, 900]
    red, amber = (tailgauge.evaluate(record(1250, [*old, *spread(x, 1250)]), 0.99) for x in (10, 6))
    assert red.summary["traffic_light"].item() == "green"
    assert headlines(red.findings) == [
        "At 99%, var does not hold up.",
        "In the last 250 days, the 99% VaR is red, with 10 exceptions.",
    ]
    assert "is amber, with 6 exceptions" in repr(amber)


def test_a_day_that_is_only_in_the_file_of_outcomes_is_an_exception():
    frame = record(300, spread(3, 290))
    lacking = frame["date"][200:208]
    forecasts = frame["date", "var"][10:290].filter(~pl.col("date").is_in(lacking.implode()))
    result = tailgauge.evaluate(forecasts, 0.99, returns=frame["date", "pnl"])
    found = result.basel["exceptions", "zone", "missing_days"].row(0)
    assert found == (11, "red", ", ".join(map(str, lacking)))
    assert result.summary["basel_multiplier"].item() == 2.0
    assert f"8 of frame, the last on {lacking[-1]}" in result.cautions[0]


def test_the_headline_names_failed_desk_and_attribution_tests_and_a_year_that_ended_early():
    def desk(name, days, losses):
        own = record(days, losses, desk=name, hypothetical=pnl(days, losses), rtpl=pnl(days)[::-1])
        return own.rename({"var": "var_99"}).with_columns(**{"var_97.5": 1900.0})

    result = tailgauge.evaluate(pl.concat([desk("A", 400, [5]), desk("B", 300, spread(13, 300))]))
    old = f"B (to {weekdays(300)[-1]:%F})"
    assert headlines(result.findings)[-3:] == [
        f"In the last 250 days, the 99% VaR is red on {old}.",
        f"The VaR fails the desk test on {old}.",
        f"The attribution test is red on A and {old}.",
    ]
    assert set(result.basel_quarters["symbol"]) == {"A", "B"}


def test_a_short_series_can_be_rejected_and_what_is_not_judged_is_counted():
    desks = {"A": record(1000, range(50, 1000, 100)), "B": record(240, spread(7, 240))}
    desks |= {"C": record(40), "D": record(1000)}
    frame = pl.concat(x.with_columns(symbol=pl.lit(name)) for name, x in desks.items())
    findings = tailgauge.evaluate(frame, 0.99).findings
    assert headlines(findings)[0] == (
        "At 99%, var does not hold up. It is rejected on B (too many) and D (too few). Not judged, "
        "with too few bars: 1 of 4 series."
    )
    assert "median A/E 1.00\ntoo many on 1\ntoo few on 1" in verdict_table(findings)[0][1][0].detail


def test_the_headline_chooses_once_for_levels_that_agree():
    returns = np.random.default_rng(3).normal(0, 0.01, 1000)
    columns = {
        f"{model}_var_{level}": 0.01 * stats.norm.ppf(level / 100) * np.resize(factors, 1000)
        for model, factors in (("noisy", [0.92, 1.12]), ("true", [1.0]))
        for level in (99, 95)
    }
    findings = tailgauge.evaluate(pl.DataFrame({"return": returns} | columns)).findings
    assert headlines(findings)[0] == (
        "At 99% and 95%, use true: of the models that hold up, it has the best quantile score."
    )


def test_a_caution_about_a_gap_gives_its_start_and_its_end():
    in_gap = (pl.col("symbol") == "WTI") & (pl.col("time").dt.strftime("%Y-%m") == "2007-03")
    held = {"SP500": 1, "WTI": 5}
    said = repr(tailgauge.replay(daily_tape().filter(~in_gap), models=["ewma"], positions=held))
    assert re.search(r"From 2007-03-\d\d until 2007-04-0\d: ", said)
