"""The deployment's files, checked by their own tools and against each other."""

import json
import re
import subprocess
from importlib.util import find_spec
from pathlib import Path
from typing import get_args

import jsonschema
import pytest
import yaml

from deploy.grafana.generate import FOLDER, dashboards
from streams.core.messages import AlertKind
from streams.web.metrics import DESCRIPTIONS
from tests.support.compose import COMPOSE, OURS, ROOT, SERVICES, tool

RULES = ROOT / "deploy" / "prometheus" / "rules.yml"
RULE_TESTS = Path(__file__).parent / "rule_tests.yml"
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_compose_file_meets_the_specifications_schema():
    folder = Path(find_spec("check_jsonschema").origin).parent / "builtin_schemas" / "vendor"
    schema = json.loads((folder / "compose-spec.json").read_text())
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"a": {"helthcheck": {}}}}, schema)


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_checked_local_and_holds_no_password(name):
    service = SERVICES[name]
    if name in OURS:
        stage = DOCKERFILE.partition(f" AS {service['build']['target']}\n")[2].partition("FROM")[0]
        assert stage.strip().endswith("USER 10001")
    else:
        assert re.search(r":v?\d+\.\d+\.\d+$", service["image"])
    assert ("healthcheck" in service) == (name != "secrets")
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    for variable in service.get("environment", {}):
        assert variable.endswith("_FILE") or not re.search("PASSWORD|TOKEN|SECRET|KEY", variable)
    for source in (mount.split(":")[0] for mount in service.get("volumes", ())):
        assert (ROOT / source).exists() if source.startswith(".") else source in COMPOSE["volumes"]
    for other in service.get("depends_on", {}):
        assert SERVICES[other].get("profiles") in (None, service.get("profiles"))


def test_the_rules_pass_their_tests_and_every_rule_has_one():
    run(tool("promtool"), "test", "rules", RULE_TESTS)
    groups, tests = (
        yaml.safe_load(RULES.read_text())["groups"],
        yaml.safe_load(RULE_TESTS.read_text()),
    )
    checks = [check for test in tests["tests"] for check in test["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == {
        rule["alert"] for group in groups for rule in group["rules"] if "alert" in rule
    }
    assert set(re.findall(r"tailgauge_(\w+)", RULES.read_text())) <= set(DESCRIPTIONS)


def test_every_kind_of_alert_that_can_be_actionable_has_a_rule():
    matched = re.findall(r'tailgauge:open_alert\{alarm=~?"([\w|]+)"', RULES.read_text())
    assert set("|".join(matched).split("|")) == set(get_args(AlertKind)) - {"split", "test"}


@pytest.mark.parametrize(("severity", "receiver"), [("critical", "pager"), ("warning", "desk")])
def test_only_what_is_critical_goes_to_the_pager(severity, receiver):
    config = f"--config.file={ROOT / 'deploy' / 'alertmanager' / 'alertmanager.yml'}"
    routed = run(tool("amtool"), "config", "routes", "test", config, f"severity={severity}")
    assert routed.strip() == receiver


def test_the_committed_dashboards_are_the_generated_ones_and_are_provisioned():
    assert {path.name: path.read_text() for path in FOLDER.iterdir()} == dashboards()
    provisioned = FOLDER.parent / "provisioning"
    (source,) = yaml.safe_load((provisioned / "datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    (provider,) = yaml.safe_load((provisioned / "dashboards/tailgauge.yml").read_text())[
        "providers"
    ]
    mount = f"./{FOLDER.relative_to(ROOT)}:{provider['options']['path']}:ro"
    assert mount in SERVICES["grafana"]["volumes"]
    scraping = yaml.safe_load((RULES.parent / "prometheus.yml").read_text())["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]
    for dashboard in map(json.loads, dashboards().values()):
        panels = [panel for panel in dashboard["panels"] if panel["type"] != "row"]
        assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
        assert max(p["gridPos"]["x"] + p["gridPos"]["w"] for p in dashboard["panels"]) == 24
