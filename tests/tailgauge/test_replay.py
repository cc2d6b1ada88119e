"""`tailgauge replay` and `tailgauge.replay`."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import tailgauge
from tests.support.prices import closes, daily_tape, tick_tape, write
from tests.support.processes import succeed


@pytest.fixture
def tape(tmp_path):
    return write(daily_tape(), tmp_path / "tape.csv")


def test_each_row_is_what_pandas_gives_from_the_days_before(tape):
    result = tailgauge.replay(tape, models=["historical"], levels=["97.5%"], returns="simple")
    returns = closes("WTI")["2006-01-01":"2009-06-30"].pct_change()
    var = -returns.rolling(250).quantile(0.025).shift().dropna()
    rows = result.forecasts.filter(symbol="WTI")
    assert rows["time"].to_list() == list(var.index.date)
    assert_allclose(rows["var"], var)
    assert_allclose(rows["return"], returns[var.index], atol=1e-15)
    breach = returns[var.index] < -var
    assert rows["breach"].to_list() == breach.to_list()

    summary = result.summary.row(by_predicate=pl.col("symbol") == "WTI", named=True)
    assert (summary["observations"], summary["breaches"]) == (len(var), breach.sum())
    assert summary["next_var"] == pytest.approx(-returns[-250:].quantile(0.025))
    pinball = ((0.025 - breach) * (returns[var.index] + var)).mean()
    assert summary["quantile_score"] == pytest.approx(pinball)


def test_from_and_to_limit_what_is_scored_and_earlier_bars_still_train(tape):
    whole = tailgauge.replay(tape, models=["garch"])
    part = tailgauge.replay(tape, models=["garch"], start="2008-09-15", end=date(2008, 12, 31))
    within = pl.col("time").is_between(date(2008, 9, 15), date(2008, 12, 31))
    assert_frame_equal(part.forecasts, whole.forecasts.filter(within), check_exact=True)
    assert part.summary["observations"].sum() == len(part.forecasts)


def test_raw_ticks_get_minute_bars_and_to_takes_in_the_whole_day(tmp_path):
    path = write(tick_tape().with_columns(pl.col("time") + 14 * 3_600_000), tmp_path / "ticks.csv")
    times = tailgauge.replay(path, models=["ewma:warmup=20"], end="2024-06-10").forecasts["time"]
    assert str(times.max()) == "2024-06-10 23:59:00+00:00"


def test_a_true_model_holds_and_one_with_thin_tails_fails(tmp_path):
    returns = 0.01 * np.random.default_rng(4).standard_t(4, (4000, 12))
    days = pl.date_range(date(2000, 1, 1), date(2020, 1, 1), eager=True)[:4000]
    frame = pl.DataFrame(np.exp(returns.cumsum(axis=0))).with_columns(date=days)
    models = ("--model", "garch:dist=t,name=[b]true[/b]", "--model", "ewma", "--level", "99")
    shown = succeed("replay", write(frame, tmp_path / "t.csv"), *models)
    assert "use [b]true[/b]: it alone holds up." in shown
    assert (
        next(line for line in shown.splitlines() if line.startswith("ewma")).split()[1] == "fails"
    )


def test_the_files_have_the_documented_columns_and_symbols_stay_text(tmp_path):
    frame = daily_tape().with_columns(pl.col("symbol").replace("WTI", '=HYPERLINK("x,y")'))
    out = tmp_path / "new" / "out"
    succeed("replay", write(frame, tmp_path / "t.csv"), "--model", "ewma", "--out", out)
    forecasts, summary = (
        pl.read_parquet(out / "forecasts.parquet"),
        pl.read_csv(out / "summary.csv"),
    )
    assert " ".join(forecasts.columns) == "symbol time model level var es return breach"
    assert " ".join(summary.columns[:10]) == (
        "symbol model level observations breaches ae kupiec_p christoffersen_p dq_p quantile_score"
    )
    assert summary["correction"].null_count() == summary.height  # Only `auto` has one.
    assert (
        summary.filter(level=0.99)
        .drop("untested", "correction")
        .null_count()
        .sum_horizontal()
        .item()
        == 0
    )
    assert (forecasts["symbol"][-1], summary["symbol"][-1][:3]) == ('=HYPERLINK("x,y")', "'=H")
    alert = json.loads((out / "alerts.jsonl").read_text().splitlines()[0])
    assert " ".join(alert) == (
        "id kind severity status symbol model level window time message measure value threshold "
        "alarm_id actionable"
    )


def test_a_series_too_short_is_named_and_shows_no_pass(tmp_path):
    frame = daily_tape().filter((pl.col("symbol") != "WTI") | (pl.col("time") > date(2009, 1, 1)))
    result = tailgauge.replay(write(frame, tmp_path / "t.csv"), models=["ewma"], levels=[0.99])
    assert result.cautions == ["ewma needs 252 bars, and scored none for 1 series (WTI)."]
    assert result.summary.filter(symbol="WTI")["observations", "kupiec_p"].rows() == [(0, None)]
    assert result.verdicts[0].tested == 2


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"models": ["ewma:warmup=2000"]}, "needs 2,002 bars"),
        ({"models": ["ewma"], "start": "2020-01-01"}, "between --from and --to"),
        ({"models": ["ewma"], "end": "1990-01-01"}, "has 1 or none up to --to"),
        ({"bar": "1m"}, "Pass --bar 1d"),
    ],
)
def test_a_replay_that_cannot_be_done_says_why(tape, arguments, says):
    with pytest.raises(tailgauge.TailgaugeError, match=says):
        tailgauge.replay(tape, **arguments)


def test_a_monitor_in_python_gives_the_replays_numbers(tape):
    settings = {"models": ["garch:dist=t"], "levels": [0.99]}
    monitor, scored = tailgauge.Monitor(bar="1d", **settings), []
    for day, price in closes("SP500")["2006-01-01":"2009-06-30"].items():
        ticks = [{"symbol": "SP500", "ts": day, "price": np.float64(price)}]
        update = monitor.feed([*ticks, {"symbol": "SP500", "close_through": day}])
        scored += [forecast.var for bar in update.risk for forecast in bar.scored]
    expected = tailgauge.replay(tape, **settings).forecasts.filter(symbol="SP500")
    assert scored == expected["var"].to_list()
    assert monitor.risk()[0].var == update.risk[0].next[0].var
    assert [r.reason for r in monitor.feed({"symbol": "S"}).rejected] == ["malformed"]


def test_all_103_series_of_the_panel_and_a_summary_on_one_screen(reference_data, tmp_path):
    panel = reference_data / "panels" / "us_largecap_adjclose_2005_2023.csv.gz"
    shown = succeed("replay", panel, "--out", tmp_path).splitlines()
    summary = pl.read_csv(tmp_path / "summary.csv")
    assert summary["symbol"].n_unique() == 103
    prices = pl.read_csv(panel, infer_schema=False).drop("date").count().row(0)
    scored = summary.filter(model="gas", level=0.99)["observations"]
    assert scored.to_list() == [count - 501 for count in prices]
    assert summary["refit_failures"].sum() == 0
    # How the file was read comes before the run, and each kind of fault in the data takes a line.
    reading, *rest = shown
    cautions = [line for line in rest if line.startswith("Caution")]
    assert ("103 series" in reading, len(cautions)) == (True, 3)
    assert sum(-(-len(line) // 80) for line in rest if line not in cautions) <= 24
    assert sum(line.partition(", use ")[0].count("%") for line in shown if line[:4] == "At 9") == 4
    assert pl.read_csv(tmp_path / "league.csv")["compared"].to_list() == [103] * 16
