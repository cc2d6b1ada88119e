"""Who may use the HTTP interface. Nothing here listens beyond 127.0.0.1."""

import json

import pytest

from streams.address import Address
from streams.errors import TailgaugeError
from tailgauge.commands.serve import choose_access
from tailgauge.settings import Settings, load_settings
from tests.support.processes import COMMAND, assert_one_line, in_process, spawn, tailgauge, wait_for
from tests.support.routes import every_route
from tests.support.ticks import tick

SERVE = ("serve", "--model", "ewma")
GUARDED = (
    *("/metrics", "/v1/risk", "/v1/risk/history", "/v1/alerts", "/v1/alerts/history"),
    *("/v1/alerts/stream", "/page/board", "/page/symbol", "/nothing", "/healthz/../metrics"),
    *("/page/history", "/v1/alarms", "/v1/silences"),
)


def test_a_token_guards_everything_but_the_health_checks(service, tmp_path):
    file, tape = tmp_path / "token", tmp_path / "tape.csv"
    file.write_text("the-token\r\n", encoding="utf-8-sig")
    monitor = service(*SERVE, "--token-file", file, "--bar", "1d").start()
    for wrong in (None, "Bearer the-toke", "Bearer the-token2", "Basic the-token", "Bearer é"):
        headers = {"Authorization": wrong} if wrong else {}
        assert {monitor.request(path, headers=headers)[0] for path in ("/", *GUARDED)} == {401}
        for path in ("/v1/ticks", "/v1/alerts/test"):
            assert monitor.request(path, tick(0, 1), headers)[0] == 401
    assert monitor.request("/healthz")[0] == monitor.request("/readyz")[0] == 200
    assert_one_line(tailgauge("watch", "--url", monitor.url), "401", "TAILGAUGE_TOKEN")

    tape.write_text("date,close\n2020-01-02,1\n2020-01-03,2\n")
    with pytest.raises(TailgaugeError, match="401"):
        in_process("publish", tape, "--url", monitor.url)
    in_process("publish", tape, "--url", monitor.url, "--token-file", file)
    monitor.headers = {"Authorization": "bearer the-token", "Host": "risk.example.com"}
    assert monitor.total("ticks_total") == 2
    assert "the-token" not in monitor.log


@pytest.fixture
def guarded(service, monkeypatch, tmp_path):
    """A monitor with all three tokens, none of which the test's own commands have."""
    (tmp_path / "read").write_text("the-reader\n")
    with monkeypatch.context() as patch:
        patch.setenv("TAILGAUGE_TOKEN", "the-admin")
        patch.setenv("TAILGAUGE_FEED_TOKEN", "the-feeder")
        patch.setenv("TAILGAUGE_READ_TOKEN_FILE", str(tmp_path / "read"))
        return service("serve", "--model", "ewma:warmup=2", "--bar", "1d").start()


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def status_of(monitor, method, path, token):
    with Address(monitor.url, token).request(method, path, None, {}, 60) as response:
        return response.status


def test_each_token_may_use_its_own_routes_and_no_others(guarded, tmp_path):
    refused = 0
    for method, path in every_route(tmp_path):
        if path in ("/", "/healthz", "/readyz") or path.endswith((".js", ".css")):
            continue
        for token, may in (
            ("the-admin", True),
            ("the-reader", method in ("GET", "HEAD") or path.endswith("/what-if")),
            ("the-feeder", (method, path) == ("POST", "/v1/ticks")),
        ):
            status = status_of(guarded, method, path, token)
            assert status not in (401, 403) if may else status == 403, (method, path, token)
            refused += not may
    assert [status_of(guarded, "GET", "/", x) for x in ("the-reader", "the-feeder")] == [200, 401]
    assert (
        "use the read_token" in guarded.request("/v1/risk", None, bearer("the-feeder"))[1]["error"]
    )
    for _ in range(5):
        assert guarded.request("/the-admin?token=the-admin", None, bearer("the-guess"))[0] == 401
    assert guarded.total("requests_refused_total", reason="forbidden") == refused + 1 > 30
    assert guarded.total("requests_refused_total", reason="unauthorized") == 5
    assert (guarded.log.count("(forbidden: "), guarded.log.count("(unauthorized: ")) == (3, 3)
    assert not any(f"the-{x}" in guarded.log for x in ("admin", "feeder", "reader", "guess"))


