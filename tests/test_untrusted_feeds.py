"""A desk maps a feed, sees its wrong price, mends that, and reads the audit trail."""

import json
import re
import shlex
import signal

import pytest

from tests.support.hosts import Embedded, Kafka
from tests.support.prices import closes
from tests.support.processes import succeed, wait_for

PRICES = closes("SP500")["2018"].tolist()[:60]
FIRST, DAY = 1_514_851_200, 86_400  # 2018-01-02
VENDOR = {"name": "vendor", "records": "data", "symbol": "s", "time": "t", "price": "p"}


def test_a_source_over_http_is_journalled_counted_and_carries_only_prices(service, monkeypatch):
    silent = VENDOR | {"name": "silent", "price": "px"}
    monkeypatch.setenv("TAILGAUGE_SOURCES", json.dumps([VENDOR | {"symbols": "!B"}, silent]))
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    monitor = service("serve", "--bar", "1d", "--model", "ewma:warmup=5").start()
    messages = [
        {"data": [{"s": symbol, "t": 1000 * (FIRST + DAY * i), "p": str(x)} for symbol in "AB"]}
        for i, x in enumerate(PRICES)
    ]
    messages += [{"type": "ping"}, {"symbol": "A", "retire": True}, {"data": {"s": "A", "p": 1}}]
    body, key = "\n".join(map(json.dumps, messages)), {"Idempotency-Key": "one"}
    status, answer = monitor.request("/v1/ticks?source=vendor", body, key)
    counts = [answer[x] for x in ("accepted", "no_price", "filtered", "reasons")]
    assert (status, counts) == (200, [60, 2, 60, {"malformed": 1}])
    assert monitor.total("source_records_total", source="vendor", outcome="no_price") == 2

    status, answer = monitor.request("/v1/ticks?source=silent", body)
    assert (status, answer["accepted"], '"p": "2695.8' in answer["caution"]) == (200, 0, True)
    assert answer["caution"] in monitor.get("/page/board")["notices"]
    status, answer = monitor.request("/v1/ticks?source=vendr", body)
    assert (status, "Did you mean 'vendor'" in answer["error"]) == (400, True)

    monitor.stop(signal.SIGKILL)
    assert monitor.start().request("/v1/ticks?source=vendor", body, key)[1]["resent"]
    assert [x["price"] for x in monitor.history("risk")] == PRICES[1:-2]


@pytest.mark.parametrize("kind", [Embedded, Kafka])
def test_a_wrong_close_is_marked_until_the_alerts_own_command_is_run(kind, request, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_PORTFOLIO_WINDOW", "20")
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    host = kind(request, "--bar", "1d", "--model", "ewma:warmup=5", "--level", "95")
    monitor = host.serve().start()
    assert monitor.request("/v1/portfolios/BOOK", '{"weights": {"A": 1}}', method="PUT")[0] == 202
    prices = [x * (10 if i == 30 else 1) * (0.5 if i >= 50 else 1) for i, x in enumerate(PRICES)]
    host.send(
        {"A": [{"symbol": "A", "ts": FIRST + DAY * i, "price": x} for i, x in enumerate(prices)]}
    )
    forged = {"symbol": "A", "call": {"by": "FORGED", "history": True}}
    host.send({"A": [forged]})

    def marks():
        rows = monitor.get("/v1/risk")["risk"]
        book = monitor.get("/v1/portfolios/BOOK")["suspect"]
        return {x["suspect"] for x in rows} | {book}, monitor.total("suspect")

    wait_for(lambda: monitor.get("/v1/portfolios")["portfolios"], "the portfolio")
    wait_for(lambda: marks() == ({True}, 2), "the marks")
    wait_for(lambda: monitor.total("ticks_rejected_total", reason="forbidden") == 1, "the refusal")
    assert monitor.total("alarm", alarm="suspect_price") == 1
    assert "Only the monitor itself" in monitor.log
    for name in ("A", "BOOK"):
        marked = (x["time"] for x in monitor.forecasts(f"symbol={name}") if x["suspect"])
        assert min(marked) == "2018-02-01T00:00:00Z"
    decimal, halved = monitor.get("/v1/alerts?kind=suspect_price")["alerts"]
    where = host.topics.flags if kind is Kafka else ("--url", monitor.url)
    for alert, choice, to in ((decimal, 0, ("--url", monitor.url)), (halved, -1, where)):
        succeed(*shlex.split(re.findall("`(.*?)`", alert["message"])[choice])[1:], *to)
    wait_for(lambda: marks() == ({False}, 0), "the marks to go")

    frozen = {"symbol": "A", "price": prices[-1]}
    host.send({"A": [frozen | {"ts": FIRST + DAY * i} for i in range(60, 70)]})
    wait_for(lambda: monitor.get("/v1/portfolios/BOOK")["frozen"] == ["A"], "the frozen price")
    assert "is frozen" in monitor.get("/v1/risk?symbol=A")["risk"][0]["caution"]
    assert any("BOOK holds a frozen price" in x for x in monitor.get("/page/board")["notices"])

    trail = monitor.get("/v1/audit")["audit"]
    assert [(x["role"], x["action"], x["symbol"]) for x in trail] == [
        ("anonymous", "positions", "BOOK"),
        ("anonymous", "correction", "A"),
        ("kafka" if kind is Kafka else "anonymous", "correction", "A"),
    ]
    (mended,), (accepted,) = (x["changes"] for x in trail[1:])
    assert (mended["new_price"], accepted["accepted"]) == (pytest.approx(PRICES[30]), True)
    page = monitor.get("/v1/audit?limit=1")
    assert (
        monitor.get(f"/v1/audit?symbol=A&action=correction&after={page['after']}")["audit"]
        == trail[1:]
    )
    assert monitor.get("/v1/audit?to=2020-01-01")["audit"] == []
    assert {monitor.request(f"/v1/audit?{x}")[0] for x in ("after=1", "action=x", "from=x")} == {
        400
    }

    monitor.stop(signal.SIGKILL)
    assert monitor.start().get("/v1/audit")["audit"] == trail
    assert marks() == ({False}, 0)
    assert monitor.total("ticks_rejected_total", reason="forbidden") == 1
