"""A validator's work on both live hosts: read the history, export it, and correct a wrong close."""

import io
import json
import signal

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import tailgauge
from tests.support import processes
from tests.support.books import positions_file, wide
from tests.support.hosts import Embedded, Kafka
from tests.support.prices import write
from tests.support.processes import assert_one_line, select, succeed, wait_for

FORMULA = "=WTI"
RIGHT = (
    wide(first="2006-01-01", last="2008-12-31")
    .drop_nulls()
    .rename({"WTI": FORMULA})
    .unpivot(index="time", variable_name="symbol", value_name="price")
    .sort("time")
)
DAY = "2008-06-02"
IS_WRONG = (pl.col("symbol") == "SP500") & (pl.col("time").cast(str) == DAY)
PRICE = RIGHT.filter(IS_WRONG)["price"].item()
WRONG = RIGHT.with_columns(pl.col("price") * (1 + 9 * IS_WRONG))
SETTINGS = {"models": ["auto", "ewma"], "levels": [0.99, 0.95]}
FLAGS = ("--bar", "1d", "--model", "auto", "--model", "ewma", "--level", "99", "--level", "95")
KEYS = ["symbol", "time", "model", "level"]


@pytest.fixture(params=[Embedded, Kafka])
def host(request, tmp_path, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "500ms")
    book = positions_file(tmp_path, f"symbol,quantity\nSP500,1\n{FORMULA},-9\n")
    host = request.param(request, *FLAGS, "--positions", book)
    host.replayed = tailgauge.replay(RIGHT, positions=book, **SETTINGS)
    host.serve().start()
    return host


def publish(host, tape, folder):
    host.publish(write(tape, folder / "tape.csv"))
    portfolio = "/v1/portfolios/BOOK"
    wait_for(lambda: host.monitor.get(portfolio)["as_of"] == "2008-12-31T00:00:00Z", "the book")


def assert_as_replayed(table, host, **options):
    expected = host.replayed.forecasts.sort(KEYS)
    assert_frame_equal(table.sort(KEYS), expected, **options or {"check_exact": True})


def test_the_history_and_every_export_have_the_forecasts_of_a_replay(host, tmp_path):
    monitor, expected = host.monitor, host.replayed.forecasts
    publish(host, RIGHT, tmp_path)
    rows = pl.DataFrame(monitor.forecasts("limit=777"), infer_schema_length=None)
    rows = rows.with_columns(pl.col("time").str.head(10).str.to_date())
    assert_as_replayed(rows.select(expected.columns), host)
    prices = rows.join(RIGHT, on=["symbol", "time"])
    assert (prices["price"].equals(prices["price_right"]), rows["restated"].any()) == (True, False)

    narrow = "symbol=SP500&from=2008-10-01&to=2008-10-31&model=ewma&level=99"
    text = monitor.get(f"/v1/history?{narrow}&format=csv")
    assert pl.read_csv(io.StringIO(text))["var"].to_list() == [
        x["var"] for x in monitor.forecasts(narrow)
    ]
    assert text.count("\nSP500,2008-10-") == len(text.splitlines()) - 1 == 23
    assert len(monitor.forecasts("symbol=SP500&unscored=true&to=2006-01-31")) == 20
    for query, status, says in (
        ("symbol=SP50", 404, "Did you mean 'SP500'?"),
        ("symbol=SP500&symbol=NASDAK", 404, "No symbol matches NASDAK."),
        ("model=EWMA", 404, "Did you mean 'ewma'?"),
        ("level=98&format=csv", 404, "Choose from 0.99, 0.95."),
        ("from=June", 400, "Write from and to as"),
        ("after=7", 400, "as the last page gave it"),
        ("format=xml", 400, "json or csv"),
    ):
        found, content = monitor.request(f"/v1/history?{query}")
        assert (found, says in content["error"]) == (status, True)

    succeed("export", "--url", monitor.url, "--out", tmp_path / "url.parquet")
    assert_as_replayed(pl.read_parquet(tmp_path / "url.parquet"), host)
    if isinstance(host, Kafka):
        source = host.topics.flags
        host.topics.drain(monitor)
    else:
        source = ("--state", monitor.folder / "tailgauge-state")
        assert_one_line(
            processes.tailgauge("export", *source, "--out", tmp_path / "x.csv"), "--url"
        )
        monitor.stop()
    for suffix in ("parquet", "csv", "xlsx"):
        succeed("export", *source, "--out", file := tmp_path / f"stored.{suffix}")
        summary = tailgauge.evaluate(file).summary.with_columns(
            pl.col("symbol").str.strip_chars("'")
        )
        counts = [
            x.select(*KEYS[::2], "level", "observations", "breaches")
            for x in (summary, host.replayed.summary)
        ]
        assert sorted(x for x in counts[0].rows() if x[3]) == sorted(counts[1].rows())
    assert_as_replayed(pl.read_parquet(tmp_path / "stored.parquet"), host)
    ranks = [x.league["level", "model", "rank"] for x in (tailgauge.evaluate(file), host.replayed)]
    assert sorted(ranks[0].rows()) == sorted(ranks[1].drop_nulls().rows())
    assert (tmp_path / "stored.csv").read_text().splitlines()[1].startswith(f"'{FORMULA},")
    assert pl.read_excel(tmp_path / "stored.xlsx")["symbol"][0] == FORMULA  # A formula reads as 0.

    quarter = ("--symbol", "SP*", "--from", "2008-10-01", "--to", "2008-12-31")
    assert "256 forecasts of 1 series" in succeed("export", *source, *quarter, "--out", file)
    mistyped = processes.tailgauge("export", *source, *quarter, "--symbol", "X", "--out", file)
    assert "no forecast of X." in mistyped.stdout + mistyped.stderr
    none = processes.tailgauge("export", *source, "--symbol", "X", "--out", file)
    assert_one_line(none, "no scored forecast", "--symbol")


