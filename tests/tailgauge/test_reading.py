"""The one reader, as each command uses it, and known splits on a tape and live."""

import gzip
import json
import subprocess

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tailgauge
from streams.files import series
from streams.files.formats import text
from streams.hosts.replay import scored
from tests.support.prices import closes, daily_tape, tick_tape, write
from tests.support.processes import COMMAND, in_process
from tests.support.tapes import PLAIN, daily, workbook
from tests.support.ticks import START

EWMA = {"models": ["ewma:warmup=20"], "levels": [0.9]}
SPX = daily_tape().filter(symbol="SP500")
SPLIT_DAY = "2008-06-02"
UNADJUSTED = SPX.with_columns(
    pl.col("price") / pl.when(pl.col("time").cast(str) >= SPLIT_DAY).then(4).otherwise(1)
)


def test_inspect_reads_standard_input_and_accounts_for_every_row():
    content = gzip.compress(f"Title\n{PLAIN}2024-01-16,null\n2024-01-17,0\n".encode())
    command = [*COMMAND, "inspect", "-", "--json", "--symbol", "X"]
    found = json.loads(subprocess.run(command, input=content, capture_output=True).stdout)
    assert found["symbols"] == [
        {
            "symbol": "X",
            "prices": 2,
            "first_time": "2024-01-12T00:00:00Z",
            "first_price": 10.5,
            "last_time": "2024-01-15T00:00:00Z",
            "last_price": 11.0,
            "spacing": "1d",
            "warnings": {"unusable": 1},
        }
    ]
    (file,) = found["files"]
    assert (file["time_columns"], file["price_columns"], file["rows"]) == (["date"], ["close"], 4)
    assert [(skip["reason"], skip["first_line"]) for skip in file["skipped"]] == [
        ("above the table", 1),
        ("with no price", 5),
    ]


def test_inspect_replay_and_the_report_say_the_same(tmp_path):
    path = tmp_path / "oil.csv"
    path.write_text("Prices\n" + daily([*(100 + np.sin(np.arange(40))).round(2), "."]))
    shown = in_process("inspect", path)
    for words in ("time from 'date', prices from 'close'", "1d bars", "1 above the table"):
        assert words in shown
    line = in_process("replay", path, "--model", EWMA["models"][0], "--out", tmp_path).split("\n")[
        0
    ]
    assert line.endswith("skipped: 1 above the table, 1 with no price.")
    assert line.replace("'", "&#39;") in (tmp_path / "report.html").read_text()


def test_a_tape_in_many_blocks_on_disk_gives_the_same_backtest(tmp_path, monkeypatch):
    path, models = write(tick_tape(), tmp_path / "ticks.csv"), ["ewma", "gas"]
    whole = tailgauge.replay(path, models=models)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 9000)
    monkeypatch.setattr(series, "IN_MEMORY", 0)
    monkeypatch.setattr(series, "BLOCK", 101)
    monkeypatch.setattr(scored, "IN_MEMORY", 100)
    blocks = tailgauge.replay(path, models=models)
    assert_frame_equal(blocks.forecasts, whole.forecasts, check_exact=True)
    assert_frame_equal(blocks.summary, whole.summary, check_exact=True)
    assert (set(blocks.alerts), blocks.origin) == (set(whole.alerts), whole.origin)


@pytest.mark.parametrize("kind", ["log", "simple"])
def test_a_column_of_returns_gives_the_backtest_of_its_prices(kind):
    returns = SPX.select("time", pl.col("price").pct_change().alias("simple_return"))
    results = (tailgauge.replay(tape, returns=kind, symbol="X", **EWMA) for tape in (returns, SPX))
    assert_frame_equal(*(result.forecasts for result in results), rel_tol=1e-9, abs_tol=1e-13)


def test_a_known_split_is_no_loss(tmp_path):
    (tmp_path / "splits.csv").write_text(f"symbol;date;ratio\nSP500;{SPLIT_DAY};4-for-1\n")
    expected, unaware = (tailgauge.replay(tape, **EWMA) for tape in (SPX, UNADJUSTED))
    assert unaware.forecasts["return"].min() < -1.3
    assert f"--split 'SP500,{SPLIT_DAY},4:1'" in unaware.cautions[0]
    for given in ({"splits": [f"SP500,{SPLIT_DAY},4:1"]}, {"splits_file": tmp_path / "splits.csv"}):
        result = tailgauge.replay(UNADJUSTED, **given, **EWMA)
        assert_frame_equal(result.forecasts, expected.forecasts, check_exact=True)
        assert [a.id for a in result.alerts] == [a.id for a in expected.alerts]
        assert result.cautions == []


