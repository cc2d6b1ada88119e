"""Clients that stall, trickle or crowd a real monitor hurt only themselves."""

import http.client
import json
import socket
import sys
import time
from contextlib import ExitStack, closing

import pytest

from tests.support.processes import wait_for
from tests.support.ticks import tick

TOKEN = "Authorization: Bearer the-token\r\n"
PIECE = 2**16


def get(path, token=TOKEN):
    return f"GET {path} HTTP/1.1\r\nHost: localhost\r\n{token}\r\n".encode()


def post(length):
    head = f"POST /v1/ticks HTTP/1.1\r\nHost: localhost\r\n{TOKEN}"
    return f"{head}Content-Length: {length}\r\n\r\n".encode()


@pytest.fixture
def start(service, monkeypatch):
    """Starts a monitor, after statements that shorten its limits."""
    monkeypatch.setenv("TAILGAUGE_TOKEN", "the-token")
    monkeypatch.setenv("TAILGAUGE_IDLE", "1h")

    def started(*changes, model="ewma:warmup=2"):
        script = (
            "from streams.web.server import connections, sending, transfers",
            *changes,
            "import runpy; runpy.run_module('tests.support.rigged', run_name='__main__')",
        )
        command = (sys.executable, "-c", "\n".join(script))
        return service("serve", "--model", model, "--grace", "0s", command=command).start()

    return started


@pytest.fixture
def connect():
    """Opens a socket and sends its first bytes. A small window stands in for a slow link."""
    with ExitStack() as held:

        def connected(monitor, data=b""):
            client = held.enter_context(socket.socket())
            client.settimeout(60)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
            client.connect(("127.0.0.1", monitor.port))
            client.sendall(data)
            return client

        yield connected


def answer_on(client):
    response = http.client.HTTPResponse(client)
    response.begin()
    return response


def outcome_on(client):
    with closing(answer_on(client)) as response:
        return response.status, json.loads(response.read())


def refused(monitor, reason):
    return monitor.total("requests_refused_total", reason=reason)


def fill(monitor, symbols, bars):
    ticks = (tick(60 * t, 100 + t % 7, f"S{i}") for t in range(bars) for i in range(symbols))
    assert monitor.request("/v1/ticks", b"\n".join(ticks))[0] == 200


CROWDS = {
    "silent": b"",
    "half of the headers": b"GET /healthz HTTP/1.1\r\nHo",
    "idle after a health check": get("/healthz", ""),
    "idle after a read": get("/v1/alerts"),
    "not reading a large file": get("/page/plotly.js", "") * 3,
}


@pytest.mark.parametrize("crowd", CROWDS)
def test_a_crowd_of_connections_makes_room_and_a_feed_keeps_its_own(start, connect, crowd):
    shares = "connections.SHARES = {'unknown': 10, 'reader': 60, 'sender': 10}"
    monitor, line = start("connections.MOST_CONNECTIONS = 80", shares), tick(0, 1)
    feed = connect(monitor, post(len(line)) + line)
    assert outcome_on(feed)[0] == 200
    for _ in range(100):
        client = connect(monitor, CROWDS[crowd])
        if CROWDS[crowd].endswith(b"\r\n\r\n"):
            assert client.recv(12) == b"HTTP/1.1 200"
    assert monitor.request("/healthz")[0] == monitor.request("/v1/ticks", line)[0] == 200
    feed.sendall(post(len(line)) + line)
    assert outcome_on(feed)[0] == 200
    assert refused(monitor, "connections") > 20
    assert "Traceback" not in monitor.log


def test_a_sender_that_loses_its_connection_is_told_and_none_of_its_body_is_used(start, connect):
    monitor = start()
    first = connect(monitor, post(999) + tick(0, 1) + b"\n")
    assert monitor.is_ready()
    for _ in range(800):
        connect(monitor, post(999))
    status, answer = outcome_on(first)
    assert (status, "800 connections" in answer["error"]) == (503, True)
    assert monitor.request("/v1/ticks", tick(0, 1))[0] == 200
    assert monitor.total("ticks_total") == 1


def test_a_change_that_is_being_made_keeps_its_connection(start, connect):
    monitor = start(
        "connections.MOST_CONNECTIONS = 2",
        "connections.SHARES = {'unknown': 1, 'reader': 1, 'sender': 0}",
        model="rigged",
    )
    (monitor.folder / "hang").touch()
    body = b"\n".join([tick(0, 100), tick(60, 50), tick(130, 51)])
    sender = connect(monitor, post(len(body)) + body)
    wait_for((monitor.folder / "entered").exists, "the model to be called")
    idle = connect(monitor)
    status, answer = monitor.request("/healthz")
    assert (status, "Close some" in answer["error"]) == (503, True)
    (monitor.folder / "hang").unlink()
    assert outcome_on(sender)[1]["accepted"] == 3
    idle.sendall(get("/healthz"))
    assert outcome_on(idle)[0] == 200


