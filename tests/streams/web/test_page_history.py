"""The page's history has one line for each event of the whole alert log, or says what it lacks."""

import asyncio
import json
import signal
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from msgspec.structs import replace

from streams.core.alarms.alarm import Alarm
from streams.core.alarms.breaches import breach_alarm
from streams.core.messages import Outputs
from streams.core.times import DAY, SECOND
from streams.delivery import index
from streams.delivery.index import AlertIndex
from streams.delivery.log import Entry
from streams.errors import StoreError
from streams.hosts.embedded import store
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.host import Plan
from streams.web.page.history import history_routes
from tests.support.page_history import page_history
from tests.support.ticks import make_config


def test_a_crash_is_one_line_for_each_symbol_after_a_restart_too(service):
    models = ("--model", "ewma:warmup=2", "--model", "normal:warmup=2")
    monitor = service("serve", *models, "--bar", "1d", "--level", "99", "--level", "95").start()
    names = [f"S{i}" for i in range(150)]

    def send(day, prices):
        ticks = ({"symbol": s, "ts": f"2024-06-{day}", "price": x} for s, x in prices.items())
        assert monitor.request("/v1/ticks", "\n".join(map(json.dumps, ticks)))[0] in (200, 422)

    send(10, {"S7": 0})
    for day, price in ((10, 100), (11, 101), (12, 100), (13, 101)):
        send(f"{day}T12:00:00Z", dict.fromkeys(names, price))
    earlier = [["2024-06-11", 1], ["2024-06-10", 1]]  # The end of a bad price, and its start.
    assert page_history(monitor)["dates"] == earlier
    send("14T12:00:00Z", dict.fromkeys(names, 92))
    send("14T13:00:00Z", dict.fromkeys(names, 93) | {"S7": 101})
    send("15T12:00:00Z", dict.fromkeys(names, 93) | {"S7": 101})
    live = page_history(monitor, "date=2024-06-14&limit=1000")
    assert len(monitor.history("alerts")) > 1200  # More than a monitor reads back as it starts.
    monitor.stop(signal.SIGKILL)

    assert page_history(monitor.start(), "date=2024-06-14&limit=1000") == live
    assert live["dates"] == [["2024-06-14", 150], *earlier]
    assert (live["total"], live["after"], live["incomplete"]) == (150, None, None)
    assert sorted(line["symbol"] for line in live["lines"]) == sorted(names)
    shown = (line["alert"] for line in live["lines"])
    assert Counter((x["model"], x["level"], x["status"]) for x in shown) == {
        ("ewma:warmup=2", 0.99, "confirmed"): 149,
        ("ewma:warmup=2", 0.99, "withdrawn"): 1,
    }
    assert {len(line["others"]) for line in live["lines"]} == {7}

    lines, after = [], ""
    while after is not None:
        page = monitor.get(f"/page/history?limit=38&after={after}")
        lines, after = lines + page["lines"], page["after"]
    assert (lines[:150], len(lines), page["total"]) == (live["lines"], 152, 152)
    own = [line["alert"]["status"] for line in page_history(monitor, "symbol=S7")["lines"]]
    assert own == ["withdrawn", "resolved", "firing"]
    assert page_history(monitor, "symbol=S7&scope=critical")["lines"] == []
    for query, remedy in {
        "scope=warning": "actionable, critical, all",
        "date=2024-02-30": "like 2024-06-10",
        "date=20240614": "like 2024-06-10",
        "after=5": "an earlier reply",
        "limit=0": "from 1 to",
        "symbl=S7": "symbol",
    }.items():
        status, content = monitor.request(f"/page/history?{query}")
        assert (status, remedy in content["error"]) == (400, True)


def breach(model, level, status, *, actionable=False, occasion=""):
    alert = breach_alarm("A", model, level).alert(status, DAY, "", occasion=occasion)
    return replace(alert, actionable=actionable)


SEEN, CONFIRMED = (breach("auto", 0.99, x, actionable=True) for x in ("provisional", "confirmed"))
CORRECTED = breach("auto", 0.99, "withdrawn", actionable=True, occasion="a correction")
HELD = breach("auto", 0.99, "confirmed")


