"""Every Kafka client, through real TLS: the admin, Faust, the alert readers and the publisher."""

import json
from contextlib import closing

import pytest

from streams.errors import TailgaugeError
from streams.kafka import topics
from tailgauge.connections import cluster_of
from tailgauge.settings import Settings
from tests.support.gate import Gate
from tests.support.processes import in_process

LOGIN = ("desk", "a-password")


def settings_for(gate, login):
    sasl = dict(zip(("kafka_username", "kafka_password"), login or (), strict=False))
    own = {"kafka_sasl_mechanism": "PLAIN"} if login else {"kafka_cert_file": str(gate.cert_file)}
    return {"kafka": gate.address, "kafka_ca_file": str(gate.ca_file), **sasl, **own}


@pytest.mark.parametrize("login", [LOGIN, None], ids=["password", "certificate"])
def test_a_tick_becomes_an_alert_through_the_gate(
    own_broker, service, watch, tmp_path, monkeypatch, login
):
    with closing(Gate(own_broker, tmp_path, login)) as gate:
        for key, value in settings_for(gate, login).items():
            monkeypatch.setenv(f"TAILGAUGE_{key.upper()}", value)
        worker = service("serve", "--model", "ewma", "--bar", "1d").start()
        watching, tape = watch("--json", "--from-start"), tmp_path / "oil.csv"
        tape.write_text("date,close\n2020-04-17,18.27\n2020-04-20,-37.63\n")
        in_process("publish", tape)
        (line,) = watching.lines(1)
        assert worker.history("alerts") == [json.loads(line)]
        assert LOGIN[1] not in worker.log


@pytest.mark.parametrize(
    "fault",
    [
        {"kafka_password": "wrong"},
        {"kafka_ca_file": None, "kafka_tls": True},
        {"kafka_ca_file": None},
    ],
    ids=["password", "unknown authority", "no TLS"],
)
def test_a_refusal_is_one_line_that_points_to_the_settings(
    own_broker, tmp_path, monkeypatch, fault
):
    monkeypatch.setattr(topics, "CONNECT_TIMEOUT_MS", 500)
    with closing(Gate(own_broker, tmp_path, LOGIN)) as gate:
        cluster = cluster_of(Settings(**settings_for(gate, LOGIN) | fault))
        with pytest.raises(TailgaugeError, match="TLS and SASL"):
            topics.ensure_topics(cluster, outputs=False)


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"kafka_username": "desk"}, "Set all three"),
        ({"kafka_ca_file": "absent.pem"}, "kafka_ca_file absent.pem"),
        ({"kafka_cert_file": __file__}, "must be PEM"),
        ({"kafka_key_file": "key.pem"}, "without kafka_cert_file"),
        ({"kafka_password_file": "absent"}, "Cannot read kafka_password_file"),
    ],
)
def test_half_a_setting_is_refused_before_any_connection(given, says):
    with pytest.raises(TailgaugeError, match=says):
        cluster_of(Settings(kafka="127.0.0.1:1", **given))
