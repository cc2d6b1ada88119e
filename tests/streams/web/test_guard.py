"""Who may use the HTTP interface. Nothing here listens beyond 127.0.0.1."""

import pytest

from streams.errors import TailgaugeError
from tailgauge.commands.serve import choose_access
from tailgauge.settings import Settings, load_settings
from tests.support.processes import assert_one_line, in_process, tailgauge
from tests.support.ticks import tick

SERVE = ("serve", "--model", "ewma")
GUARDED = (
    *("/metrics", "/v1/risk", "/v1/risk/history", "/v1/alerts", "/v1/alerts/history"),
    *("/v1/alerts/stream", "/page/board", "/page/symbol", "/nothing", "/healthz/../metrics"),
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
