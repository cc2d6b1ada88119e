"""`tailgauge evaluate` and `tailgauge.evaluate`."""

import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

import tailgauge
from tests.support.prices import daily_tape, write
from tests.support.processes import assert_one_line, succeed
from tests.support.processes import tailgauge as command

RISK = col("var", "es")
UNITLESS = ["observations", "breaches", "kupiec_p", "dq_p", "tbfi", "z2", "z2_p", "mcneil_frey_p"]
SIZE = 1e6 + 1e3 * pl.int_range(pl.len())


@pytest.fixture(scope="module")
def replayed():
    return tailgauge.replay(daily_tape(), models=["ewma", "garch:dist=t,warmup=300"])


@pytest.fixture(scope="module")
def rows(replayed):
    return replayed.forecasts.filter(symbol="WTI", model="ewma", level=0.975)[
        "time", "return", "var", "es"
    ]


def test_a_replays_own_forecasts_get_the_replays_tests_comparisons_and_alerts(replayed, tmp_path):
    replayed.write(tmp_path / "replay")
    succeed("evaluate", tmp_path / "replay" / "forecasts.parquet", "--out", tmp_path / "again")

    def both(name):
        return [pl.read_csv(tmp_path / run / f"{name}.csv") for run in ("replay", "again")]

    only_a_replays = ["z3", "z3_p", "refit_failures", "missed", "next_var", "next_es", "untested"]
    assert_frame_equal(*(frame.drop(only_a_replays) for frame in both("summary")), check_exact=True)
    for name in ("league", "pairs", "comparisons"):
        assert_frame_equal(*both(name))
    ours, theirs = (pl.read_ndjson(tmp_path / run / "alerts.jsonl") for run in ("replay", "again"))
    assert set(theirs["kind"]) == {"kupiec", "christoffersen", "traffic_light", "drift"}
    assert ours.filter(pl.col("kind") != "breach").rows() == theirs.rows()


@pytest.mark.parametrize(
    ("change", "options", "says"),
    [
        ([], {}, "VaR is a positive loss, as is ES; in the units of the returns"),
        ([-RISK], {}, "VaR is a negative return, as is ES"),
        ([-col("es")], {}, "VaR is a positive loss and ES is a negative return"),
        ([RISK * -100], {}, "in percent, while the returns are fractions"),
        ([col("return") * 100], {}, "a fraction, while the returns are in percent"),
        ([col("return", "var", "es") * 5e6], {}, "in money, like the returns"),
        ([RISK * -2e6], {"position": 2e6}, "in money, on a position of 2,000,000"),
        ([RISK * 100], {"position": 100}, "in money, on a position of 100"),
        ([RISK * SIZE, SIZE.alias("Market Value")], {}, "in money, on the position in its row"),
        ([col("return") * 2e6], {"position": 2e6}, "a fraction of a position of 2,000,000"),
        ([], {"position": 1e6}, "the position was not needed; ES is at the VaR's level"),
        ([RISK * 100], {"position": 1e7}, "in percent, while the returns are fractions; the pos"),
        ([-col("return").alias("loss_usd")], {"loss_column": "loss_usd"}, "positive in 'loss_usd'"),
        ([col("return").alias("Gain/Loss")], {"return_column": "Gain/Loss"}, "a loss is negative"),
        ([RISK * 1e4], {"var_scale": 1e-4}, "times 0.0001, as you said"),
    ],
)
def test_signs_and_units_are_recognised_and_stated(rows, change, options, says):
    result = tailgauge.evaluate(rows.with_columns(change), "97.5%", **options)
    assert says in repr(result)
    assert_frame_equal(result.summary[UNITLESS], tailgauge.evaluate(rows, 0.975).summary[UNITLESS])
    assert result.cautions == []


