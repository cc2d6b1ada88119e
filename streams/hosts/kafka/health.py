"""Detect that the brokers have stopped serving a worker. The clients only retry silently."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from aiokafka.errors import KafkaError

from streams.errors import TailgaugeError
from streams.hosts.group import name_partitions
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.producer import Producer
from streams.hosts.kafka.broker.topics import partitions_changed
from streams.hosts.kafka.consumer.member import Member
from streams.hosts.kafka.consumer.progress import Progress
from streams.waiting import patiently

PROBE_SECONDS = 1
SLOW_SECONDS = 15
"""This is longer than Kafka takes by default to replace a leader that has died."""


class BrokerWatch:
    def __init__(
        self,
        cluster: Cluster,
        producer: Producer,
        member: Member,
        progress: Callable[[], Mapping[int, Progress]],
    ) -> None:
        self._cluster, self._producer, self._member = cluster, producer, member
        self._progress = progress

    async def run(self, note: Callable[[str | None], None], patience: int) -> None:
        """Tell `note` what the trouble is, or None, and raise after `patience` seconds of it.

        Time is counted in probes, so that a pause of this process is not held against Kafka.
        """
        troubled = 0.0
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            await self._member.check()
            began = time.monotonic()
            note(trouble := await self._trouble())
            waited = min(time.monotonic() - began, SLOW_SECONDS)
            troubled = troubled + PROBE_SECONDS + waited if trouble else 0.0
            if trouble and troubled > patience:
                raise self._cluster.trouble(TimeoutError(f"for {patience} seconds: {trouble}"))

    async def _trouble(self) -> str | None:
        known, ticks = self._producer.topics["ticks"].partitions, self._cluster.topic("ticks")
        try:
            count = await patiently(self._producer.partitions("ticks", afresh=True), SLOW_SECONDS)
        except (KafkaError, TimeoutError):
            return f"The Kafka broker at {self._cluster.servers} does not answer."
        if count > known:
            raise partitions_changed(self._cluster, count, known)
        for (topic, index), since in self._producer.waiting.items():
            if time.monotonic() - since > SLOW_SECONDS:
                return f"Kafka does not acknowledge a write to partition {index} of {topic}."
        # The worker may have been evicted by now, and would run beside its partitions' new owner.
        if self._member.silence > max(self._member.session, SLOW_SECONDS):
            return f"The coordinator of the consumer group {self._cluster.prefix} does not answer."
        progress = self._progress()
        if silent := [i for i, partition in progress.items() if partition.silence > SLOW_SECONDS]:
            return f"No broker answers for {name_partitions(silent)} of {ticks}."
        # While the core is held up nothing is fetched, and the lag would seem to stand still.
        with suppress(TailgaugeError, TimeoutError):
            ends = await patiently(self._member.log_ends(list(progress)), 2) if progress else {}
            for index, end in ends.items():
                progress[index].observe(end)
        return None
