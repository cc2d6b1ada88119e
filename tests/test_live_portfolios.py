"""Portfolios on real hosts: across workers, through a kill, changed while running, and shown."""

import json
import signal
import tomllib

import numpy as np
import polars as pl
import pytest

import tailgauge
from streams.hosts.kafka.broker.topics import home_partition
from tests.support.books import at_closes, direct, positions_file, wide
from tests.support.desk import BARS, DAYS, FUND, market, revalued
from tests.support.hosts import Embedded, Kafka
from tests.support.page import expect
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process, select, wait_for, wait_until_shared
from tests.support.processes import tailgauge as command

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
    told = {x["id"]: x["message"] for x in at_closes(alerts) if x["symbol"] == "BOOK"}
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
    for model in ("portfolio-auto", "portfolio"):
        page.locator(f'#portfolio .models tr[data-key="{model}"]').click()
        figures = result.portfolios.filter(model=model, level=0.99).row(0, named=True)
        expect(page.locator(".tile strong").first).to_have_text(f"{figures['var_money']:,.0f}")
        ranked = result.positions.filter(model=model, level=0.99).sort(-pl.col("contribution"))
        assert page.locator(".positions tbody th").all_inner_texts() == ranked["position"].to_list()


LIMITS = """
[[limits]]
symbols = "fund"
models = "portfolio-auto"
level = 0.99
var_money = 100_000
loss_money = 30_000

[[scenarios]]
name = "spring"
from = 2023-03-02
to = 2023-04-11

[[scenarios]]
name = "oil down"
shocks = {CL = "-30%"}
spread = true
"""


@pytest.mark.parametrize("kind", [Embedded, Kafka])
def test_a_fund_is_watched_within_the_bar_and_trades_are_tried_on_it(
    request, opened, tmp_path, monkeypatch, kind
):
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")
    (settings := tmp_path / "limits.toml").write_text(LIMITS)
    flags = ("--positions", positions_file(tmp_path, FUND), "--base-currency", "USD")
    history = ("--warm-up", write(tape := market(), tmp_path / "history.csv"))
    flags += ("--horizon", "10", "--level", "0.99", "--config", settings)
    host = kind(request, *FLAGS, *flags, *history)
    workers = [host.serve().start(ready=kind is Embedded)]
    if kind is Kafka:
        workers.append(host.make("serve", *host.flags, *host.topics.flags).start(ready=False))
        wait_until_shared(workers)
        homes = [
            {home_partition(x, 8) for x in tape.columns[1:]} & set(w.partitions()) for w in workers
        ]
        assert all(homes), "each must have some of the prices"

    def shown(name):
        status, reply = workers[0].request(f"/v1/portfolios/{name}")
        return reply if status == 200 else {}

    def firing():
        return workers[-1].get("/v1/alerts?symbol=fund")["alerts"]

    wait_for(lambda: all(shown(x).get("next") for x in ("fund", "stocks", "us")), "the forecasts")
    last = tape.drop("time").row(-1, named=True)
    slump = {symbol: price * (0.99 if "USD" in symbol else 0.9) for symbol, price in last.items()}
    slump["BBB"], slump["FDAX"] = last["BBB"] * 1.01, last["FDAX"] * 1.001
    host.send(
        {x: [{"symbol": x, "ts": f"{DAYS[BARS]}T15:00:00Z", "price": slump[x]}] for x in slump}
    )
    gains = revalued(last, slump)
    expected = pytest.approx(sum(gains.values()))
    wait_for(lambda: shown("fund").get("pnl_money") == expected, "the profit and loss")
    wait_for(
        lambda: sorted(x["kind"] for x in firing()) == [*["breach"] * 3, "limit"], "the alerts"
    )
    assert all(x["message"].startswith("fund is down $") for x in firing())
    samples = [sample for worker in workers for sample in worker.samples()]
    assert select(samples, "pnl_money", symbol="fund") == [expected]
    assert select(samples, "position_pnl_money", symbol="fund", position="SAP") == [
        pytest.approx(gains["SAP"])
    ]
    used = select(samples, "limit_used_ratio", symbol="fund", measure="loss_money")
    assert used == [pytest.approx(-sum(gains.values()) / 30_000)]

    morning = tailgauge.risk(
        tape,
        flags[1],
        base_currency="USD",
        levels=[0.99],
        horizons=10,
        scenarios=tomllib.loads(LIMITS)["scenarios"],
    )
    stress = morning.stress.filter(portfolio="fund")["pnl_money"][:2].to_list()
    assert [x["pnl_money"] for x in shown("fund")["stress"]] == pytest.approx(stress)
    assert select(samples, "stress_pnl_money", symbol="fund") == pytest.approx(stress)
    longer = morning.risk.filter(portfolio="fund")["var_money"].to_list()
    assert [x["var_money"] for x in shown("fund")["horizons"]] == pytest.approx(longer)
    assert select(samples, "horizon_var_money", symbol="fund") == pytest.approx(longer)

    page = opened(workers[-1])
    expect(page.locator(".stress")).to_contain_text(f"{abs(stress[0]):,.0f}")
    expect(page.locator(".tile strong").nth(2)).to_have_text(f"{sum(gains.values()):,.0f}")
    assert sorted(page.locator(".children tbody th").all_inner_texts()) == ["macro", "stocks"]
    risks = page.locator(".positions tbody th").all_inner_texts()
    assert sorted(x.strip() for x in risks) == sorted([*gains, "FX:EUR", "FX:GBP"])

    trades = json.dumps({"trades": {"CL": 400_000}})
    replies = [worker.request("/v1/portfolios/us/what-if", trades) for worker in workers]
    (status, tried), *_ = replies
    assert (status, replies[-1][1], tried["before"]) == (200, tried, shown("us")["next"])
    assert [(x["portfolio"], x["within"]) for x in tried["limits"]] == [("fund", False)] * 2
    asked = command("what-if", "us", "CL=400000", "--url", workers[0].url)
    assert (asked.returncode, "us would be over a limit" in asked.stdout) == (3, True)
    for name, body, status in (
        ("us", '{"trades": {"NOPE": 1}}', 422),
        ("us", "[", 422),
        ("AAA", trades, 404),
    ):
        assert workers[0].request(f"/v1/portfolios/{name}/what-if", body)[0] == status
    assert len(firing()) == 4

    held = json.dumps({"quantities": {"AAA": 3000, "BBB": -5000, "CL": 400_000}})
    assert workers[0].request("/v1/portfolios/us", held, method="PUT")[0] == 202
    wait_for(lambda: any(x["measure"] == "var_money" for x in firing()), "the parent's limit")
    assert shown("fund")["limits"][0]["value"] == pytest.approx(
        tried["limits"][0]["value"], rel=1e-4
    )
    assert workers[0].request("/v1/portfolios/fund", held, method="PUT")[0] == 422

    sent = {"quantities": {"SAP": 1, "CL": 0}, "currencies": {"SAP": "USD"}}
    answer = workers[0].request("/v1/portfolios/macro", json.dumps(sent), method="PUT")
    assert (answer[0], "SAP in both" in answer[1]["error"]) == (422, True)
    sent = {"quantities": {"USDJPY": 1}, "currencies": {"USDJPY": "JPY"}}
    for name, terms in (("ONE", sent), ("TWO", {"quantities": {"USDJPY": 1}})):
        assert (
            workers[0].request(f"/v1/portfolios/{name}", json.dumps(terms), method="PUT")[0] == 202
        )
        wait_for(lambda name=name: shown(name).get("next"), "a forecast")
        assert shown(name)["positions"][0]["exposure"] == pytest.approx(1)
