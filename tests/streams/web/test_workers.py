"""Any worker answers for the whole monitor, and says what it could not reach."""

import json
import signal
import socket

import pytest
from playwright.sync_api import expect

import tailgauge
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import home_partition
from tailgauge.connections import advertised
from tailgauge.settings import Settings
from tests.support.books import positions_file
from tests.support.page import log_in, traces
from tests.support.prices import daily_tape, write
from tests.support.processes import in_process, wait_for, wait_until_shared
from tests.support.ticks import rounds, tick

SERVE = ("serve", "--model", "ewma", "--bar", "1d")
NAMES = ["BOOK", "NASDAQ", "SP500", "WTI"]


def symbols(reply, key="risk"):
    return list(dict.fromkeys(row["symbol"] for row in reply[key]))


@pytest.fixture
def pair(apache, service, topics, tmp_path, monkeypatch):
    """Two workers with a token and real prices: the one that has the book, and the other."""
    monkeypatch.setenv("TAILGAUGE_TOKEN", "the-token")
    monkeypatch.setenv("TAILGAUGE_KAFKA_SESSION_TIMEOUT", "5m")
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "500ms")
    monkeypatch.setenv("TAILGAUGE_LIMITS", '[{"symbols": "BOOK", "level": 0.99, "var": 0.01}]')
    book = positions_file(tmp_path, "symbol,weight\nSP500,0.6\nWTI,0.4\n")
    workers = [service(*SERVE, *topics.flags, "--positions", book).start(ready=False) for _ in "ab"]
    wait_until_shared(workers)
    tape = daily_tape(first="2007-06-01", last="2008-10-15")
    in_process("publish", write(tape, tmp_path / "tape.csv"), *topics.flags)
    owner, other = sorted(workers, key=lambda w: home_partition("BOOK", 8) not in w.partitions())
    wait_for(lambda: "2008-10-15" in str(owner.get("/v1/portfolios/BOOK")["as_of"]), "the book")
    topics.drain(*workers)
    return owner, other, tailgauge.replay(tape, models=["ewma"], positions=book)


def put(worker, name, **weights):
    return worker.request(f"/v1/portfolios/{name}", json.dumps({"weights": weights}), method="PUT")


def test_routes_reach_the_owner_and_lists_cover_the_group_or_say_what_is_missing(pair):
    owner, other, replayed = pair
    local = [worker.get("/v1/risk") for worker in (owner, other)]
    assert ([list(each) for each in local], all(map(symbols, local))) == ([["risk"]] * 2, True)
    assert sorted(symbols(local[0]) + symbols(local[1])) == NAMES
    whole = other.get("/v1/risk?scope=group")
    assert (symbols(whole), whole["missing"]) == (NAMES, [])
    assert whole == owner.get("/v1/risk?scope=group")
    figures = [(row["symbol"], row["model"], row["level"], row["var"]) for row in whole["risk"]]
    assert sorted(figures) == sorted(
        replayed.summary["symbol", "model", "level", "next_var"].rows()
    )
    for name in [*NAMES, "NONE"]:
        rows = {"risk": [row for row in whole["risk"] if row["symbol"] == name]}
        assert [w.get(f"/v1/risk?symbol={name}") for w in (owner, other)] == [rows] * 2

    book = owner.get("/v1/portfolios/BOOK")
    assert other.get("/v1/portfolios/BOOK") == book
    assert other.get("/v1/portfolios") == {"portfolios": []}
    assert other.get("/v1/portfolios?symbol=BOOK") == {"portfolios": [book]}
    assert other.get("/v1/portfolios?scope=group") == {"portfolios": [book], "missing": []}
    assert other.get("/v1/alerts?scope=group") == {**owner.get("/v1/alerts"), "missing": []}
    for worker in (owner, other):
        assert worker.request("/v1/portfolios/NONE")[0] == 404
        assert [put(worker, name, X=1)[0] for name in NAMES[1:]] == [409] * 3
        assert "BOOK is a portfolio" in put(worker, "NEST", BOOK=1)[1]["error"]
    assert other.request("/workers/question", b"{}", {"Authorization": "Bearer no"})[0] == 401

    lost = {"worker": owner.url, "partitions": owner.partitions()}
    for number in (signal.SIGSTOP, signal.SIGKILL):
        owner.process.send_signal(number)
        part = other.get("/v1/risk?scope=group")
        (missing,) = part.pop("missing")
        assert (part, "does not answer" in missing.pop("reason"), missing) == (local[1], True, lost)
    for path in ("/v1/portfolios/BOOK", "/v1/risk?symbol=BOOK", "/v1/portfolios?symbol=BOOK"):
        status, answer = other.request(path)
        assert (status, answer["missing"][0]["partitions"]) == (503, [home_partition("BOOK", 8)])
        assert f"of the worker at {owner.url}. It does not answer" in answer["error"]
    status, answer = put(other, "BOOK", WTI=1)
    assert (status, answer["missing"][0]["worker"]) == (202, owner.url)