@pytest.mark.parametrize(
    "respell",
    [
        lambda rows: rows.reverse(),
        lambda rows: rows.drop("time"),
        lambda rows: rows.lazy(),
        lambda rows: rows.with_columns(q=100, position=100),
        lambda rows: rows.to_pandas().set_index("time").rename_axis(None),
        lambda rows: rows.drop("time").to_pandas().reset_index(),
        lambda rows: rows.with_columns(Loss=-col("return")).drop("return"),
        lambda rows: rows.rename(
            {"return": "P&L", "var": "VaR 97.5%", "es": "ES_975"}
        ).with_columns(VaR99=1),
    ],
)
def test_other_layouts_give_the_same_tests(rows, respell):
    expected = tailgauge.evaluate(rows, 0.975).summary[UNITLESS]
    assert_frame_equal(tailgauge.evaluate(respell(rows), 0.975).summary[UNITLESS], expected)


def test_rows_with_no_forecast_or_no_return_are_counted(rows):
    row = pl.int_range(pl.len())
    holed = rows.with_columns(pl.when(row >= 20).then("var"), pl.when(row != 99).then("return"))
    result = tailgauge.evaluate(holed, 0.975)
    assert "1 have no return, 20 have no VaR" in result.readings[0]
    assert result.summary["observations"].item() == len(rows) - 21


@pytest.mark.parametrize(
    ("spoil", "level", "says"),
    [
        (lambda r: r.with_columns(RISK * 1e6), 0.975, "VaR seems to be in money. Pass --position"),
        (lambda r: r.with_columns(col("return") * 1e6), 0.975, "the return seems to be in money"),
        (lambda r: r.with_columns(col("es") * 100), 0.975, "not in the same units"),
        (lambda r: r.with_columns(col("var") * col("return").sign()), 0.975, "Pass --var-sign"),
        (
            lambda r: r.with_columns(RISK * 1e6, position=-1e6),
            0.975,
            "position at row 1 is missing",
        ),
        (lambda r: r.with_columns(RISK * 100, position=150), 0.975, "pass --var-scale 0.01"),
        (lambda r: r.with_columns(RISK * 100, position=SIZE / 2e4), 0.975, "convert the column"),
        (lambda r: r.with_columns(VaR=1), 0.975, "'var', 'VaR' could each be"),
        (lambda r: r.with_columns(VaR_975=1), 0.975, "'var', 'VaR_975' could each be"),
        (lambda r: r.with_columns(CVaR=1), 0.975, "Pass --es-column"),
        (lambda r: r, 0.55, "too near zero to show its units"),
        (lambda r: r.drop("var"), 0.975, "pass --var-column"),
        (lambda r: r.rename({"var": "VaR95"}), 0.975, "no one column is plainly at --level"),
        (lambda r: r.with_columns(var=pl.lit(None, pl.Float64)), 0.975, "no row has both"),
        (lambda r: r.with_columns(var=float("inf")), 0.975, "row 1: 'inf' in column 'var'"),
        (lambda r: r.vstack(r[5:6]), 0.975, "has the time of an earlier row"),
        (lambda r: r.with_columns(level=0.025), None, "is not a confidence"),
        (lambda r: r.with_columns(level=0.975), 0.99, "no row is at level 0.99"),
        (lambda r: r.with_columns(symbol=pl.lit("a\x1b[2J")), 0.975, "is not a name"),
        (lambda r: r, None, "--level 0.99"),
        (lambda r: r, 0.025, "For the 1% tail"),
        (lambda r: r.to_numpy(), 0.975, "ndarray cannot be read"),
        (lambda r: r.clear(), 0.975, "are no rows"),
    ],
)
def test_what_cannot_be_settled_is_refused_with_the_remedy(rows, spoil, level, says):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        tailgauge.evaluate(spoil(rows), level)


@pytest.mark.parametrize("position", [30, 60, 150, 800])
def test_a_position_never_rescales_a_var_that_may_not_need_it(rows, position):
    """One of these would bring a VaR that is 40% too small to just the right size."""
    with pytest.raises(tailgauge.TailgaugeError, match=r"could be .*--var-scale 1\)"):
        tailgauge.evaluate(rows.with_columns(RISK * 0.6), 0.975, position=position)


