"""Run Apache Kafka, two workers and the demo feed, until Ctrl-C. This is `make demo-kafka`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from deploy.kafka.jars import KafkaUnavailableError
from deploy.kafka.node import Node, end_on_signals, free_port, single_node, stop_process

DEPLOY = Path(__file__).parents[1]


class Demo:
    """Runs the Compose stack's settings and portfolio. Processes are stopped in reverse order."""

    def __init__(self, folder: Path, running: ExitStack) -> None:
        self._folder, self._running = folder, running
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self.broker = f"127.0.0.1:{free_port()}"

    def start_kafka(self) -> None:
        settings = single_node(int(self.broker.rpartition(":")[2]))
        node = Node(self._folder / "kafka", settings, shielded=True)
        self._running.enter_context(closing(node)).launch().wait_until_started()

    def start(self, name: str, *words: str | Path) -> None:
        """Start a tailgauge command.

        The user's own settings are left out, since they might name a real topic or subscriber.
        """
        shared = ("--kafka", self.broker, "--config", DEPLOY / "tailgauge.toml")
        variables = {k: v for k, v in os.environ.items() if not k.startswith("TAILGAUGE_")}
        with (self._folder / f"{name}.log").open("wb") as log:
            command = [sys.executable, "-m", "tailgauge", *map(str, (*words, *shared))]
            process = subprocess.Popen(
                command, stdout=log, stderr=log, env=variables, process_group=0
            )
        self._processes[name] = process
        self._running.callback(stop_process, process)

    def pause(self) -> None:
        """Sleep briefly, and end the demo if one of its processes has exited."""
        time.sleep(0.25)
        for name, process in self._processes.items():
            if process.poll() is not None:
                said = (self._folder / f"{name}.log").read_text(errors="replace").splitlines()
                sys.exit(f"The {name} has stopped. {said[-1] if said else ''}")


def is_ready(port: int) -> bool:
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/readyz", timeout=5):
            return True
    except OSError:
        return False


def run(demo: Demo, ports: list[int]) -> None:
    print("Starting Apache Kafka.", flush=True)
    demo.start_kafka()
    print("Starting two workers. The first run compiles the models, which takes a minute or two.")
    for name, port in zip(("first worker", "second worker"), ports, strict=True):
        demo.start(name, "serve", "--port", str(port), "--positions", DEPLOY / "positions.csv")
    while not all(map(is_ready, ports)):
        demo.pause()
    demo.start("feed", "demo-feed")
    first, second = (f"http://127.0.0.1:{port}" for port in ports)
    print(f"Open {first} for the live page. The other worker shows the same at {second}.")
    print(f"Kafka is at {demo.broker}. Ctrl-C ends them all, and deletes their data.", flush=True)
    while True:
        demo.pause()


def main() -> None:
    parser = argparse.ArgumentParser(prog="make demo-kafka ARGS=", description=__doc__)
    parser.add_argument("--port", type=int, default=8750, help="the page's. Default: 8750")
    port = parser.parse_args().port
    end_on_signals()
    try:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as running:
            run(Demo(Path(folder), running), [free_port(port), free_port()])
    except KafkaUnavailableError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("The demo has ended.")


if __name__ == "__main__":
    main()
