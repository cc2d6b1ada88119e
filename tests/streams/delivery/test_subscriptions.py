"""Streams, `watch` and subscribers, on real monitors that are killed and come back."""

import json
import signal

import pytest

from tests.support.hosts import Embedded, Kafka
from tests.support.page_history import page_history
from tests.support.processes import (
    assert_one_line,
    select,
    succeed,
    tailgauge,
    wait_for,
    wait_until_shared,
)
from tests.support.receivers import Stream
from tests.support.ticks import START, tick

SERVE = ("--model", "ewma:warmup=2", "--level", "99")


def bad_prices(*symbols):
    return {symbol: [{"symbol": symbol, "ts": START, "price": 0}] for symbol in symbols}


def symbols(alerts):
    return [alert["symbol"] for alert in alerts]


@pytest.fixture(params=[Embedded, Kafka])
def host(request):
    return request.param(request, *SERVE)


def test_every_subscription_gets_its_alerts_across_a_kill(host, receiver, watch, monkeypatch):
    hooks = [receiver.webhook(name, symbols="A*") for name in ("good", "dead", "slow")]
    monkeypatch.setenv("TAILGAUGE_SUBSCRIBERS", json.dumps(hooks))
    monkeypatch.setenv("TAILGAUGE_TOKEN", "a-token")
    receiver.answers = {"/dead": lambda body: 503, "/slow": receiver.hang}
    monitor = host.serve().start()
    watching = watch("--url", monitor.url, "--symbol", "A*", "--json").connected()
    stream, unheard = Stream(monitor, "symbol=A*&kind=bad_price"), Stream(monitor)
    unheard.close()

    host.send(bad_prices("A1", "B1"))
    assert symbols(stream.take(1)) == ["A1"]
    wait_for(lambda: monitor.total("subscriber_messages_total", subscriber="good"), "a delivery")
    wait_for(lambda: select(monitor.samples(), "subscriber_up", subscriber="dead") == [0], "a 503")
    assert (symbols(receiver.alerts("/good")), receiver.posts("/slow")) == (["A1"], [])
    assert len(watching.lines(1)) == 1
    monitor.stop(signal.SIGKILL)

    receiver.answers = {}
    monitor.start()
    host.send(bad_prices("A2"))
    for name in ("/good", "/dead", "/slow"):
        wait_for(lambda name=name: "A2" in symbols(receiver.alerts(name)), "the deliveries")
        assert set(symbols(receiver.alerts(name))) == {"A1", "A2"}
        assert all(post.is_signed() for post in receiver.posts(name))
    # The message that was under way is the same message after the restart.
    tries = [post for post in receiver.posts("/dead") if post.status == 503]
    taken = next(post for post in receiver.posts("/dead") if post.status == 200)
    assert {post.headers["webhook-id"] for post in tries} == {taken.headers["webhook-id"]}

    # A Kafka worker that recovers raises A1 again, under the same id.
    past = [alert for alert in monitor.history("alerts") if alert["symbol"] != "B1"]
    assert (len({alert["id"] for alert in past}), past[-1]["symbol"]) == (2, "A2")
    assert Stream(monitor, "symbol=A*", stream.last_id).take(len(past) - 1) == past[1:]
    assert Stream(monitor, "symbol=A*", unheard.last_id).take(len(past)) == past
    assert [json.loads(line) for line in watching.lines(len(past))] == past
    assert "Connected again" in watching.said

    for foreign in ("1-00000000", "999999"):
        other = Stream(monitor, "symbol=A*", foreign)
        assert (other.take(1), "not from these alerts" in other.notices[0]) == (past[:1], True)
    assert symbols(monitor.get("/v1/alerts?symbol=!B*&severity=warning")["alerts"]) == ["A1", "A2"]
    assert monitor.get("/v1/alerts/history?symbol=A2&limit=1")["alerts"] == past[-1:]
    (line,) = page_history(monitor, "symbol=A1")["lines"]
    assert (line["alert"], line["others"]) == (past[0], [])
    assert monitor.request("/v1/alerts/stream?kind=drfit")[0] == 400
    assert "0.95 is not among the levels" in Stream(monitor, "level=95", "0").next_notice()
    assert monitor.stop() == 0
    watching.process.send_signal(signal.SIGINT)
    assert watching.process.wait(30) == 0


