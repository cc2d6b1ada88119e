"""Sign what the workers write to the tick topic, so that its other producers cannot pass for them.

The key is in the state topic, which only the workers may read.
"""

import asyncio
import hashlib
import hmac
import re
import secrets
from collections.abc import Sequence
from contextlib import closing
from typing import Any, get_args

import msgspec
from kafka import KafkaConsumer, TopicPartition

from streams.core.ingest.roles import Role
from streams.core.state.codec import damaged
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.producer import Headers, Producer
from streams.hosts.kafka.state.compacted import compacted_reader

HEADER = "tailgauge-signature"
KEY_PREFIX = b"0/0.0/signing-key/"
"""Each key has a name of its own after this, so that the cleaner never replaces the first."""

_ROLES: dict[bytes, Role] = {role.encode(): role for role in get_args(Role)}
_INTERNAL = re.compile(rb'"(?:closes|call|forecast|report)"\s*:')


class SigningKey(msgspec.Struct, frozen=True):
    """The field names are its stored format."""

    secret: bytes
    signed_from: tuple[int, ...] = ()
    """For each partition, the offset before which an earlier release wrote with no signature."""

    def sign(self, role: Role, body: bytes) -> Headers:
        return [(HEADER, self._signature(role, body))]

    def roles(self, partition: int, records: Sequence[Any]) -> list[Role]:
        """Give the sender of each Kafka record. It is "kafka" unless a signature says otherwise."""
        roles: list[Role] = ["kafka"] * len(records)
        signed_from = self.signed_from[partition] if partition < len(self.signed_from) else 0
        for i, record in enumerate(records):
            if record.offset >= signed_from:
                break
            if _INTERNAL.search(record.value or b""):
                roles[i] = "monitor"
        for i in [i for i, record in enumerate(records) if record.headers]:
            roles[i] = self._signer(records[i]) or roles[i]
        return roles

    def _signer(self, record: Any) -> Role | None:
        given = dict(record.headers).get(HEADER) or b""
        role = _ROLES.get(given.partition(b" ")[0])
        is_true = role and hmac.compare_digest(given, self._signature(role, record.value or b""))
        return role if is_true else None

    def _signature(self, role: Role, body: bytes) -> bytes:
        named = role.encode() + b" "
        digest = hashlib.blake2b(named + body, key=self.secret, digest_size=16)
        return named + digest.hexdigest().encode()


async def find_or_make_key(cluster: Cluster, producer: Producer) -> SigningKey:
    """Of the keys that several workers make at once, all use the first in the log."""
    async with compacted_reader(cluster, producer, "state") as reader:
        while (stored := await reader.first(0, KEY_PREFIX)) is None:
            signed_from = await asyncio.to_thread(_unsigned_ends, cluster, producer)
            made = msgspec.json.encode(SigningKey(secrets.token_bytes(32), signed_from))
            await producer.send("state", {0: [(KEY_PREFIX + secrets.token_hex(8).encode(), made)]})
    try:
        return msgspec.json.decode(stored, type=SigningKey)
    except ValueError:
        raise damaged("the state topic", "its signing key cannot be read") from None


def _unsigned_ends(cluster: Cluster, producer: Producer) -> tuple[int, ...]:
    """State with no key is an earlier release's, and may need that release's unsigned records."""
    state, ticks = (
        [TopicPartition(topic.name, index) for index in range(topic.partitions)]
        for topic in (producer.topics["state"], producer.topics["ticks"])
    )
    with (
        cluster.explained(f"read {cluster.topic('state')} and {cluster.topic('ticks')}"),
        closing(KafkaConsumer(**cluster.client(), allow_auto_create_topics=False)) as consumer,
    ):
        if consumer.beginning_offsets(state) == consumer.end_offsets(state):
            return ()
        return tuple(map(consumer.end_offsets(ticks).__getitem__, ticks))
