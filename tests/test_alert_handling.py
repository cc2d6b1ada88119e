"""A desk's day with real monitors: who hears what, and answering alarms by command and route."""

import json
import signal

import pytest

from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.topics import home_partition
from tests.support.processes import in_process, select, wait_for, wait_until_shared
from tests.support.ticks import tick

SERVE = (
    "serve",
    "--model",
    "ewma:warmup=4,name=main",
    "--model",
    "normal:warmup=4,name=normal",
    "--grace",
    "0s",
)
NAMES = [f"S{i}" for i in range(8)]
CALM = [100, 101, 100, 101, 100, 101]


class Fleet:
    """One embedded monitor, or two Kafka workers."""

    def __init__(self, request):
        service = request.getfixturevalue("service")
        if request.param == "embedded":
            self.topics, self.workers = None, [service(*SERVE).start()]
            return
        request.getfixturevalue("apache")
        self.topics = request.getfixturevalue("topics")
        flags = [(*self.topics.flags, "--worker-id", name) for name in "ab"]
        self.workers = [service(*SERVE, *each).start(ready=False) for each in flags]
        wait_until_shared(self.workers)

    def send(self, seconds, price, names=NAMES):
        lines = [(name.encode(), tick(seconds, price, name)) for name in names]
        if self.topics:
            self.topics.send(lines)
        else:
            self.workers[0].request("/v1/ticks", b"\n".join(line for _, line in lines))

    def kill_and_start(self):
        for worker in self.workers:
            worker.stop(signal.SIGKILL)
        for worker in self.workers:
            worker.start(ready=False)
        wait_until_shared(self.workers) if self.topics else wait_for(worker.is_ready, "the start")

    def until_states(self, expected):
        """Until every worker's routes, and their metrics between them, give each symbol's state."""

        def state(alert):
            return (
                "acknowledged"
                if "acknowledged" in alert
                else "silenced"
                if "silenced_by" in alert
                else "open"
            )

        def agree():
            found = [
                {x["symbol"]: state(x) for x in worker.get(path)[key]}
                for worker in self.workers
                for path, key in (
                    ("/v1/alarms", "alarms"),
                    ("/v1/alerts?actionable=true", "alerts"),
                )
            ]
            samples = [x for worker in self.workers for x in worker.samples()]
            series = (x.labels for x in samples if x.name == "tailgauge_actionable_alert")
            exported = {(x["symbol"], x["state"]) for x in series}
            return found == [expected] * len(found) and exported >= expected.items()

        wait_for(agree, f"the states {expected}")


@pytest.fixture(params=["embedded", "kafka"])
def fleet(request, receiver, monkeypatch):
    people = [receiver.apprise("desk", group_wait="100ms", group_max="100ms")]
    people.append(receiver.apprise("quant", models="normal", group_wait="100ms", group_max="100ms"))
    monkeypatch.setenv("TAILGAUGE_SUBSCRIBERS", json.dumps([*people, receiver.webhook("hook")]))
    monkeypatch.setenv("TAILGAUGE_TOKEN", "the-token")
    monkeypatch.setenv("TAILGAUGE_IDLE", "1d")
    monkeypatch.setenv("TAILGAUGE_STALE_AFTER", "0")
    return Fleet(request)