def test_the_page_of_any_worker_has_every_symbol_and_says_when_it_lacks_some(pair, opened):
    owner, other, replayed = pair
    log_in(page := opened(other), "the-token")
    rows = page.locator(":is(.tree, .symbols) tbody tr")
    expect(rows).to_have_count(4)
    rows.filter(has_text="BOOK").click()
    expect(page.locator("#portfolio .title")).to_have_text("BOOK: portfolio-auto at 99%")
    selected = {"symbol": "BOOK", "model": "portfolio-auto", "level": 0.99}
    var = replayed.summary.filter(**selected)["next_var"].item()
    assert f"{var:.2%}" in rows.filter(has_text="BOOK").inner_text()
    returns = replayed.forecasts.filter(**selected)["return"].to_list()
    assert traces(page, "portfolio")["return"]["y"][-len(returns) :] == returns
    assert page.inner_text("#notices") == ""
    assert other.get("/page/board")["attention"] == owner.get("/page/board")["attention"]

    owner.stop(signal.SIGKILL)
    for part in ("#notices", "#portfolio .absence"):
        expect(page.locator(part)).to_contain_text(f"worker at {owner.url}")
    expect(page.locator("#calm")).to_contain_text("Some alarms may be missing")
    expect(rows).to_have_count(len(symbols(other.get("/v1/risk"))))


@pytest.mark.parametrize("fault", ["address", "settings"])
def test_figures_of_the_wrong_worker_are_never_passed_off(apache, service, topics, fault):
    first = service(*SERVE, *topics.flags).start()
    odd = ("--advertise", first.url) if fault == "address" else ("--level", "99")
    wait_until_shared([first, second := service(*SERVE, *topics.flags).start(*odd)])
    topics.send(rounds([0]))
    wait_for(lambda: first.total("ticks_total") + second.total("ticks_total") == 20, "the ticks")
    listed = first.get("/v1/risk?scope=group")
    (missing,) = listed["missing"]
    assert (listed["risk"], missing["partitions"]) == (
        first.get("/v1/risk")["risk"],
        second.partitions(),
    )
    assert {"address": "--advertise is another's", "settings": "other settings"}[fault] in missing[
        "reason"
    ]


def test_a_monitor_with_no_broker_is_a_group_of_one(service):
    monitor = service(*SERVE).start()
    monitor.request("/v1/ticks", tick(0, 10))
    assert monitor.get("/v1/risk?scope=group") == {**monitor.get("/v1/risk"), "missing": []}
    for path in ("risk?scope=all", "portfolios?scope=", "alerts?scope=worker"):
        status, answer = monitor.request(f"/v1/{path}")
        assert (status, "scope must be" in answer["error"]) == (400, True)
    assert monitor.request("/workers/question", b"\xff")[0] == 400


def test_a_worker_advertises_what_it_is_told_or_else_the_address_that_faces_the_broker():
    cluster = Cluster("127.0.0.1:9092", "a", 1)
    with socket.socket() as unbound:  # It stands for one on every interface, and listens on none.
        assert advertised(Settings(), unbound, cluster) == "http://127.0.0.1:0"
        for given, url in (("w-1:80", "http://w-1:80"), ("https://w/risk/", "https://w/risk")):
            assert advertised(Settings(advertise=given), unbound, cluster) == url
        for given in ("", "ftp://w", "http://me:secret@w", "w:port", "w 1"):
            with pytest.raises(TailgaugeError, match="advertise must be an address like"):
                advertised(Settings(advertise=given), unbound, cluster)
