"""`make kafka` and `make demo-kafka`, as a user runs and stops them."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from urllib.error import URLError

import pytest

from deploy.kafka import jars
from tests.support.brokers import require_kafka
from tests.support.compose import ROOT, fetch
from tests.support.processes import free_port, wait_for
from tests.support.topics import Topics


@contextmanager
def make(folder, target, arguments):
    """In a process group of its own, which gets Ctrl-C as a terminal's would."""
    require_kafka()
    log, command = folder / "make.log", ["make", target, f"ARGS={arguments}"]
    with log.open("w") as out:
        process = subprocess.Popen(command, cwd=ROOT, stdout=out, stderr=out, process_group=0)

    def said():
        assert process.poll() is None, log.read_text()
        return "Ctrl-C" in log.read_text() and log.read_text()

    try:
        yield wait_for(said, f"make {target}", 250)
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.wait(100)


def is_listening(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def test_make_kafka_keeps_its_data_from_one_run_to_the_next(tmp_path):
    port = free_port()
    topics, arguments = Topics(f"127.0.0.1:{port}"), f"--port {port} --data '{tmp_path}/my däta'"
    with make(tmp_path, "kafka", arguments) as said:
        assert f"Apache Kafka is at {topics.address}" in said
        topics.create("ticks")
        topics.send([(b"A", b"1")])
        for again, says in ((arguments, "it is in use"), (f"{arguments} --port 0", "Another")):
            command = ["make", "kafka", f"ARGS={again}"]
            second = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
            assert says in second.stderr
    assert not is_listening(topics.address)
    with make(tmp_path, "kafka", arguments):
        assert topics.read("ticks") == [1]


def test_make_demo_kafka_shows_every_symbol_and_ends_all_on_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILGAUGE_TOKEN", "not for the demo")
    with make(tmp_path, "demo-kafka", f"--port {free_port()}") as said:
        page, other, broker = re.findall(r"127\.0\.0\.1:\d+", said)

        def forecast():
            with suppress(URLError):
                rows = fetch(page, "/v1/risk", scope="group")["risk"]
                return {row["symbol"] for row in rows if row["var"]}

        names = {f"DEMO-{name}" for name in ("SP500", "NASDAQ", "WTI", "BOOK")}
        wait_for(lambda: forecast() == names, "the forecasts")
    assert list(map(is_listening, (page, other, broker))) == [False] * 3
    assert "The demo has ended." in (tmp_path / "make.log").read_text()


@pytest.mark.parametrize(
    ("programs", "says"),
    [
        (
            {},
            "needs Java 17 or later, and there is none. On Debian or Ubuntu: sudo apt-get install",
        ),
        ({"java": "echo 'java version \"1.8.0_1\"' >&2"}, "java is Java 8. Install a later one"),
        ({"java": "echo 'openjdk version \"21\"' >&2"}, "there is no mvn. On Debian or Ubuntu"),
        (
            {"java": "echo 'openjdk version \"21\"' >&2", "mvn": "echo [ERROR] No route; exit 1"},
            "could not fetch Kafka's jars (No route)",
        ),
    ],
    ids=["no Java", "an old Java", "no Maven", "no network"],
)
def test_what_is_lacking_is_named_in_one_line(tmp_path, programs, says):
    for name, script in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    code = (
        f"import pathlib, {jars.__name__} as jars, deploy.kafka.node as node;"
        f"jars.TOOLS = pathlib.Path({str(tmp_path)!r}); node.main()"
    )
    command = [sys.executable, "-c", code, "--port", str(free_port()), "--data", tmp_path / "data"]
    done = subprocess.run(
        command, cwd=ROOT, env={"PATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert (done.returncode, says in done.stderr.splitlines()[-1]) == (1, True), done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(programs)