def test_people_hear_what_needs_them_and_their_answers_hold_everywhere(fleet, receiver, watch):
    first, last = fleet.workers[0], fleet.workers[-1]
    assert len({home_partition(name, 8) for name in NAMES}) > 3
    place = fleet.topics.flags if fleet.topics else ("--url", first.url)
    person, program = (watch(*place, *flags).connected() for flags in ((), ("--json",)))
    for minute, price in enumerate(CALM):
        fleet.send(60 * minute, price)

    def said(path):
        return " ".join(post.json["message"] for post in receiver.posts(path))

    def command(*words):
        return in_process(*words, "--url", last.url)

    quiet = ("--symbol", "S*", "--symbol", "!S0", "--symbol", "!S1")
    key = command("silence", *quiet, "--for", "2h", "--note", "Vendor <b>test</b>").split()[1][:-1]
    fleet.send(360, 90)
    states = dict.fromkeys(NAMES, "silenced") | {"S0": "open", "S1": "open"}
    fleet.until_states(states)
    wait_for(lambda: len(receiver.alerts("/hook")) == 8 * 2 * 4, "every model and level")
    assert sum("silenced_by" in alert for alert in receiver.alerts("/hook")) == 6 * 2 * 4
    assert len(program.lines(64)) == 64
    assert sorted(line.split()[4] for line in person.lines(2)) == ["S0", "S1"]
    for path, model, other in (("/desk", "main", "normal"), ("/quant", "normal", "main")):
        wait_for(lambda path=path: "S0" in said(path) and "S1" in said(path), "the people")
        assert (f"99% VaR of {model}" in said(path), other in said(path)) == (True, False)
        assert "S2" not in said(path)

    assert "Acknowledged: S0 is at 90" in command("acknowledge", "S0", "--note", "Hedged")
    assert "Acknowledged: Hedged" in command("alarms")
    fleet.kill_and_start()
    fleet.until_states(states | {"S0": "acknowledged"})
    assert [x["note"] for x in first.get("/v1/silences")["silences"]] == ["Vendor <b>test</b>"]

    fleet.send(370, 85, ["S0"])
    fleet.send(370, 99, ["S1"])
    wait_for(lambda: "worse since it was acknowledged. It is now at 85" in said("/desk"), "S0")
    wait_for(
        lambda: "It is now at 99, a log return of" in command("alarms"), "the latest price of S1"
    )
    command("silence", "--end", key)
    fleet.until_states(dict.fromkeys(NAMES, "open"))
    wait_for(lambda: all(name in said("/desk") for name in NAMES), "those that were silenced")
    assert [(x["action"], x["role"], x.get("note")) for x in first.get("/v1/audit")["audit"]] == [
        ("silence", "admin", "Vendor <b>test</b>"),
        ("acknowledgement", "admin", "Hedged"),
        ("end_of_silence", "admin", None),
    ]

    command("silence", "--kind", "drift", "--for", "1s", "--note", "A moment")
    wait_for(lambda: "Nothing is silenced" in command("silence"), "it to end with no tick")


def test_a_breach_between_two_scrapes_is_exported_and_a_slip_changes_nothing(service):
    monitor = service(*SERVE).start()
    prices = [*CALM, 90, 90, 90]
    monitor.request("/v1/ticks", b"\n".join(tick(60 * t, x) for t, x in enumerate(prices)))
    samples = monitor.samples()
    assert monitor.get("/v1/alarms") == {"alarms": []}
    assert select(samples, "actionable_alert", status="confirmed", state="open") == [1]
    assert sum(select(samples, "actionable_alerts")) == 0
    primaries = [x.labels for x in samples if x.name == "tailgauge_model_primary" and x.value]
    assert [x["model"] + x["level"] for x in primaries] == ["main0.99", "portfolio-auto0.99"]
    for value, count in (("true", 2), ("false", 14), ("any", 16)):
        assert (
            len(monitor.get(f"/v1/alerts/history?kind=breach&actionable={value}")["alerts"])
            == count
        )
    assert monitor.request("/v1/alerts?actionable=yes")[0] == 400

    good = {"symbols": "A", "for": "1h", "note": "Why"}
    for change, says in (
        ({"symbols": []}, "no filter"),
        ({"symbol": "A"}, "unknown field `symbol`"),
        ({"note": " "}, "needs a note"),
        ({"note": "\x1b[2J"}, "cannot be printed"),
        ({"note": "x" * 501}, "length <= 500"),
        ({"for": "soon"}, "soon"),
        ({"for": "1y"}, "from 1s to 90d"),
        ({"kinds": "drfit"}, "Did you mean 'drift'"),
        ({"models": ["garch"]}, "No model matches"),
        ({"levels": 80}, "not among the levels"),
        ({"symbols": "A" * 201}, "length <= 200"),
    ):
        status, answer = monitor.request("/v1/silences", json.dumps(good | change))
        assert (status, says in answer["error"]) == (422, True), answer
    assert monitor.request("/v1/silences/none", method="DELETE")[0] == 404
    assert monitor.request("/v1/alerts/acknowledge", b'{"ids": ["a"]}')[0] == 422
    for words, says in (
        (("acknowledge", "A", "--note", "Why"), "No alarm stands for A. `tailgauge alarms`"),
        (("acknowledge", "A"), "--note"),
        (("silence", "--symbol", "A", "--note", "Why"), "--for 2h"),
    ):
        with pytest.raises(TailgaugeError, match=says):
            in_process(*words, "--url", monitor.url)
    assert monitor.get("/v1/audit")["audit"] == monitor.get("/v1/silences")["silences"] == []