def test_unfinished_headers_are_bounded_in_time_and_size(start, connect):
    monitor = start("connections.IDLE_SECONDS = 1")
    silent, unfinished = connect(monitor), connect(monitor, get("/healthz")[:-2])
    endless = connect(monitor, get("/healthz", ""))
    assert outcome_on(endless)[0] == 200
    endless.sendall(get("/healthz")[:-2] + b"Cookie: %s\r\n" % (b"x" * 8000) * 5)
    assert outcome_on(endless)[0] == 431
    assert silent.recv(1) == unfinished.recv(1) == b""


def test_stalled_uploads_give_way_to_one_that_moves(start, connect):
    monitor, size = start(), 2**23
    connect(monitor, get("/healthz", f"Content-Length: {size}\r\n"))
    for _ in range(8):
        connect(monitor, post(size) + b" ")
    nearly_whole = [connect(monitor, post(size) + tick(0, 1).ljust(size - 1)) for _ in range(10)]
    assert monitor.request("/v1/ticks", tick(0, 1).ljust(size))[0] == 200
    status, answer = outcome_on(nearly_whole[0])
    assert (status, "this was the slowest" in answer["error"]) == (503, True)
    assert (refused(monitor, "busy"), monitor.total("ticks_total")) == (2, 1)
    nearly_whole[-1].sendall(b" ")
    assert outcome_on(nearly_whole[-1])[0] == 200


def test_a_slow_link_may_take_its_time_but_a_trickle_is_ended(start, connect):
    monitor, pieces = start("transfers.STALL_SECONDS = 2"), 30
    fill(monitor, 1000, 4)
    whole = monitor.get("/v1/risk")
    steady, trickled = [answer_on(connect(monitor, get("/v1/risk"))) for _ in "ab"]
    uploads = [connect(monitor, post(pieces * PIECE) + tick(180, 1).ljust(PIECE)) for _ in "ab"]
    taken = b""
    for _ in range(pieces - 1):  # This takes longer than a stall.
        time.sleep(0.1)
        uploads[0].sendall(b" " * PIECE)
        uploads[1].sendall(b" ")
        taken += steady.read(PIECE)
        trickled.read(10)
    assert json.loads(taken + steady.read()) == whole
    assert [outcome_on(upload)[0] for upload in uploads] == [200, 408]
    wait_for(lambda: refused(monitor, "slow") == 2, "the reader to be dropped")
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        trickled.read()
    assert monitor.total("ticks_total") == 4001


def test_a_client_that_does_not_read_is_dropped_whatever_it_asked_for(start, connect):
    monitor = start("transfers.STALL_SECONDS = 1")
    connect(monitor, get("/v1/alerts/stream")).recv(1)
    fill(monitor, 300, 20)
    crash = (tick(t, 1, f"S{i}") for t in (1200, 1260) for i in range(300))
    monitor.request("/v1/ticks", b"\n".join(crash))
    for path in ("/v1/risk", "/metrics", "/v1/history?format=csv", "/page/plotly.js"):
        connect(monitor, get(path))
    connect(monitor, get("/v1/history") * 3)
    connect(monitor, get("/page/page.css", "") * 500)
    wait_for(lambda: refused(monitor, "slow") == 7, "all seven to be dropped")
    assert monitor.log.count("did not read its reply") == 3
    assert "Traceback" not in monitor.log


def test_unread_replies_are_bounded_and_the_client_that_reads_keeps_its_own(start, connect):
    monitor = start("sending.MOST_UNREAD_BYTES = 5 * 2**20")
    fill(monitor, 1000, 4)
    whole = monitor.get("/v1/risk")
    steady, taken, stalled = answer_on(connect(monitor, get("/v1/risk"))), b"", []
    assert 5 * 2**20 // steady.length == 2  # With the one that is free, three fit.
    for _ in range(4):
        stalled.append(answer_on(connect(monitor, get("/v1/risk"))))
        assert monitor.is_ready()
        taken += steady.read(6 * PIECE)
    assert json.loads(taken + steady.read()) == whole
    assert refused(monitor, "slow") == 2
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        stalled[0].read()
    assert json.loads(stalled[-1].read()) == whole


def test_clients_that_ask_together_share_a_reply_that_is_no_older_than_their_request(
    start, connect
):
    monitor = start(
        "import pathlib, time, streams.web.metrics as metrics",
        "def render(self, real=metrics.Metrics.render):",
        "    body = real(self); print('rendered', flush=True)",
        "    while pathlib.Path('hang').exists(): time.sleep(0.05)",
        "    return body",
        "metrics.Metrics.render = render",
    )
    (monitor.folder / "hang").touch()
    early = connect(monitor, get("/metrics"))
    wait_for(lambda: "rendered" in monitor.log, "the first reply to be built")
    monitor.request("/v1/ticks", tick(0, 1))
    late = [connect(monitor, get("/metrics")) for _ in range(20)]
    assert outcome_on(connect(monitor, get("/metrics", "")))[0] == 401
    (monitor.folder / "hang").unlink()
    assert b"tailgauge_ticks_total 0" in answer_on(early).read()
    assert all(b"tailgauge_ticks_total 1" in answer_on(client).read() for client in late)
    assert monitor.log.count("rendered") == 2
