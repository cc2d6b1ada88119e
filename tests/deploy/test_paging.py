"""Every alert reaches its receiver, with the shipped durations in their real proportions."""

import itertools
import math
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler

import pytest
import yaml

from streams.hosts.recent_alerts import KEPT_SECONDS
from tests.support.compose import ROOT, Stack, fetch, seconds
from tests.support.processes import wait_for
from tests.support.receivers import Server

FACTOR = 200
SPARE_SECONDS = 300
"""For a receiver that fails at first."""


class Exporter(Server):
    """Stands in for a monitor. Its seconds are those of the shipped settings."""

    def __init__(self):
        self._spells, exporter = {}, self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                now, spells = time.monotonic(), list(exporter._spells.items())
                lines = [f"{line}\n" for line, (start, end) in spells if start <= now < end]
                self.send_response(200)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.end_headers()
                self.wfile.write("".join(lines).encode())

        super().__init__(Handler)

    def show(self, line, lasting=math.inf, after=0):
        start = time.monotonic() + after / FACTOR
        self._spells[line] = start, start + lasting / FACTOR

    def alert(self, alarm, name, lasting=KEPT_SECONDS, after=0, state="open"):
        """`name` is its id: the symbol, and which of its alerts this is."""
        own = {
            "breach": 'severity="warning",status="confirmed"',
            "limit": 'severity="critical",status="firing",measure="var"',
        }
        labels = f'symbol="{name.split("-")[0]}",id="{name}",alarm="{alarm}",state="{state}"'
        shared = 'of="symbol",model="auto",level="0.99"'
        self.show(f"tailgauge_actionable_alert{{{labels},{shared},{own[alarm]}}} 1", lasting, after)


@pytest.fixture
def exporter():
    with closing(Exporter()) as made:
        yield made


@pytest.fixture
def stack(exporter, receiver, tmp_path):
    def scrape_the_exporter(config):
        config["scrape_configs"][0] |= {"static_configs": [{"targets": [exporter.address]}]}
        for key in ("authorization", "dns_sd_configs"):
            del config["scrape_configs"][0][key]

    def to_the_receiver(config):
        # Alertmanager forgets less of what it has sent if it sends no all-clear, as to Slack.
        for each in config["receivers"]:
            url = f"http://{receiver.address}/{each['name']}"
            each["webhook_configs"] = [{"url": url, "send_resolved": False}]

    def is_connected():
        with suppress(OSError):
            found = fetch(made.address("prometheus"), "/api/v1/alertmanagers")["data"]
            return found["activeAlertmanagers"] and query(made, "up == 1")

    with closing(Stack(tmp_path / "stack", {})) as made:
        made.rewrite("prometheus", "prometheus/prometheus.yml", scrape_the_exporter)
        made.rewrite("alertmanager", "alertmanager/alertmanager.yml", to_the_receiver)
        made.quicken(FACTOR)
        made.start("alertmanager")
        made.start("prometheus")
        wait_for(is_connected, "Prometheus to find the exporter and Alertmanager")
        yield made


def query(stack, text):
    return fetch(stack.address("prometheus"), "/api/v1/query", query=text)["data"]["result"]


def test_short_and_repeated_alerts_are_all_sent_and_a_crash_is_few_messages(
    stack, exporter, receiver
):
    def sent(path, label):
        """The value of the label in each alert, with the time at which that began."""
        alerts = [alert for post in receiver.posts(path) for alert in post.json["alerts"]]
        return {(x["labels"][label], x["startsAt"]) for x in alerts if label in x["labels"]}

    def wait_until_sent(path, label, *values):
        def are_sent():
            found = [value for value, _ in sent(path, label)]
            return all(found.count(value) >= values.count(value) for value in values)

        wait_for(are_sent, f"{values} at {path}", seconds=60)

    def fail_until_it_fires(subscriber):
        exporter.show(line := f'tailgauge_subscriber_up{{subscriber="{subscriber}"}} 0')
        firing = f'ALERTS{{subscriber="{subscriber}", alertstate="firing"}}'
        wait_for(lambda: query(stack, firing), "the rule to fire")
        exporter.show(line, lasting=0)
        wait_for(lambda: not query(stack, firing), "the rule to end")

    def groups():
        return str(fetch(stack.address("alertmanager"), "/api/v2/alerts/groups"))

    exporter.alert("breach", "A-1")
    exporter.alert("limit", "A-2", math.inf)
    exporter.alert("limit", "SEEN-1", math.inf, state="acknowledged")
    exporter.alert("breach", "MUTE-1", math.inf, state="silenced")
    exporter.show('tailgauge_subscriber_up{subscriber="gone"} 0')
    wait_until_sent("/desk", "id", "A-1")
    wait_until_sent("/pager", "id", "A-2")

    # Their groups have just been sent, so these have the longest wait.
    crash = [f"S{k}-1" for k in range(59)]
    for k, name in enumerate(crash):
        exporter.alert("breach", name, after=20 * k)
    exporter.alert("limit", "B-1")
    fail_until_it_fires("flaky")
    wait_until_sent("/pager", "id", "B-1")
    wait_until_sent("/pager", "subscriber", "gone", "flaky")
    wait_until_sent("/desk", "id", *crash)

    exporter.alert("breach", "A-3")
    exporter.alert("limit", "B-2")
    wait_for(lambda: "flaky" not in groups(), "Alertmanager to end the alert")
    fail_until_it_fires("flaky")
    wait_until_sent("/pager", "id", "B-2")
    wait_until_sent("/pager", "subscriber", "flaky", "flaky")
    wait_until_sent("/desk", "id", "A-3")

    assert {name for name, _ in sent("/pager", "id")} == {"A-2", "B-1", "B-2"}
    assert {name for name, _ in sent("/desk", "id")} == {"A-1", "A-3", *crash}
    assert len(receiver.posts("/desk")) <= 4


def route_of(labels, route):
    """The settings that apply to an alert. Only matchers of equality are understood."""
    own = {key: value for key, value in route.items() if key != "routes"}
    for child in route.get("routes", ()):
        wanted = dict(matcher.split("=") for matcher in child["matchers"])
        if all(f'"{labels.get(name, "")}"' == value for name, value in wanted.items()):
            return own | route_of(labels, child)
    return own


def test_every_rule_outlasts_its_routes_wait_and_is_news_when_it_comes_again():
    root, groups, tests = (
        yaml.safe_load((ROOT / path).read_text())[key]
        for path, key in (
            ("deploy/alertmanager/alertmanager.yml", "route"),
            ("deploy/prometheus/rules.yml", "groups"),
            ("tests/deploy/rule_tests.yml", "tests"),
        )
    )
    examples = {
        check["alertname"]: check["exp_alerts"][0]["exp_labels"]
        for test in tests
        for check in test["alert_rule_test"]
        if check.get("exp_alerts")
    }
    rules = [rule for group in groups for rule in group["rules"] if "alert" in rule]
    for rule, severity, of in itertools.product(
        rules, ("info", "warning", "critical"), ("symbol", "portfolio")
    ):
        name = rule["alert"]
        labels = examples[name] | {"alertname": name, "severity": severity} | rule.get("labels", {})
        route = route_of(labels | ({"of": of} if "of" in labels else {}), root)
        wait = max(seconds(route["group_wait"]), seconds(route["group_interval"]))
        assert seconds(rule.get("keep_firing_for", "0s")) >= wait + SPARE_SECONDS, name
        # The one exception can come on many symbols at once, and is a state and not an event.
        is_news = "id" in labels or route["group_by"] == ["..."]
        assert is_news or name == "TailgaugeLargeCorrection", name