@pytest.mark.parametrize("split", ["AAPL", "AAPL,soon,4", "AAPL,2020-08-31,0", "A,2020-08-31,1:0"])
def test_a_split_that_is_none_is_refused(split):
    with pytest.raises(tailgauge.TailgaugeError, match="such as AAPL,2020-08-31,4:1"):
        tailgauge.Monitor(splits=[split])


def test_a_split_in_the_feed_may_come_early_or_twice_but_not_late():
    def ticks(*pairs):
        return [{"symbol": "A", "ts": START + 86_400 * day, "price": price} for day, price in pairs]

    monitor = tailgauge.Monitor(models=["ewma:warmup=2"], bar="1d")
    split = {"symbol": "A", "ts": "2024-06-13", "split": "1:10"}
    far = {"symbol": "A", "ts": "2199-01-01", "split": 2}
    update = monitor.feed([split, far, *ticks((0, 100), (1, 101), (2, 100), (3, 1000), (4, 1000))])
    assert ([bar.bar_return for bar in update.risk][-1], update.rejected) == (0.0, [])
    update = monitor.feed([split, split | {"split": 5}, split | {"split": -1}])
    assert [rejection.reason for rejection in update.rejected] == ["late", "malformed"]


def test_published_splits_outlive_a_restart_and_a_warm_up_may_be_returns(service, tmp_path):
    early, late = SPX[:300], UNADJUSTED[300:]
    returns = write(
        early.select("time", pl.col("price").log().diff().alias("ret")), tmp_path / "r.csv"
    )
    warm = ("--warm-up", returns, "--symbol", "SP500")
    monitor = service("serve", "--model", "ewma", "--level", "90", *warm).start()
    first, rest = write(late[:50], tmp_path / "1.csv"), write(late[50:], tmp_path / "2.csv")
    in_process("publish", first, "--url", monitor.url, "--split", f"SP500,{SPLIT_DAY},4")
    assert monitor.stop() == 0
    in_process("publish", rest, "--url", monitor.start().url)
    # The first live price has no return, since the warm-up has no price to measure it from.
    live = [bar["return"] for bar in monitor.history("risk")[1:]]
    assert live == pytest.approx(np.diff(np.log(SPX["price"][300:])), abs=1e-12)


def test_evaluate_reads_the_same_spellings(tmp_path):
    rows = tailgauge.replay(SPX, **EWMA).forecasts.select("time", "return", "var")
    german = [
        [f"{day:%d.%m.%Y}", *(f"{100 * x:.10f} %".replace(".", ",") for x in figures)]
        for day, *figures in rows.reverse().rows()
    ]
    cells = [["Backtest"], [], ["Datum", "Rendite", "VaR"], *german, ["Quelle: intern"]]
    (tmp_path / "f.xlsx").write_bytes(workbook(Blatt=cells))
    result = tailgauge.evaluate(tmp_path / "f.xlsx", 0.9)
    assert_frame_equal(result.forecasts.select(rows.columns), rows, abs_tol=1e-11)
    assert "1 above the table, 1 holding no figures" in result.readings[0]


def test_a_calendar_mends_weekends_that_repeat_friday():
    days = closes("SP500")["2004":"2005"]
    filled, one = days.asfreq("D").ffill(), {"models": ["historical"], "levels": [0.9]}
    right, lowered = (tailgauge.replay(prices, **one) for prices in (days, filled))
    mended = tailgauge.replay(filled, calendars=["XNYS"], **one)
    assert mended.forecasts["var"].to_list() == right.forecasts["var"].to_list()
    assert lowered.forecasts["var"].mean() < 0.9 * right.forecasts["var"].mean()
    assert any("repeat Friday, pass --calendar" in caution for caution in lowered.cautions)
    assert not any("filler" in caution for caution in mended.cautions)
