"""Hold the brokers' addresses and the topics' names, and explain Kafka's errors to the user."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from kafka import errors

from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.security import Security

CONNECT_TIMEOUT_MS = 5000
LONGEST_BACKOFF_MS = 500
"""kafka-python picks an address at random, and waits out its backoff even if the others are up."""

_GRANT = "Grant this user the ACLs that docs/kafka.md lists."
_REPLICAS = "fewer replicas are in sync than min.insync.replicas", "Bring its brokers back."
_TOO_LARGE = "the message is too large", "Raise the topic's max.message.bytes."
_NO_LEADER = "a partition has no leader", "Bring its brokers back."
_REFUSALS = {
    errors.UnknownTopicOrPartitionError.errno: (
        "the topic does not exist",
        "If it was deleted, start the worker again to create it.",
    ),
    errors.LeaderNotAvailableError.errno: _NO_LEADER,
    errors.NotLeaderForPartitionError.errno: _NO_LEADER,
    errors.MessageSizeTooLargeError.errno: _TOO_LARGE,
    errors.RecordListTooLargeError.errno: (_TOO_LARGE[0], "Raise the topic's segment.bytes."),
    errors.NotEnoughReplicasError.errno: _REPLICAS,
    errors.NotEnoughReplicasAfterAppendError.errno: _REPLICAS,
    errors.InvalidSessionTimeoutError.errno: (
        "kafka_session_timeout is outside what the broker allows",
        "By default that is 6s to 30m.",
    ),
    errors.TopicAuthorizationFailedError.errno: ("not authorized for the topic", _GRANT),
    errors.GroupAuthorizationFailedError.errno: ("not authorized for the group", _GRANT),
    errors.TransactionalIdAuthorizationFailedError.errno: (
        "not authorized for the transactional id",
        _GRANT,
    ),
    errors.ClusterAuthorizationFailedError.errno: ("not authorized", _GRANT),
    errors.InvalidTimestampError.errno: (
        "the timestamp is out of range",
        "Correct this machine's clock, or the topic's message.timestamp settings.",
    ),
}
"""This maps an error code to a cause and a remedy. aiokafka and kafka-python share the codes."""


@dataclass(frozen=True)
class Cluster:
    """`servers` is HOST:PORT, or several with commas. `prefix` also names the consumer group."""

    servers: str
    prefix: str
    partitions: int
    """This applies if the tick topic has to be created. An existing topic keeps its count."""
    security: Security = field(default_factory=Security)

    def __post_init__(self) -> None:
        for server in self.bootstrap:
            match = re.fullmatch(r"([\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", server, re.ASCII)
            if not match or not 0 < int(match[2]) < 2**16:
                raise TailgaugeError(
                    f"--kafka takes HOST:PORT, such as 127.0.0.1:9092, not {server!r}."
                )
        if not re.fullmatch(r"[\w.-]{1,200}", self.prefix, re.ASCII):
            raise TailgaugeError(
                f"--topic-prefix takes letters, digits, '.', '_' and '-', not {self.prefix!r}."
            )

    @property
    def bootstrap(self) -> list[str]:
        return [server.strip() for server in self.servers.split(",")]

    def client(self) -> dict[str, Any]:
        """Return the options for every kafka-python client."""
        reach = {"bootstrap_servers": self.bootstrap, "bootstrap_timeout_ms": CONNECT_TIMEOUT_MS}
        return reach | {"reconnect_backoff_max_ms": LONGEST_BACKOFF_MS} | self.security.options()

    def async_client(self) -> dict[str, Any]:
        """Return the options for every aiokafka client."""
        reach = {"bootstrap_servers": self.bootstrap, "client_id": "tailgauge"}
        return reach | self.security.options(is_async=True)

    def async_consumer(self) -> dict[str, Any]:
        """Return the options for every aiokafka consumer. They hide aborted transactions."""
        reading = {"enable_auto_commit": False, "isolation_level": "read_committed"}
        return self.async_client() | reading

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    @contextmanager
    def explained(self, action: str | None = None) -> Iterator[None]:
        """Turn an error of kafka-python's into one line."""
        try:
            yield
        except (errors.KafkaError, OSError) as error:
            raise self.trouble(error, action) from None

    def trouble(self, error: BaseException, action: str | None = None) -> TailgaugeError:
        """Build the user's error. `action` is what was tried, such as "write to tailgauge.risk"."""
        code = None if isinstance(error, OSError) else getattr(error, "errno", None)
        said = " ".join(str(error).split())[:200] or type(error).__name__
        if code in _REFUSALS:
            return self.refusal(action or f"serve {self.prefix} ({said})", *_REFUSALS[code])
        if code and action and not getattr(error, "retriable", False):
            return self.refusal(action, said, "The broker's log may say more.")
        return TailgaugeError(
            f"Cannot use the Kafka broker at {self.servers}{f' to {action}' if action else ''} "
            f"({said}). Check that it is running, that --kafka is its address, and that the kafka_ "
            "settings of TLS and SASL suit it."
        )

    def refusal(self, action: str, cause: str, remedy: str) -> TailgaugeError:
        return TailgaugeError(f"Kafka refused to {action}: {cause.rstrip('.')}. {remedy}")
