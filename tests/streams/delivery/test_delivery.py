"""Delivery workers and channels on an embedded host in this process, posting to a real server."""

import asyncio
import json
from contextlib import asynccontextmanager

from streams.delivery import log
from streams.delivery import worker as workers
from streams.hosts.embedded import store
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.host import Plan
from tailgauge.alerting import make_subscribers
from tailgauge.settings import make_settings
from tests.support.processes import wait_for
from tests.support.ticks import tick

MODELS = [f"ewma:warmup=2,decay={decay}" for decay in (0.9, 0.92, 0.94, 0.96)]


@asynccontextmanager
async def running(folder, *subscribers, **more):
    settings = make_settings(models=MODELS, grace="0s", subscribers=subscribers, **more)
    config = settings.config()
    plan = Plan(config, subscribers=tuple(make_subscribers(settings.subscribers, config)))
    host = EmbeddedHost(plan, folder)
    await host.start()
    try:
        yield host
        host.raise_failure()
    finally:
        await host.checkpoint()
        host.stop_delivery()
        await host.close()


async def until(condition):
    return await asyncio.to_thread(wait_for, condition, "the subscriber")


async def bad_prices(host, symbols):
    return (await host.submit(b"\n".join(tick(0, 0, str(symbol)) for symbol in symbols))).alerts


def test_a_crash_of_500_symbols_is_one_message_to_a_person_and_whole_to_a_program(
    receiver, tmp_path
):
    desk = receiver.apprise("desk", group_wait="200ms")
    receiver.answers["/hook"] = lambda body: 413 if len(body) > 2**20 else 200
    limits = [{"level": 0.99, "var": 0.05}]

    async def scenario():
        async with running(tmp_path, desk, receiver.webhook("hook"), limits=limits) as host:
            ticks = (
                tick(60 * bar, price, f"S{i}")
                for i in range(500)
                for bar, price in enumerate([100, 101, 100, 88 - i / 50, 80])
            )
            alerts = (await host.submit(b"\n".join(ticks))).alerts
            await until(
                lambda: all(c.bookmark.delivered == len(alerts) for c in host.delivery_workers)
            )
            return alerts

    alerts = asyncio.run(scenario())
    assert sum(alert.status == "confirmed" for alert in alerts) == 500 * 4 * 4
    (post,) = receiver.posts("/desk")
    assert post.json["title"].startswith("[tailgauge critical] Limit firing on 500 symbols")
    assert (post.json["type"], len(post.json["message"]) < 1500) == ("failure", True)
    assert "2,000 alerts on 500 symbols (S499, " in post.json["message"]
    assert "S499 closed the bar of 2024-06-10T06:16:00Z at 78.02" in post.json["message"]

    assert [alert["id"] for alert in receiver.alerts("/hook")] == [alert.id for alert in alerts]
    assert {post.status for post in receiver.posts("/hook")} == {200, 413}
    assert all(post.is_signed() for post in receiver.posts("/hook"))


def test_a_dead_subscriber_is_tried_ever_more_seldom_and_never_redirected(
    receiver, tmp_path, monkeypatch, caplog
):
    answers, pauses, sleep = iter([500, 307, 404, 429, 200]), [], asyncio.sleep
    receiver.answers["/hook"] = lambda body: next(answers)
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0))

    async def scenario():
        async with running(tmp_path, receiver.webhook("hook")) as host:
            await bad_prices(host, "A")
            await until(lambda: host.delivery_workers[0].messages)
            return host.delivery_workers[0]

    worker = asyncio.run(scenario())
    waits = [pause for pause in pauses if pause]
    assert [0.75 * 2**i <= wait <= 2**i for i, wait in enumerate(waits)] == [True] * 4
    assert len({post.headers["webhook-id"] for post in receiver.posts("/hook")}) == 1
    assert (worker.failures, worker.error, receiver.posts("/elsewhere")) == (4, None, [])
    assert "hook has not had its alerts: it answered 500" in caplog.text
    assert receiver.address not in caplog.text


