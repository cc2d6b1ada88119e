"""Run the services of docker-compose.yml as processes on 127.0.0.1, since there is no engine.

Commands, variables, mounts and health checks are the file's own. Only paths and addresses change.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import pytest
import yaml

from tests.support.processes import COMMAND, free_port

ROOT = Path(__file__).parent.parent.parent
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
OURS = [name for name, service in SERVICES.items() if "build" in service]
DURATION = re.compile(r"(?<![\w.])(\d+)([smh])\b")
PROMETHEUS_DEFAULTS = ("--rules.alert.resend-delay=1m", "--query.lookback-delta=5m")


def seconds(duration):
    number, unit = DURATION.fullmatch(duration).groups()
    return int(number) * {"s": 1, "m": 60, "h": 3600}[unit]


def shortened(text, factor):
    return DURATION.sub(lambda found: f"{round(1000 * seconds(found[0]) / factor)}ms", text)


def tool(name):
    """From the PATH, or from where .ci/run unpacks Debian's packages."""
    path = os.pathsep.join([str(ROOT / ".tools" / "usr" / "bin"), os.environ["PATH"]])
    found = shutil.which(name, path=path) or shutil.which(f"prometheus-{name}", path=path)
    return found or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"there is no {name}")


def fetch(address, path, token=None, **parameters):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = Request(f"http://{address}{path}?{urlencode(parameters)}", headers=headers)
    with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
        return json.load(response)


class Stack:
    def __init__(self, folder, outside):
        """`outside` are the addresses of the services that something else stands in for."""
        self.folder, self.processes, self._flags = folder, {}, {}
        shutil.copytree(ROOT / "deploy", folder / "deploy")
        self.addresses = dict(outside)
        for name, service in SERVICES.items():
            for published in service.get("ports", ()):
                inner = f"{name}:{published.rpartition(':')[2]}"
                self.addresses.setdefault(inner, f"127.0.0.1:{free_port()}")

    def address(self, name):
        return next(
            outer for inner, outer in self.addresses.items() if inner.startswith(f"{name}:")
        )

    def local(self, name, text):
        """`text` with the paths and addresses that a service would see."""
        places = {"/app": self.folder / "deploy"}
        service = SERVICES[name]
        for mount in [
            *service.get("volumes", ()),
            *(f"{name}:{x}" for x in service.get("tmpfs", ())),
        ]:
            source, target = mount.split(":")[:2]
            places[target] = self.folder / source
            if not source.startswith("."):
                places[target].mkdir(exist_ok=True)
        known = {**self.addresses, **{key: str(value) for key, value in places.items()}}
        for published in service.get("ports", ()):
            known[f"127.0.0.1:{published.rpartition(':')[2]}"] = self.address(name)
        choices = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        return re.sub(rf"(?<![\w-])({choices})(?![\w-])", lambda match: known[match[0]], text)

    def rewrite(self, name, path, change):
        file = self.folder / "deploy" / path
        content = yaml.safe_load(self.local(name, file.read_text()))
        change(content)
        file.write_text(yaml.safe_dump(content))

    def quicken(self, factor):
        """Divide every duration of Prometheus and Alertmanager by one factor.

        Shortening only some would hide alerts that end before their group is next sent.
        """
        for name in ("prometheus", "alertmanager"):
            for file in (self.folder / "deploy" / name).iterdir():
                file.write_text(shortened(file.read_text(), factor))
        self._flags["prometheus"] = [shortened(flag, factor) for flag in PROMETHEUS_DEFAULTS]

    def start(self, name, **variables):
        service = SERVICES[name]
        command = self._command(name, [*service["command"], *self._flags.get(name, ())])
        variables |= {k: self.local(name, v) for k, v in service.get("environment", {}).items()}
        if name not in OURS:
            command = [tool(name), *command, f"--web.listen-address={self.address(name)}"]
        elif "ports" in service:
            host, port = self.address(name).split(":")
            variables |= {"TAILGAUGE_HOST": host, "TAILGAUGE_PORT": port}
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                command, env=os.environ | variables, stdout=log, stderr=log, cwd=self.folder
            )
        return self.processes[name]

    def is_healthy(self, name):
        assert self.processes[name].poll() is None, self.log(name)
        check = self._command(name, SERVICES[name]["healthcheck"]["test"][1:])
        if check[0] == "wget":  # The images have it, and this machine may not.
            opener = "import urllib.request as r; r.build_opener(r.ProxyHandler({}))"
            check = [sys.executable, "-c", f"{opener}.open({check[-1]!r})"]
        return subprocess.run(check, capture_output=True).returncode == 0

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def close(self):
        for name, process in self.processes.items():
            process.kill()
            process.wait()
            print(name, self.log(name)[-3000:])

    def _command(self, name, words):
        program = {"tailgauge": COMMAND, "python": [sys.executable]}.get(words[0])
        words = [self.local(name, word) for word in words]
        return [*program, *words[1:]] if program else words
