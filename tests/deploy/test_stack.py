"""The Compose file's services, run together with real Prometheus and Alertmanager."""

import json
import math
import re
import time
from contextlib import closing

import pytest

from deploy.grafana.generate import FOLDER
from tests.support.compose import OURS, Stack, fetch
from tests.support.processes import wait_for
from tests.support.ticks import tick
from tests.support.topics import Topics

SYMBOL = 'A"B\\C.+(1)'
RANGE = 30


@pytest.fixture
def stack(apache, scripted, receiver, tmp_path):
    outside = {"kafka:19092": apache.address, "vllm:8000": scripted.url.split("/")[2]}
    with closing(Stack(tmp_path / "stack", outside)) as made:

        def quicker(config):
            config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
            (job,) = config["scrape_configs"]
            (found,) = job.pop("dns_sd_configs")  # The names resolve only inside Compose.
            gpu = made.addresses[f"{found['names'][0]}:{found['port']}"]
            job["static_configs"].append({"targets": [gpu]})

        def to_the_receiver(config):
            for route in (config["route"], *config["route"]["routes"]):
                route.update(group_wait="0s", group_interval="1s")
            for each in config["receivers"]:
                each["webhook_configs"] = [{"url": f"http://{receiver.address}/{each['name']}"}]

        made.rewrite("prometheus", "prometheus/prometheus.yml", quicker)
        made.rewrite("alertmanager", "alertmanager/alertmanager.yml", to_the_receiver)
        yield made


def test_an_alarm_reaches_the_pager_and_every_panel_has_data(stack, apache, receiver):
    token = stack.folder / "http-token" / "token"
    assert stack.start("secrets").wait() == 0
    made = token.read_text()
    assert (stack.start("secrets").wait(), token.read_text(), len(made)) == (0, made, 48)
    running = [*(name for name in OURS if name != "secrets"), "alertmanager", "prometheus"]

    def is_healthy(name):
        return stack.is_healthy(name) or time.sleep(1)

    for name in running:
        stack.start(name, TAILGAUGE_SUBSCRIBERS=json.dumps([receiver.webhook("hook")]))

    for name in running:
        wait_for(lambda name=name: is_healthy(name), f"{name} to be healthy")

    # Calm for the warm-up and a while after it, and then a fall of 5% in each bar.
    prices = [100 + math.sin(bar**2) for bar in range(320)] + [95 * 0.95**bar for bar in range(9)]
    topics = Topics(apache.address, "tailgauge")
    topics.send(
        [(SYMBOL.encode(), b"\n".join(tick(5 * t, p, SYMBOL) for t, p in enumerate(prices)))]
    )

    def paged():
        alerts = [alert for post in receiver.posts("/pager") for alert in post.json["alerts"]]
        symbol_alerts = [a for a in alerts if a["labels"].get("symbol") == SYMBOL]
        found = {(a["labels"]["alertname"], a["labels"]["model"]): a for a in symbol_alerts}
        return {("TailgaugeDrift", "ewma"), ("TailgaugeLimit", "ewma")} <= set(found) and found

    page = wait_for(paged, "the pages")["TailgaugeLimit", "ewma"]
    assert re.fullmatch(
        re.escape(SYMBOL)
        + r": the VaR of ewma at level 0.99 went above its limit, and is [\d.]+%.",
        page["annotations"]["summary"],
    )
    wait_for(lambda: SYMBOL in [a["symbol"] for a in receiver.alerts("/hook")], "the subscriber")

    prometheus, deadline = stack.address("prometheus"), time.monotonic() + 90
    while empty := [query for path in FOLDER.iterdir() for query in without_data(prometheus, path)]:
        assert time.monotonic() < deadline, empty
        time.sleep(1)

    def values(query, label):
        result = fetch(prometheus, "/api/v1/query", query=query)["data"]["result"]
        return {series["metric"][label] for series in result}

    assert len(values('up{job="tailgauge"} == 1', "instance")) == 3
    assert values("tailgauge_model_up", "model") == {"timesfm", "llm"}
    symbols = {SYMBOL, "DEMO-SP500", "DEMO-NASDAQ", "DEMO-WTI"}
    listed = fetch(stack.address("worker-2"), "/v1/risk", token=made, scope="group")
    assert ({row["symbol"] for row in listed["risk"]}, listed["missing"]) == (
        {*symbols, "DEMO-BOOK"},
        [],
    )
    wait_for(lambda: values("tailgauge_var_ratio{model='garch'}", "symbol") == symbols, "the feed")


def without_data(prometheus, path):
    """Each query of a dashboard that gives no number, with every variable at its default, and
    again with the awkward symbol chosen."""
    dashboard, defaults, several = json.loads(path.read_text()), {}, set()
    for variable in dashboard["templating"]["list"]:
        match, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        found = fetch(prometheus, f"/api/v1/label/{label}/values", **{"match[]": match})["data"]
        if not found:
            yield variable["query"]
            return
        first = max(found) if variable["sort"] == 2 else min(found)
        defaults[variable["name"]] = variable.get("allValue") or quoted(first)
        several |= {variable["name"]} if variable["multi"] else set()
    chosen = {"symbol": quoted(re.escape(SYMBOL) if "symbol" in several else SYMBOL)}
    times = {"__rate_interval": "10s", "__range": f"{RANGE}s"}
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    for target, given in ((t, defaults | times | more) for t in targets for more in ({}, chosen)):
        query = re.sub(r"\$(\w+)", lambda name, given=given: given[name[1]], target["expr"])
        span = {"start": time.time() - RANGE, "end": time.time(), "step": 1}
        asked = ("/api/v1/query", {}) if target["instant"] else ("/api/v1/query_range", span)
        result = fetch(prometheus, asked[0], query=query, **asked[1])["data"]["result"]
        points = [point for s in result for point in s.get("values") or [s["value"]]]
        if not any(math.isfinite(float(value)) for _, value in points):
            yield query


def quoted(text):
    """As Grafana writes a variable's value inside a PromQL string."""
    return json.dumps(text)[1:-1]
