"""Real processes on 127.0.0.1: the command, a monitor, and a Kafka-protocol broker."""

import http.client
import io
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tailgauge.cli import app
from tests.support.pacer import Pacer
from tests.support.zygote import can_fork, fork

COMMAND = (sys.executable, "-m", "tailgauge")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what, seconds=150):
    """The limit only ends a hang; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


def spawn(command, stdout, stderr, cwd=None, env=None, turn=0, fresh=False):
    """A process that writes to two open files. Python's is a fork, unless it must be `fresh`."""
    if fresh or not can_fork(command):
        return subprocess.Popen(command, stdout=stdout, stderr=stderr, cwd=cwd, env=env)
    return fork(command, stdout, stderr, cwd, os.environ if env is None else env, turn)


def tailgauge(*arguments, cwd=None, env=None, fresh=False):
    command = [*COMMAND, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        process = spawn(command, out, err, cwd, env, fresh=fresh)
        try:
            process.wait(200)
        finally:
            process.kill()
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(command, process.returncode, out.read(), err.read())


def succeed(*arguments, **options):
    result = tailgauge(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def assert_one_line(result, *words):
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr


class Service:
    """`tailgauge serve` (or `demo`), which can be stopped and started again as it was."""

    _made = itertools.count()

    def __init__(self, folder, *arguments, command=COMMAND, fresh=False):
        # A restart or a second worker hashes strings differently, as in real use.
        self._turns, self._fresh = itertools.count(next(self._made)), fresh
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.folder, self._log = folder / f"cwd-{self.port}", folder / f"log-{self.port}"
        self.folder.mkdir()
        self._command = [*command, *map(str, arguments), "--port", str(self.port)]
        self.process = None
        token = os.environ.get("TAILGAUGE_TOKEN")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def start(self, *extra, ready=True):
        with self._log.open("ab") as log:
            command = [*self._command, *map(str, extra)]
            self.process = spawn(
                command, log, log, self.folder, turn=next(self._turns), fresh=self._fresh
            )
        if ready:
            wait_for(self.is_ready, "the monitor to be ready")
        return self

    def is_ready(self):
        assert self.process.poll() is None, self.log
        try:
            return self.request("/readyz")[0] == 200
        except ConnectionError:
            return False

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(60)

    @property
    def log(self):
        return self._log.read_text()

    def request(self, path, body=None, headers=None, method=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request(
                method or ("GET" if body is None else "POST"), path, body, headers or self.headers
            )
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        return response.status, text if path in ("/", "/metrics") else json.loads(text)

    def get(self, path):
        status, content = self.request(path)
        assert status == 200, content
        return content

    def history(self, name):
        outputs, after = [], 0
        while (page := self.get(f"/v1/{name}/history?after={after}"))[name]:
            outputs += page[name]
            after = page["after"]
        return outputs

    def samples(self):
        assert self.process.poll() is None, self.log
        families = re.split(r"(?m)^(?=# HELP )", self.get("/metrics"))
        return [sample for family in families for sample in _parsed(family)]

    def total(self, name, **labels):
        return sum(select(self.samples(), name, **labels))


@lru_cache(maxsize=512)
def _parsed(text):
    """Parsing is slow, and few families change between two polls."""
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def select(samples, name, **labels):
    name = f"tailgauge_{name}"
    return [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]


def broker_binary():
    spec = find_spec("noida_db")
    return spec and next(Path(spec.origin).parent.glob("noida-db*"), None)


class Broker:
    def __init__(self, folder):
        port = free_port()
        options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", str(port)]
        self._process = subprocess.Popen(
            [broker_binary(), "start", *options, "--data-dir", folder],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

        def is_up():
            assert self._process.poll() is None, "the broker has exited"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_for(is_up, "the broker")
        self._pacer = Pacer(port)
        self.address = self._pacer.address

    def stop(self):
        self._pacer.close()
        self._process.kill()
        self._process.wait()


def in_process(*arguments):
    """The command without a new process, where one would spend its time importing JAX."""
    with redirect_stdout(io.StringIO()) as shown:
        app(list(map(str, arguments)), prog_name="tailgauge", standalone_mode=False)
    return shown.getvalue()
