"""Real processes on 127.0.0.1: the command, and a monitor."""

import http.client
import io
import itertools
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout, suppress
from functools import lru_cache

from prometheus_client.parser import text_string_to_metric_families

from tailgauge.cli import app
from tests.support.zygote import can_fork, fork

COMMAND = (sys.executable, "-m", "tailgauge")


def _own_ports():
    """A range for each of pytest's processes, below those that the system hands out itself."""
    first = 12_000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 10)
    return itertools.cycle(random.SystemRandom().sample(range(first, first + 2000), 2000))


_PORTS = _own_ports()


def free_port():
    """It stays free while a broker takes seconds to start, or is down."""
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", port := next(_PORTS))):
            return port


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
        return response.status, text if path in ("/", "/metrics") or (
            "=csv" in path and response.status == 200
        ) else json.loads(text)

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

    def forecasts(self, query=""):
        """Every page of the history."""
        rows, after = [], ""
        while (page := self.get(f"/v1/history?{query}{after}"))["history"]:
            rows += page["history"]
            after = f"&after={page['after']}"
        return rows

    def samples(self):
        assert self.process.poll() is None, self.log
        families = re.split(r"(?m)^(?=# HELP )", self.get("/metrics"))
        return [sample for family in families for sample in _parsed(family)]

    def partitions(self):
        """Those that it has recovered, or None while it is not ready."""
        if not self.is_ready():
            return None
        counts = [s for s in self.samples() if s.name == "tailgauge_ticks_total"]
        return sorted(int(s.labels["partition"]) for s in counts)

    def total(self, name, **labels):
        return sum(select(self.samples(), name, **labels))


def wait_until_shared(workers, partitions=8):
    """Until all are ready, and have each partition once between them, as evenly as can be."""

    def are_shared():
        if None in (shares := [worker.partitions() for worker in workers]):
            return None
        is_even = max(map(len, shares)) - min(map(len, shares)) <= 1
        return is_even and sorted(itertools.chain(*shares)) == list(range(partitions)) and shares

    return wait_for(are_shared, "the workers to share the partitions")


@lru_cache(maxsize=512)
def _parsed(text):
    """Parsing is slow, and few families change between two polls."""
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def select(samples, name, **labels):
    name = f"tailgauge_{name}"
    return [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]


def in_process(*arguments):
    """The command without a new process, where one would spend its time importing JAX."""
    with redirect_stdout(io.StringIO()) as shown:
        app(list(map(str, arguments)), prog_name="tailgauge", standalone_mode=False)
    return shown.getvalue()