def test_alerts_are_kept_for_a_subscriber_that_is_away_and_any_loss_is_told(
    receiver, tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "HISTORY_ROWS", 5)
    monkeypatch.setattr(store, "UNDELIVERED_ROWS", 30)
    monkeypatch.setattr(log, "KEPT_IN_MEMORY", 2)

    async def away_then_back(symbols):
        async with running(tmp_path, receiver.webhook("hook", group_wait="1h")) as host:
            await bad_prices(host, symbols)
        async with running(tmp_path, receiver.webhook("hook")) as host:
            await until(lambda: host.delivery_workers[0].bookmark.delivered == host.alerts.end)

    asyncio.run(away_then_back(range(20)))
    assert [int(alert["symbol"]) for alert in receiver.alerts("/hook")] == [*range(20)]
    asyncio.run(away_then_back(range(20, 60)))
    assert [int(alert["symbol"]) for alert in receiver.alerts("/hook")][20:] == [*range(30, 60)]
    told = receiver.posts("/hook")[1].json["data"]
    assert (told["lost"], "10 earlier alerts expired" in told["text"]) == (10, True)


def test_neither_a_413_nor_a_full_disk_leaves_a_mark(receiver, tmp_path, monkeypatch):
    answers, put = iter([413, 413]), store.Store.put
    receiver.answers["/hook"] = lambda body: next(answers, 200)
    monkeypatch.setattr(workers, "REST_SECONDS", 0.05)

    def refuse(*_):
        raise store.StoreError("The disk is full.")

    async def scenario():
        async with running(tmp_path, receiver.webhook("hook", symbols="A*")) as host:
            (worker,) = host.delivery_workers
            await bad_prices(host, ["A1", "A2", "A3", "A4"])
            await until(lambda: worker.bookmark.delivered == 4)
            monkeypatch.setattr(store.Store, "put", refuse)
            await bad_prices(host, ["unwanted"])
            await until(lambda: worker.error)
            monkeypatch.setattr(store.Store, "put", put)
            await until(lambda: worker.error is None)
            await bad_prices(host, [f"A{i}" for i in range(5, 55)])
            await until(lambda: worker.bookmark.delivered == 55)

    asyncio.run(scenario())
    sizes = [len(post.json["data"]["alerts"]) for post in receiver.posts("/hook")]
    assert sizes == [4, 2, 1, 1, 1, 1, 50]


def test_a_new_subscriber_starts_from_now_and_may_go_without_the_all_clear(receiver, tmp_path):
    async def scenario():
        async with running(tmp_path) as host:
            await bad_prices(host, ["old"])
        async with running(tmp_path, receiver.webhook("hook", resolved=False)) as host:
            over = await host.submit(b"\n".join([tick(60, 1, "old"), tick(120, 1, "old")]))
            assert [alert.status for alert in over.alerts] == ["resolved"]
            await bad_prices(host, ["new"])
            await until(lambda: receiver.alerts("/hook"))

    asyncio.run(scenario())
    assert [alert["symbol"] for alert in receiver.alerts("/hook")] == ["new"]


def test_a_symbol_stays_text_in_a_chat_message(receiver, tmp_path):
    """Mattermost's webhooks take Slack's markup, and an address of one's own."""
    symbol = "<!channel> @everyone <b>[x](y)"
    chat = {"name": "chat", "apprise": f"mmost://{receiver.address}/abc", "group_wait": "0s"}
    mail = receiver.apprise("mail", group_wait="0s")
    mail["apprise"] += "?format=html"

    async def scenario():
        async with running(tmp_path, chat, mail) as host:
            await bad_prices(host, [symbol])
            await until(lambda: all(worker.messages for worker in host.delivery_workers))

    asyncio.run(scenario())
    said = json.loads(receiver.posts("/hooks/abc")[0].body)["text"]
    assert "everyone" in said
    assert not any(markup in said for markup in ("@everyone", "<!channel>", "[x](y)"))
    html = receiver.posts("/mail")[0].json["message"]
    assert ("b&gt;" in html, "<" in html.replace("<br/>", "")) == (True, False)