def test_a_column_of_losses_is_not_taken_for_returns(rows):
    with pytest.raises(tailgauge.TailgaugeError, match="Pass it as --loss-column"):
        tailgauge.evaluate(rows.rename({"return": "loss_usd"}), 0.975, return_column="loss_usd")


def test_a_var_near_the_median_is_taken_as_it_is_when_told(rows):
    near_zero = rows.with_columns(col("var") / 100)
    result = tailgauge.evaluate(near_zero, 0.505, var_scale=1)
    assert result.forecasts["var"].equals(near_zero["var"])


def test_a_record_that_is_blank_on_its_worst_days_gets_a_caution(rows):
    row, before = pl.int_range(pl.len()), col("var").forward_fill()
    blank = (row < 5) | (row >= len(rows) - 5) | (col("return") < -0.05)
    holed = rows.with_columns(pl.when(~blank).then("var"))
    inside = holed.with_columns(before=before)[5:-5].filter(col("var").is_null())
    beyond = inside.filter(col("return") < -col("before"))
    (caution,) = (c for c in tailgauge.evaluate(holed, 0.975).cautions if "Basel" in c)
    assert f"no VaR on {len(inside)} bars" in caution
    assert f"On {len(beyond)} of them" in caution


def test_verdicts_on_unlike_records_get_a_caution_that_a_period_ends(rows, tmp_path):
    old, new = (rows.with_columns(model=pl.lit(name)) for name in ("old", "new"))
    both, first = old.vstack(new[-250:]), rows["time"][-250]
    assert "verdict on new is from 250 bars" in tailgauge.evaluate(both, 0.975).cautions[0]
    aligned = tailgauge.evaluate(both, 0.975, start=first, end=rows["time"][-2])
    assert (aligned.cautions, aligned.summary["observations"].to_list()) == ([], [249, 249])
    shown = succeed("evaluate", write(both, tmp_path / "a.csv"), "--level", 97.5, "--from", first)
    assert f"{len(rows) - 250} are outside the period" in shown
    with pytest.raises(tailgauge.TailgaugeError, match="need times"):
        tailgauge.evaluate(rows.drop("time"), 0.975, start=first)


def test_es_at_another_level_than_var_is_not_tested_and_cannot_be_named(rows):
    frtb = rows.rename({"var": "VaR 99%", "es": "ES 97.5%"})
    assert "'ES 97.5%' is at another level" in repr(tailgauge.evaluate(frtb, 0.99))
    for level, named in ((0.99, {"es_column": "ES 97.5%"}), (0.975, {"var_column": "VaR 99%"})):
        with pytest.raises(tailgauge.TailgaugeError, match="named as at another level"):
            tailgauge.evaluate(frtb, level, **named)


def test_models_must_agree_on_the_returns_and_be_lined_up(rows):
    first, second = (rows.with_columns(model=pl.lit(name)) for name in "ab")
    with pytest.raises(tailgauge.TailgaugeError, match="give one bar different returns"):
        tailgauge.evaluate(first.vstack(second.with_columns(col("return").shift(1))), 0.975)
    with pytest.raises(tailgauge.TailgaugeError, match="Add a time column"):
        tailgauge.evaluate(first.vstack(second[1:]).drop("time"), 0.975)


def test_a_var_that_has_seen_its_own_return_and_a_wrong_level_get_a_caution(rows):
    assert (
        "as if it had seen them"
        in tailgauge.evaluate(rows.with_columns(RISK.shift(-1)), 0.975).cautions[0]
    )
    assert "Check the level" in tailgauge.evaluate(rows, 0.999).cautions[0]


def test_the_command_says_what_it_assumed_and_why_a_test_is_missing(rows, tmp_path):
    path = write(rows.drop("es").with_columns(col("var") * -1e6), tmp_path / "desk.csv")
    assert_one_line(command("evaluate", path, "--level", "97.5"), "desk.csv", "--position")
    shown = succeed("evaluate", path, "--level", "97.5", "--position", "1e6")
    assert "Assumed: VaR is a negative return; in money, on a position of 1,000,000" in shown
    assert "not tested (there is no ES)" in next(x for x in shown.splitlines() if x[:2] == "Z2")