def test_a_wrong_close_is_put_right_for_good(host, tmp_path):
    monitor = host.monitor
    publish(host, WRONG, tmp_path)
    target = host.topics.flags if isinstance(host, Kafka) else ("--url", monitor.url)
    for symbol, day, says in (("SP500", "2007-06-01", "too old"), ("SPX", DAY, "does not watch")):
        refused = processes.tailgauge("correct", symbol, day, 1, "--reason", "A slip", *target)
        assert_one_line(refused, f"{symbol} is not corrected", says)
    monitor.stop(signal.SIGKILL)
    monitor.start()
    said = succeed("correct", "SP500", DAY, PRICE, "--reason", "Ten <b>times</b>", *target)
    assert f"the close of {DAY} is corrected from {10 * PRICE:.10g} to {PRICE:.10g}" in said
    assert "as asked already" in succeed("correct", "SP500", DAY, PRICE, "--reason", "x", *target)
    monitor.stop(signal.SIGKILL)
    monitor.start()

    def is_as_replayed():
        samples = monitor.samples()
        return (
            all(
                select(
                    samples,
                    "var_ratio",
                    symbol=x["symbol"],
                    model=x["model"],
                    level=str(x["level"]),
                )
                == [x["next_var"]]
                for x in host.replayed.summary.iter_rows(named=True)
            )
            and monitor.forecasts(f"symbol=BOOK&from={DAY}&to={DAY}")[0]["restated"]
        )

    wait_for(is_as_replayed, "the figures of the right tape")
    said = succeed("export", "--url", monitor.url, "--out", tmp_path / "all.parquet")
    assert_as_replayed(pl.read_parquet(tmp_path / "all.parquet"), host)
    assert "were restated by corrections" in said
    restated = [row for row in monitor.forecasts() if row["restated"]]
    assert {row["symbol"] for row in restated} == {"SP500", "BOOK"}
    assert min(row["time"] for row in restated).startswith(DAY)

    (made,) = monitor.get("/v1/corrections")["corrections"]
    assert (made["symbol"], made["time"][:10], made["reason"]) == ("SP500", DAY, "Ten <b>times</b>")
    assert (made["old_price"], made["new_price"]) == (10 * PRICE, PRICE)
    assert len({x["id"] for x in host.outputs("alerts") if x["kind"] == "correction"}) == 1
    firing = {x["alarm_id"] for x in monitor.get("/v1/alerts")["alerts"]}
    latest = {alert.alarm_id: alert for alert in host.replayed.alerts}
    assert firing == {key for key, alert in latest.items() if alert.is_open}


def test_a_file_of_corrections_and_a_late_split_work_alike(host, tmp_path):
    day = pl.col("time").cast(str)
    is_split = (pl.col("symbol") == FORMULA) & (day >= "2008-09-02")
    lacking = RIGHT.filter(pl.col("symbol") == "NASDAQ", day == "2008-11-03")
    tape = WRONG.join(lacking, on=KEYS[:2], how="anti")
    tape = tape.with_columns(pl.col("price") / (1 + is_split))
    sunday = lacking.with_columns(pl.col("time").dt.offset_by("-1d"))
    publish(host, pl.concat([tape, sunday]).sort("time"), tmp_path)
    (tmp_path / "fixes.csv").write_text(
        "Symbol,Date,Price,Split,Reason\n"
        f"SP500,{DAY},{PRICE},,\nNASDAQ,2008-11-03,{lacking['price'].item()},,Missed\n"
        f"NASDAQ,2008-11-02,remove,,A Sunday\n{FORMULA},2008-09-02,,2:1,\n"
    )
    command = ("correct", "--file", tmp_path / "fixes.csv", "--url", host.monitor.url)
    assert_one_line(processes.tailgauge(*command), "no reason", "--reason")
    assert len(succeed(*command, "--reason", "The vendor's notice").splitlines()) == 4
    succeed(
        "export", "--url", host.monitor.url, "--symbol", "!BOOK", "--out", tmp_path / "x.parquet"
    )
    expected = host.replayed.forecasts.filter(pl.col("symbol") != "BOOK").drop("^.*_money$")
    assert_frame_equal(pl.read_parquet(tmp_path / "x.parquet").sort(KEYS), expected.sort(KEYS))

    for body, says in (
        ({"symbol": "SP500", "ts": DAY, "price": 1}, "the reason must be"),
        ({"symbol": "SP500", "ts": DAY, "prize": 1, "reason": "x"}, "unknown field `prize`"),
        ({"symbol": "BOOK", "ts": DAY, "price": 1, "reason": "x"}, "Correct its symbols"),
    ):
        status, content = host.monitor.request("/v1/corrections", json.dumps(body))
        assert (status, says in content["error"]) == (422, True)