def test_a_feed_cannot_put_positions_among_its_ticks(guarded):
    body = tick(0, 1) + b"\n" + json.dumps({"symbol": "BOOK", "weights": {"A": 1}}).encode()
    _, answer = guarded.request("/v1/ticks", body, bearer("the-feeder"))
    assert (answer["accepted"], answer["reasons"]) == (1, {"forbidden": 1})
    assert guarded.get("/v1/portfolios")["portfolios"] == []
    assert guarded.request("/v1/ticks", body)[1]["reasons"] == {}


def test_commands_need_only_the_token_for_their_work(guarded, monkeypatch, tmp_path):
    tape, out, url = tmp_path / "A.csv", tmp_path / "out.csv", ("--url", guarded.url)
    tape.write_text("date,close\n" + "".join(f"2020-01-0{i},{100 + i % 3}\n" for i in range(1, 9)))
    monkeypatch.setenv("TAILGAUGE_FEED_TOKEN", "the-feeder")
    with pytest.raises(TailgaugeError, match="may not send splits"):
        in_process("publish", tape, *url, "--split", "A,2020-01-06,2:1")
    in_process("publish", tape, *url)
    assert guarded.total("ticks_total") == 8

    monkeypatch.delenv("TAILGAUGE_FEED_TOKEN")
    monkeypatch.setenv("TAILGAUGE_READ_TOKEN", "the-reader")
    assert "forecasts of 1 series" in in_process("export", *url, "--out", out)
    with (tmp_path / "watched").open("w") as shown:
        watcher = spawn([*COMMAND, "watch", *url], shown, shown)
    try:
        assert "Watching" in wait_for((tmp_path / "watched").read_text, "the watcher's first line")
    finally:
        watcher.kill()
        watcher.wait()


@pytest.mark.parametrize(
    ("tokens", "says"),
    [
        ({"feed_token": "f"}, "feed_token needs the main token"),
        ({"read_token": "r", "allow_unauthenticated": True}, "read_token needs the main token"),
        ({"token": "t", "read_token": "t"}, "token and read_token are the same"),
        ({"token": "t", "feed_token": "x", "read_token": "x"}, "feed_token and read_token are"),
        ({"token": "t", "feed_token": ""}, "feed_token must be .* not empty"),
    ],
)
def test_tokens_that_would_not_keep_the_roles_apart_are_refused(tokens, says):
    with pytest.raises(TailgaugeError, match=says):
        choose_access(Settings(**tokens))


def test_with_no_token_a_page_of_another_site_can_neither_post_nor_read(service):
    monitor = service(*SERVE).start()
    assert monitor.request("/v1/ticks", tick(0, 1), {"Origin": "https://example.com"})[0] == 403
    assert monitor.request("/v1/risk", headers={"Host": "example.com:8750"})[0] == 403
    assert monitor.request("/v1/risk", headers={"Host": "localhost:9"})[0] == 200
    assert monitor.request("/v1/ticks", tick(0, 1), {"Origin": monitor.url})[0] == 200
    assert monitor.total("ticks_total") == 1


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "risk.example.com"])
def test_listening_beyond_loopback_takes_a_token_or_a_decision(host):
    with pytest.raises(TailgaugeError, match=r"TAILGAUGE_TOKEN.*--allow-unauthenticated"):
        choose_access(Settings(host=host))
    assert choose_access(Settings(host=host, token="t"))[1] == []
    assert "no token" in choose_access(Settings(host=host, allow_unauthenticated=True))[1][0]


def test_an_empty_token_file_does_not_open_the_door_and_a_flag_wins(tmp_path, monkeypatch):
    file = tmp_path / "token"
    file.write_text("\n")
    monkeypatch.setenv("TAILGAUGE_TOKEN", "from-the-variable")
    with pytest.raises(TailgaugeError, match="not empty"):
        choose_access(load_settings(None, token_file=str(file)))
