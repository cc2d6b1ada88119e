"""Run one Apache Kafka node on 127.0.0.1, in KRaft mode, until Ctrl-C. This is `make kafka`."""

import argparse
import fcntl
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

from deploy.kafka.jars import KafkaUnavailableError, java_command

CLUSTER_ID = "dGFpbGdhdWdlLWxvY2FsLQ"
START_SECONDS, STOP_SECONDS = 180, 30
STARTED = "Kafka Server started"


class Node:
    """Runs a Kafka process, with its settings, data and log in `folder`."""

    def __init__(
        self, folder: Path, settings: Mapping[str, object], *, shielded: bool = False
    ) -> None:
        """A `shielded` node does not get the terminal's Ctrl-C, so it can be stopped last."""
        self._is_shielded = shielded
        self.folder, self.log = folder.resolve(), folder.resolve() / "kafka.log"
        self.settings = {**settings, "log.dirs": self.folder / "data"}
        self.process: subprocess.Popen[bytes] | None = None

    def launch(self, java_options: Sequence[str] = ()) -> "Node":
        """Start the process. Its storage is formatted the first time."""
        properties = self.folder / "server.properties"
        logging = ("showDateTime=true", "log.kafka.server.KafkaRaftServer=info")
        options = (f"-Dorg.slf4j.simpleLogger.{option}" for option in logging)
        server = java_command(*options, *java_options, "kafka.Kafka", properties)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._check_folder_is_free()
        lines = (f"{key}={_escaped(str(value))}\n" for key, value in self.settings.items())
        properties.write_text("".join(lines))
        with self.log.open("w") as log:
            if not (self.folder / "data" / "meta.properties").exists():
                tool = ("kafka.tools.StorageTool", "format", "--cluster-id", CLUSTER_ID)
                command = java_command(*java_options, *tool, "--config", properties)
                if subprocess.run(command, stdout=log, stderr=log).returncode:
                    raise self._failure("could not format its storage")
            group = 0 if self._is_shielded else None
            self.process = subprocess.Popen(server, stdout=log, stderr=log, process_group=group)
        return self

    def wait_until_started(self) -> "Node":
        deadline = time.monotonic() + START_SECONDS
        while STARTED not in self.log.read_text(errors="replace"):
            if self.process is None or self.process.poll() is not None:
                raise self._failure("stopped as it was starting")
            if time.monotonic() > deadline:
                raise self._failure(f"has not started in {START_SECONDS} seconds")
            time.sleep(0.1)
        return self

    def stop(self, number: int = signal.SIGTERM) -> None:
        if self.process:
            stop_process(self.process, number)

    def close(self) -> None:
        self.stop()

    def _check_folder_is_free(self) -> None:
        """Raise if another Kafka uses the folder, before its log and settings are overwritten."""
        with suppress(FileNotFoundError), (self.folder / "data" / ".lock").open("r+") as lock:
            try:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                raise KafkaUnavailableError(
                    f"Another Kafka is using {self.folder}. Stop it, or pass another --data."
                ) from None

    def _failure(self, what: str) -> KafkaUnavailableError:
        lines = self.log.read_text(errors="replace").splitlines()
        causes = [line.strip() for line in lines if "Exception" in line and line[:1] != "\t"]
        cause = f" ({causes[-1][:300]})" if causes else ""
        return KafkaUnavailableError(f"Kafka {what}{cause}. Its log is {self.log}.")


def single_node(port: int) -> dict[str, object]:
    """Return settings for a broker that is its own controller, with one replica of everything."""
    controller = f"127.0.0.1:{free_port()}"
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://{controller}",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{controller}",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 3,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 3,
        "group.initial.rebalance.delay.ms": 0,
        # A topic made by a stray client would lack the partitions and the compaction that we set.
        "auto.create.topics.enable": "false",
        "log.cleaner.dedupe.buffer.size": 2**24,
    }


def free_port(port: int = 0) -> int:
    """Return `port` if nothing listens on it, or any free port if it is 0."""
    try:
        with socket.create_server(("127.0.0.1", port)) as listener:
            return int(listener.getsockname()[1])
    except (OSError, OverflowError) as error:
        cause = "it is in use" if 1024 <= port < 2**16 else error
        raise KafkaUnavailableError(
            f"Cannot listen on port {port} of 127.0.0.1: {cause}. Choose another."
        ) from None


def stop_process(process: subprocess.Popen[bytes], number: int = signal.SIGTERM) -> None:
    process.send_signal(number)
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def end_on_signals() -> None:
    """Treat the first stop signal as Ctrl-C and ignore the rest, so no process is left behind."""
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)


def _escaped(text: str) -> str:
    """Escape a value for a Java properties file, which is Latin-1 with backslash escapes."""
    units = text.encode("utf-16-be")
    codes = (int.from_bytes(units[i : i + 2]) for i in range(0, len(units), 2))
    return "".join(chr(c) if 32 <= c < 127 and c != ord("\\") else f"\\u{c:04x}" for c in codes)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make kafka ARGS=", description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="default: 9092")
    parser.add_argument("--data", type=Path, default=Path("kafka-data"), help="default: kafka-data")
    given = parser.parse_args()
    end_on_signals()
    try:
        port = free_port(given.port)
        with closing(Node(given.data, single_node(port))) as node:
            process = node.launch().wait_until_started().process
            assert process is not None
            print(f"Apache Kafka is at 127.0.0.1:{port}, with its data in {given.data}.")
            print("Ctrl-C stops it.", flush=True)
            sys.exit(f"Kafka has stopped, with status {process.wait()}. Its log is {node.log}.")
    except KafkaUnavailableError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(f"Cannot use {error.filename}: {error.strerror}. Pass another --data.")
    except KeyboardInterrupt:
        print("\nKafka has stopped.")


if __name__ == "__main__":
    main()
