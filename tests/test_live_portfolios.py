"""Portfolios on real hosts: across workers, through a kill, changed while running, and shown."""

import json
import signal

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

import tailgauge
from streams.hosts.kafka.broker.topics import home_partition
from tests.support.books import direct, positions_file, wide
from tests.support.hosts import Embedded, Kafka
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process, select, wait_for, wait_until_shared

BOOK = "date,symbol,quantity\n2006-01-03,SP500,100\n2006-01-03,NASDAQ,-30\n2006-01-03,WTI,400\n"
FLAGS = ("--bar", "1d", "--model", "ewma")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "250ms")
    monkeypatch.setenv("TAILGAUGE_IDLE", "1s")


def standing(*monitors):
    answers = (monitor.request("/v1/portfolios") for monitor in monitors)
    return next(
        (
            book
            for status, each_answer in answers
            if status == 200
            for book in each_answer["portfolios"]
        ),
        {},
    )


def wait_until(day, *monitors):
    wait_for(lambda: (standing(*monitors).get("as_of") or "")[:10] == day, f"the book's {day}")


def assert_same_as_replay(file, tape, risk, alerts):
    result = tailgauge.replay(tape, models=["ewma"], positions=file)
    bars = {message["id"]: message for message in risk if message["symbol"] == "BOOK"}
    assert all(bars[message["id"]] == message for message in risk if message["symbol"] == "BOOK")
    live = [
        (bar["time"][:10], row["model"], row["level"], row["var"], row["es"], bar["return"])
        for bar in bars.values()
        for row in bar["scored"]
    ]
    expected = result.forecasts.filter(symbol="BOOK").with_columns(pl.col("time").cast(str))
    assert sorted(live) == sorted(expected["time", "model", "level", "var", "es", "return"].rows())
    told = {alert["id"]: alert["message"] for alert in alerts if alert["symbol"] == "BOOK"}
    assert told == {alert.id: alert.message for alert in result.alerts if alert.symbol == "BOOK"}
    return result


def test_a_book_over_two_workers_one_of_them_killed_is_the_replays(
    apache, service, topics, tmp_path
):
    file, tape = positions_file(tmp_path, BOOK), daily_tape(first="2007-06-01")
    # WTI's feed ends early.
    tape = tape.filter((pl.col("symbol") != "WTI") | (pl.col("time") < pl.date(2009, 6, 1)))
    assert len({home_partition(name, 8) for name in ("BOOK", "SP500", "NASDAQ", "WTI")}) >= 3
    flags = (*FLAGS, *topics.flags, "--positions", file)
    workers = [service("serve", *flags, "--worker-id", x).start(ready=False) for x in "ab"]
    wait_until_shared(workers)
    early = pl.col("time") <= pl.date(2008, 9, 30)
    in_process("publish", write(tape.filter(early), tmp_path / "early.csv"), *topics.flags)
    wait_until("2008-09-30", *workers)
    (other,) = (worker for worker in workers if not standing(worker))
    assert other.get("/v1/risk")["risk"], "it must have one of the book's symbols"

    change = json.dumps({"quantities": {"SP500": -50, "WTI": 900}, "ts": "2008-10-01"})
    assert other.request("/v1/portfolios/BOOK", change, method="PUT")[0] == 202
    wait_for(lambda: len(standing(*workers)["positions"]) == 2, "the new positions")
    workers[0].stop(signal.SIGKILL)
    in_process("publish", write(tape.filter(~early), tmp_path / "late.csv"), *topics.flags)
    workers[0].start()
    wait_until("2009-06-30", *workers)
    wait_for(lambda: not topics.uncommitted(), "the commits")

    file.write_text(BOOK + "2008-10-01,SP500,-50\n2008-10-01,WTI,900\n")
    result = assert_same_as_replay(file, tape, topics.read("risk"), topics.read("alerts"))
    samples = [sample for worker in workers for sample in worker.samples()]
    assert select(samples, "alarm", symbol="BOOK", alarm="stale_position") == [1]
    for row in result.portfolios.iter_rows(named=True):
        labels = {"symbol": "BOOK", "model": row["model"], "level": str(row["level"])}
        assert select(samples, "var_money", **labels) == [row["var_money"]]
        assert sum(select(samples, "es_contribution_ratio", **labels)) == pytest.approx(row["es"])


def test_a_book_whose_state_is_over_a_megabyte_outlives_its_worker(request, tmp_path):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (260, 180)).cumsum(axis=0))
    tape = pl.DataFrame(prices, [f"S{i}" for i in range(180)])
    file = positions_file(tmp_path, "symbol,weight\n" + "".join(f"{s},0.1\n" for s in tape.columns))
    history = write(tape.insert_column(0, wide()["time"][:260]), tmp_path / "history.csv")
    host = Kafka(request, *FLAGS, "--level", "0.99", "--positions", file)
    monitor = host.serve().start("--warm-up", history)
    wait_for(lambda: standing(monitor).get("next"), "a forecast")
    before = standing(monitor)
    assert before["next"][0]["var"] == pytest.approx(direct(prices, 0.1, 0.01)[0])
    assert monitor.stop() == 0
    assert standing(monitor.start()) == before


def test_the_embedded_host_keeps_a_book_through_a_kill_and_shows_it(
    request, opened, tmp_path, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    file, tape, host = (
        positions_file(tmp_path, BOOK),
        daily_tape(first="2007-06-01"),
        Embedded(request, *FLAGS),
    )
    monitor = host.serve().start()
    held = {"symbol": "BOOK", "quantities": {"SP500": 100, "NASDAQ": -30, "WTI": 400}}
    assert (
        monitor.request("/v1/portfolios/BOOK", json.dumps(held, indent=1), method="PUT")[0] == 202
    )
    early = pl.col("time") <= pl.date(2008, 9, 30)
    host.publish(write(tape.filter(early), tmp_path / "early.csv"))
    monitor.stop(signal.SIGKILL)
    monitor.start()
    host.publish(write(tape.filter(~early), tmp_path / "late.csv"))
    result = assert_same_as_replay(file, tape, host.outputs("risk"), host.outputs("alerts"))

    for name, body, status, told in (
        ("BOOK", '{"weights": {"SP500": 60}}', 422, "write 25% as 0.25"),
        ("BOOK", "symbol,weight", 422, "JSON is malformed"),
        ("BOOK", '{"symbol": "X", "weights": {"SP500": 1}}', 422, "not the name in the address"),
        ("NEST", '{"weights": {"BOOK": 1}}', 422, "list its symbols instead"),
        ("WTI", '{"weights": {"SP500": 1}}', 409, "Choose another name"),
    ):
        answer = monitor.request(f"/v1/portfolios/{name}", body, method="PUT")
        assert (answer[0], told in answer[1]["error"]) == (status, True)

    assert monitor.get("/v1/portfolios/BOOK") == standing(monitor)
    page = opened(monitor)
    page.locator("#table tbody tr", has_text="portfolio").click()
    for model in ("portfolio-filtered", "portfolio"):
        page.locator(f'#models tr[data-key="{model}"]').click()
        figures = result.portfolios.filter(model=model, level=0.99).row(0, named=True)
        expect(page.locator("#worth")).to_contain_text(f"VaR is {figures['var_money']:,.0f} and")
        ranked = result.positions.filter(model=model, level=0.99).sort(-pl.col("contribution"))
        assert page.locator("#positions tbody th").all_inner_texts() == ranked["position"].to_list()