@pytest.mark.parametrize(
    ("alerts", "shown"),
    [
        ([SEEN, CONFIRMED, SEEN, breach("ewma", 0.999, "confirmed")], CONFIRMED),
        ([CONFIRMED, CORRECTED, breach("ewma", 0.99, "confirmed"), CONFIRMED], CORRECTED),
        ([breach("ewma", 0.99, "confirmed"), breach("auto", 0.95, "confirmed"), HELD], HELD),
        ([breach("ewma", 0.999, "withdrawn"), HELD], HELD),
        ([SEEN, HELD], HELD),  # A portfolio bought the symbol within the bar.
    ],
)
def test_a_line_shows_the_last_word_of_its_most_telling_alarm(alerts, shown):
    entries = [Entry(i, alert) for i, alert in enumerate(alerts, 1)]
    for cut in range(len(entries) + 1):  # Wherever in the log the page was first opened.
        found = AlertIndex(["auto"])
        found.add_later(entries[cut:])
        found.add_earlier(entries[:cut])
        (line,) = found.listing("all", None, None, None, 10).lines
        assert line.alert == shown
        assert line.others == [alert for alert in dict.fromkeys(alerts) if alert != shown]


def day_of_alerts(day):
    """Nine that need no one, and then one that is critical though not actionable."""
    alarms = [
        *(breach_alarm(f"S{i}", "m", 0.95) for i in range(9)),
        Alarm("drift", "critical", "D"),
    ]
    times = (day * DAY + i * SECOND // 2 for i in range(10))
    alerts = (alarm.alert("firing", time, "") for alarm, time in zip(alarms, times, strict=True))
    return [replace(alert, actionable=False) for alert in alerts]


@asynccontextmanager
async def opened(folder):
    """Give a host, and a function that asks for the history until the log has been read."""
    host, app = EmbeddedHost(Plan(make_config()), folder), web.Application()
    await host.start()
    app.add_routes(history_routes(host))

    async def ask(query):
        while True:
            found = await (await client.get(f"/page/history?{query}")).json()
            if "still being read" not in (found["incomplete"] or ""):
                return found

    async with TestClient(TestServer(app, host="127.0.0.1")) as client:
        yield host, ask
    host.alerts.close()
    await host.close()


async def write(host, days):
    (outputs := Outputs()).add(alerts=[alert for day in days for alert in day_of_alerts(day)])
    await host.off_loop(host._store.publish, -1, outputs)
    await host.alerts.catch_up()


@pytest.mark.parametrize("opened_after", [0, 5, 10])
def test_rare_alerts_outlast_the_rest_and_a_cut_is_told(tmp_path, monkeypatch, opened_after):
    monkeypatch.setattr(index, "MOST_ROUTINE", 20)
    monkeypatch.setattr(index, "MOST_RARE", 10)

    async def browse():
        async with opened(tmp_path) as (host, ask):
            await write(host, range(opened_after))
            await ask("")
            await write(host, range(opened_after, 10))
            critical, every = await ask("scope=critical&limit=2"), await ask("scope=all")
            assert (critical["total"], critical["incomplete"]) == (10, None)
            assert [count for _, count in every["dates"]] == [10, 10, 3, *[1] * 7]
            assert [x["symbol"] for x in every["lines"][:4]] == ["D", "S8", "S7", "S6"]
            assert "some alerts that need no one up to 1970-01-08." in every["incomplete"]
            await write(host, [10])
            critical = await ask("scope=critical&symbol=D")
            assert (critical["total"], critical["dates"][-1][0]) == (10, "1970-01-02")
            assert "critical alerts up to 1970-01-01" in critical["incomplete"]

    asyncio.run(browse())


def test_alerts_that_have_expired_or_cannot_be_read_are_told_of(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "HISTORY_ROWS", 2345)

    def refuse(*_):
        raise StoreError("The disk has failed.")

    async def browse():
        async with opened(tmp_path) as (host, _):
            await write(host, range(400))
            await host.submit(b'{"symbol": "A", "ts": "2024-06-10", "price": 1}')
            await host.checkpoint()
        async with opened(tmp_path) as (host, ask):
            with monkeypatch.context() as patch:
                patch.setattr(host._store, "history", refuse)
                failed = await ask("scope=all")
            assert (failed["total"], "The disk has failed." in failed["incomplete"]) == (1000, True)
            while "failed" in (found := await ask("scope=all"))["incomplete"]:
                pass
            assert found["total"] == 2345
            assert found["incomplete"].startswith("1,655 older alerts have expired")

    asyncio.run(browse())