def test_any_worker_serves_all_alerts_and_one_delivers_them(
    apache, service, topics, receiver, watch, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_KAFKA_SESSION_TIMEOUT", "10s")
    monkeypatch.setenv("TAILGAUGE_SUBSCRIBERS", json.dumps([receiver.webhook("hook")]))
    workers = [service("serve", *SERVE, *topics.flags).start() for _ in range(2)]
    wait_until_shared(workers)
    watching = watch(*topics.flags, "--symbol", "S1?")
    streams = [Stream(worker) for worker in workers]
    watching.connected()
    names = sorted(f"S{i}" for i in range(1200))  # More than a worker reads back as it starts.
    topics.send((name.encode(), tick(0, 0, name)) for name in names)
    heard = [stream.take(len(names)) for stream in streams]
    assert (heard[0] == heard[1], sorted(symbols(heard[0]))) == (True, names)
    assert [0 < w.total("alarms_firing", alarm="bad_price") < 1200 for w in workers] == [True] * 2
    for worker in workers:
        wait_for(lambda w=worker: symbols(w.get("/v1/alerts")["alerts"]) == names, "the alarms")
    assert all("warning  bad_price firing  S1" in line for line in watching.lines(10))

    # The worker that delivers is killed, and stays away. The other goes on from its bookmark.
    workers.sort(key=lambda worker: select(worker.samples(), "subscriber_up") == [])
    leaving, staying = workers
    assert select(staying.samples(), "subscriber_up") == []
    wait_for(lambda: not leaving.total("subscriber_backlog_alerts"), "the deliveries")
    wait_for(lambda: not topics.uncommitted(), "the commits")
    leaving.stop(signal.SIGKILL)
    wait_for(lambda: staying.is_ready() and select(staying.samples(), "subscriber_up"), "takeover")
    topics.send([(b"S0", b"\n".join([tick(60, 1, "S0"), tick(130, 1, "S0")]))])
    wait_for(lambda: len(receiver.alerts("/hook")) > len(names), "the all-clear")
    assert receiver.alerts("/hook")[:-1] == heard[0]

    # One that starts later knows what is firing, and resumes another's stream.
    leaving.start()
    assert symbols(leaving.get("/v1/alerts")["alerts"]) == names[1:]
    assert Stream(leaving, last_id=streams[0].last_id).take(1) == receiver.alerts("/hook")[-1:]
    assert Stream(leaving, last_id="0").take(len(names)) == heard[0]
    assert page_history(leaving)["total"] == len(names) + 1


def test_an_alarm_that_recovery_does_not_raise_again_is_no_longer_listed(
    service, topics, monkeypatch
):
    monkeypatch.setenv("TAILGAUGE_CHECKPOINT", "1h")
    monkeypatch.setenv("TAILGAUGE_LIMITS", '[{"level": 0.99, "var": 0.01}]')
    worker = service("serve", *SERVE, *topics.flags, "--worker-id", "one").start()
    topics.send([(b"A", b"\n".join(tick(62 * t, 100 + t) for t in range(4)))])
    wait_for(lambda: worker.get("/v1/alerts")["alerts"], "the limit")
    worker.stop(signal.SIGKILL)
    monkeypatch.delenv("TAILGAUGE_LIMITS")
    assert worker.start().get("/v1/alerts")["alerts"] == []


def test_a_feed_that_stops_is_stale_until_it_resumes(host):
    monitor = host.serve("--stale-after", "1s").start()
    stream = Stream(monitor, "kind=stale_feed")
    host.send({"A": [json.loads(tick(0, 10))]})
    assert stream.take(1)[0]["status"] == "firing"
    assert monitor.total("alarm", alarm="stale_feed", symbol="A") == 1
    host.send({"A": [json.loads(tick(0.5, 10))]})
    assert stream.take(1)[0]["status"] == "resolved"
    assert monitor.total("ticks_rejected_total") == 0


def test_one_command_tests_the_subscribers(service, receiver, tmp_path, monkeypatch):
    config, hook = tmp_path / "tailgauge.toml", receiver.webhook("hook")
    monkeypatch.setenv("HOOK_SECRET", hook["secret"])
    config.write_text(
        f"""models = "ewma"
        [[subscribers]]
        name = "hook"
        webhook = "{hook["webhook"]}"
        secret = "${{HOOK_SECRET}}"
        symbols = "AAPL"
        kinds = ["drift"]
        [[subscribers]]
        name = "desk"
        apprise = "json://me:hunter2@{receiver.address}/desk"
        """
    )
    receiver.answers["/desk"] = lambda body: 401
    result = tailgauge("test-alert", "--config", config)
    assert_one_line(result, "did not reach desk")
    assert ("hook: delivered" in result.stdout, "401" in result.stdout) == (True, True)
    assert "hunter2" not in result.stdout + result.stderr

    receiver.answers = {}
    monitor = service("serve", "--config", config).start()
    assert "on its way to hook, desk" in succeed("test-alert", "--url", monitor.url)
    wait_for(lambda: monitor.total("subscriber_messages_total") == 2, "the test alert")
    assert [alert["kind"] for alert in receiver.alerts("/hook")] == ["test", "test"]
    assert "Nothing is wrong" in receiver.posts("/desk")[-1].json["message"]
    assert monitor.get("/v1/alerts")["alerts"] == []
