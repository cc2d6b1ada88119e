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
FACTOR = 10
PARENT = "DEMO"


@pytest.fixture
def stack(apache, scripted, receiver, tmp_path):
    outside = {"kafka:19092": apache.address, "vllm:8000": scripted.url.split("/")[2]}
    with closing(Stack(tmp_path / "stack", outside)) as made:

        def find_every_worker(config):
            (job,) = config["scrape_configs"]
            (found,) = job.pop("dns_sd_configs")  # The names resolve only inside Compose.
            gpu = made.addresses[f"{found['names'][0]}:{found['port']}"]
            job["static_configs"].append({"targets": [gpu]})

        def to_the_receiver(config):
            for each in config["receivers"]:
                each["webhook_configs"] = [{"url": f"http://{receiver.address}/{each['name']}"}]

        made.rewrite("prometheus", "prometheus/prometheus.yml", find_every_worker)
        made.rewrite("alertmanager", "alertmanager/alertmanager.yml", to_the_receiver)
        made.quicken(FACTOR)
        positions = made.folder / "deploy" / "positions.csv"
        header, *rows = positions.read_text().splitlines()
        positions.write_text("\n".join([f"{header},parent", *(f"{x},{PARENT}" for x in rows)]))
        yield made


def test_an_alarm_reaches_the_pager_and_every_panel_has_data(stack, apache, receiver):
    token = stack.folder / "http-token" / "token"
    assert stack.start("secrets").wait() == 0
    made = token.read_text()
    assert (stack.start("secrets").wait(), token.read_text(), len(made)) == (0, made, 48)

    def start(*names):
        for name in names:
            stack.start(name, TAILGAUGE_SUBSCRIBERS=json.dumps([receiver.webhook("hook")]))
        for name in names:
            wait_for(lambda name=name: stack.is_healthy(name) or time.sleep(1), f"{name}'s health")

    start(*(name for name in OURS if name != "secrets"), "alertmanager")

    # Calm for the warm-up and a while after it. The primary model adapts to a run of falls, so
    # lone ones make it drift, and then a run takes its VaR above the limit.
    prices = [100 + math.sin(bar**2) for bar in range(320)]
    for change in [-0.05, *[-0.001, 0.001] * 4] * 4 + [-0.08] * 5:
        prices.append(prices[-1] * (1 + change))
    topics = Topics(apache.address, "tailgauge")
    topics.send(
        [(SYMBOL.encode(), b"\n".join(tick(5 * t, p, SYMBOL) for t, p in enumerate(prices)))]
    )

    def is_told(kind):
        told = {(a["symbol"], a["model"], a["kind"]) for a in receiver.alerts("/hook")}
        return (SYMBOL, "auto", kind) in told

    wait_for(lambda: is_told("drift") and is_told("limit"), "the subscriber")
    start("prometheus")  # Only now, so that the first message of each group has these alarms.

    def paged():
        alerts = [alert for post in receiver.posts("/pager") for alert in post.json["alerts"]]
        symbol_alerts = [a for a in alerts if a["labels"].get("symbol") == SYMBOL]
        found = {(a["labels"]["alertname"], a["labels"].get("model")): a for a in symbol_alerts}
        return {("TailgaugeDrift", "auto"), ("TailgaugeLimit", "auto")} <= set(found) and found

    pages = wait_for(paged, "the pages")
    assert {model for _, model in pages} <= {"auto", None}
    assert re.fullmatch(
        re.escape(SYMBOL)
        + r": the VaR of auto at level 0.99 went above its limit, and is [\d.]+%.",
        pages["TailgaugeLimit", "auto"]["annotations"]["summary"],
    )

    prometheus, deadline = stack.address("prometheus"), time.monotonic() + 90
    while empty := [query for path in FOLDER.iterdir() for query in without_data(prometheus, path)]:
        assert time.monotonic() < deadline, empty
        time.sleep(1)

    def values(query, label):
        result = fetch(prometheus, "/api/v1/query", query=query)["data"]["result"]
        return {series["metric"][label] for series in result}

    wait_for(lambda: len(values('up{job="tailgauge"} == 1', "instance")) == 3, "every scrape")
    assert values("last_over_time(tailgauge_model_up[1m])", "model") == {"timesfm", "llm"}
    assert values("last_over_time(tailgauge_alarm{alarm='drift'}[1m]) == 1", "model") > {"auto"}
    opening = defaults(prometheus, json.loads((FOLDER / "risk-overview.json").read_text()))
    primaries = {"portfolio_model": "portfolio-auto", "model": "auto", "level": "0.99"}
    assert opening == primaries | {"symbol": ".*"}
    symbols = {SYMBOL, "DEMO-SP500", "DEMO-NASDAQ", "DEMO-WTI"}
    listed = fetch(stack.address("worker-2"), "/v1/risk", token=made, scope="group")
    assert ({row["symbol"] for row in listed["risk"]}, listed["missing"]) == (
        {*symbols, "DEMO-BOOK", PARENT},
        [],
    )
    wait_for(lambda: values("tailgauge_var_ratio{model='garch'}", "symbol") == symbols, "the feed")


def defaults(prometheus, dashboard):
    """The value on which Grafana would open each variable, or None if it has no options."""
    found = {}
    for variable in dashboard["templating"]["list"]:
        if ranked := re.fullmatch(r"query_result\((.+)\)", variable["query"]):
            query = ranked[1].replace("$__range", f"{RANGE}s")
            result = fetch(prometheus, "/api/v1/query", query=query)["data"]["result"]
            lines = (",".join(f'{k}="{v}"' for k, v in x["metric"].items()) for x in result)
            options = [re.search(variable["regex"].strip("/"), line)[1] for line in lines]
        else:
            query = re.sub(r"\$(\w+)", lambda name: found[name[1]] or "", variable["query"])
            match, label = re.fullmatch(r"label_values\((.+), (\w+)\)", query).groups()
            path = f"/api/v1/label/{label}/values"
            options = fetch(prometheus, path, **{"match[]": match})["data"]
        options = sorted(options) if variable["sort"] else options
        found[variable["name"]] = (
            variable.get("allValue") or quoted(options[0]) if options else None
        )
    return found


def without_data(prometheus, path):
    """Each query of a dashboard that gives no number, with every variable at its default, and
    again with the awkward symbol chosen."""
    dashboard = json.loads(path.read_text())
    opening = defaults(prometheus, dashboard)
    if lacking := [name for name, value in opening.items() if value is None]:
        yield from lacking
        return
    several = {x["name"] for x in dashboard["templating"]["list"] if x["multi"]}
    chosen = {"symbol": quoted(re.escape(SYMBOL) if "symbol" in several else SYMBOL)}
    times = {"__rate_interval": "15s", "__range": f"{RANGE}s"}
    targets = [target for panel in dashboard["panels"] for target in panel.get("targets", ())]
    for target, given in ((t, opening | times | more) for t in targets for more in ({}, chosen)):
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
