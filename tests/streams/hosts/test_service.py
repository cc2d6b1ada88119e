"""The HTTP side of a real monitor."""

import json
import signal
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.books import positions_file
from tests.support.prices import daily_tape, write
from tests.support.processes import (
    assert_one_line,
    free_port,
    in_process,
    select,
    tailgauge,
    wait_for,
)
from tests.support.ticks import tick

SERVE = ("serve", "--model", "ewma:warmup=2", "--level", "99")


def lines(*ticks):
    return b"\n".join(ticks)


def test_the_reply_names_each_bad_line_and_the_good_ones_are_kept(service):
    monitor = service(*SERVE).start()
    body = lines(tick(0, 10), b'{"symbol": "A", "ts": 1}', b"", tick(70, 11), tick(5, 12))
    status, reply = monitor.request("/v1/ticks", body)
    assert (status, reply["accepted"]) == (200, 2)
    assert [(r["line"], r["reason"]) for r in reply["rejected"]] == [(2, "malformed"), (5, "late")]
    assert "no price" in reply["rejected"][0]["message"]

    assert monitor.request("/v1/ticks", b"[" * 100_000)[0] == 422
    assert monitor.request("/v1/ticks", b"")[0] == 422
    status, reply = monitor.request("/v1/ticks", b" " * (8 * 2**20 + 1))
    assert (status, "at most 8,388,608 bytes" in reply["error"]) == (413, True)
    assert monitor.total("ticks_total") == 2
    assert monitor.total("ticks_rejected_total", reason="malformed") == 3


def test_figures_are_absent_until_they_exist_and_symbols_stay_text(service):
    monitor = service(*SERVE).start()
    symbol = 'A"} 1 \\ <b>é'
    monitor.request("/v1/ticks", lines(tick(0, 100, symbol), tick(62, 110, symbol), tick(0, 0)))
    assert select(monitor.samples(), "var_ratio") == []
    assert monitor.total("warmup_bars_left", symbol=symbol) == 2
    assert [row["var"] for row in monitor.get("/v1/risk")["risk"]] == [None, None]

    monitor.request("/v1/ticks", lines(tick(122, 121, symbol), tick(182, 1, symbol)))
    expected = pytest.approx(2.3263479 * 0.09531018)  # two returns of log(1.1)
    assert monitor.total("var_ratio", symbol=symbol, level="0.99") == expected
    row = monitor.get("/v1/risk")["risk"][1]
    assert (row["symbol"], row["as_of"], row["var"]) == (symbol, "2024-06-10T06:15:00Z", expected)
    assert [row["symbol"] for row in monitor.get("/v1/risk?symbol=A")["risk"]] == ["A"]
    assert [(a["symbol"], a["kind"]) for a in monitor.get("/v1/alerts")["alerts"]] == [
        ("A", "bad_price"),
        (symbol, "breach"),
    ]
    assert len(monitor.get("/v1/risk/history?limit=1")["risk"]) == 1
    assert monitor.get("/v1/risk/history?symbol=A")["risk"] == []
    assert "Did you mean 'symbol'" in monitor.request("/v1/risk?symbl=A")[1]["error"]
    assert monitor.request("/v1/risk/history?after=x")[0] == 400


def test_a_bar_closed_by_the_idle_clock_stays_closed_after_a_kill(service, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1s")
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    monitor = service(*SERVE).start()
    monitor.request("/v1/ticks", lines(tick(0, 10), tick(119.5, 11)))
    (bar,) = wait_for(lambda: monitor.history("risk"), "the bar to close")
    monitor.stop(signal.SIGKILL)
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    monitor.start()
    assert monitor.request("/v1/ticks", tick(119.9, 12))[1]["rejected"][0]["reason"] == "late"
    assert monitor.history("risk") == [bar]


@pytest.mark.parametrize("kafka", [False, True], ids=["embedded", "kafka"])
def test_http_answers_while_a_model_is_busy(service, request, kafka):
    topics = request.getfixturevalue("topics") if kafka else None
    rigged = (sys.executable, "-m", "tests.support.rigged")
    flags = topics.flags if kafka else ()
    monitor = service("serve", "--model", "rigged", *flags, command=rigged).start()
    (monitor.folder / "hang").touch()
    crash = lines(tick(0, 100), tick(60, 50), tick(130, 51))
    with ThreadPoolExecutor(1) as pool:
        if kafka:
            topics.send([(b"A", crash)])
        else:
            pool.submit(monitor.request, "/v1/ticks", crash)
        try:
            wait_for((monitor.folder / "entered").exists, "the model to be called")
            assert monitor.get("/healthz") == {"status": "alive"}
            assert monitor.total("ticks_total") == 0
        finally:
            (monitor.folder / "hang").unlink()
    wait_for(lambda: monitor.total("ticks_total") == 3, "the model to finish")


def test_a_state_folder_is_for_one_process_and_one_set_of_rules(service, tmp_path):
    state = ("--state", tmp_path / "state")
    monitor = service(*SERVE, *state).start()
    monitor.request("/v1/ticks", tick(0, 10))
    again = (*SERVE, *state, "--port", free_port())
    assert_one_line(tailgauge(*again), "Another process", "--state")
    assert monitor.stop() == 0
    assert_one_line(tailgauge(*again, "--returns", "simple"), "returns = log", "simple")
    assert monitor.start().total("ticks_total") == 1


def test_a_newer_or_foreign_state_file_is_refused_untouched(tmp_path):
    path = tmp_path / "state.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    for content, says in ((path.read_bytes(), "Upgrade"), (b"prices" * 999, "not a database")):
        path.write_bytes(content)
        assert_one_line(tailgauge(*SERVE, "--state", tmp_path, "--port", free_port()), says)
        assert path.read_bytes() == content


def test_publish_reports_what_the_monitor_rejected(service, tmp_path):
    monitor = service(*SERVE, "--bar", "1d").start()
    tape = tmp_path / "oil.csv"
    tape.write_text("date,close\n1970-01-02,18.27\n1970-01-05,-37.63\n1970-01-06,10.01\n")
    first = tailgauge("publish", tape, "--url", monitor.url)
    assert (first.returncode, "1 rejected as bad_price" in first.stdout) == (0, True)
    assert [bar["time"] for bar in monitor.history("risk")] == ["1970-01-06T00:00:00Z"]
    second = tailgauge("publish", tape, "--url", monitor.url)
    assert (second.returncode, "3 rejected as late" in second.stdout) == (1, True)


def test_the_demo_shows_three_markets_in_the_terminal_and_at_metrics(service):
    demo = service("demo", "--seconds", "2").start()
    wait_for(lambda: "The history has ended" in demo.log, "the end of the history")
    assert f"Open {demo.url} for the live page" in demo.log
    for symbol in ("SP500", "NASDAQ", "WTI"):
        (var,) = select(demo.samples(), "var_ratio", symbol=symbol, model="auto", level="0.99")
        row = [line for line in demo.log.splitlines() if line.startswith(symbol)][-1]
        assert row.split()[1:3] == ["auto", f"{var:.2%}"]
    assert demo.total("observations_total", symbol="SP500", model="ewma", level="0.9") == 5030 - 251
    assert json.dumps(demo.get("/v1/risk")).count('"as_of": "2018-12-28') == (3 * 4 + 3) * 4
    (var,) = select(demo.samples(), "var_money", model="portfolio-auto", level="0.99")
    assert f"FUND is a portfolio of the three, of $10.00m. Its VaR is ${var:,.0f}." in demo.log
    assert len(demo.get("/v1/alarms")["alarms"]) < 5 < len(demo.get("/v1/alerts")["alerts"])
    assert demo.stop(signal.SIGINT) == 0
    assert list(demo.folder.iterdir()) == []


def test_an_old_warm_up_a_cold_symbol_and_a_coarse_tape_are_pointed_out(service, tmp_path):
    tape = tmp_path / "prices.csv"
    tape.write_text("date,close\n2020-01-02,1\n2020-01-03,2\n")
    warmed = service(*SERVE, "--warm-up", tape, "--symbol", "SPX").start()
    assert "The warm-up of 1 series (SPX) ends long ago, at 2020-01-03" in warmed.log
    assert [(row["symbol"], row["bar"]) for row in warmed.get("/v1/risk")["risk"]] == [
        ("SPX", "1d")
    ]

    cold = service(*SERVE).start()
    assert "Start it with --bar 1d" in tailgauge("publish", tape, "--url", cold.url).stdout
    assert "prices is new, with no warm-up" in cold.log


def test_retired_names_that_are_still_in_the_settings_are_named_in_a_caution(service, tmp_path):
    tape = write(daily_tape(first="2009-01-01"), tmp_path / "tape.csv")
    book = positions_file(tmp_path, "symbol,weight\nSP500,1\n")
    monitor = service("serve", "--model", "ewma", "--warm-up", tape, "--positions", book).start()
    wait_for(lambda: "Ready at" in monitor.log, "the opening cautions")
    monitor.request("/v1/ticks", b'{"symbol":"WTI","retire":true}\n{"symbol":"BOOK","retire":true}')
    monitor.stop()
    assert "Retired" not in monitor.log
    monitor.start()
    for caution in ("Retired, and so not warmed up: WTI.", "still in --positions: BOOK."):
        wait_for(lambda text=caution: text in monitor.log, "the caution")
    in_process("publish", tape, "--url", monitor.url)
    assert monitor.get("/v1/risk?symbol=WTI")["risk"][0]["as_of"]
