"""All the workers' alerts, as each worker follows them on two topics."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from streams.core.alarms.triage import Triage
from streams.core.messages import Alert
from streams.delivery.log import PAGE, AlertLog, Entry, Page
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import ALERT_PARTITION
from streams.hosts.kafka.state.compacted import Latest
from streams.hosts.notices import log

PATIENCE_SECONDS = 30
"""Longer than the election of a new leader."""
POLL_SECONDS = 0.02

_decode = msgspec.json.Decoder(Alert).decode


def firing_records(
    alerts: Iterable[Alert], still_open: Iterable[Alert]
) -> Iterator[tuple[str, bytes | None]]:
    """For the compacted topic: what is now open for each alert's alarm, or a tombstone."""
    by_alarm = {alert.alarm_id: alert for alert in still_open}
    for alarm_id in dict.fromkeys(alert.alarm_id for alert in alerts):
        alert = by_alarm.get(alarm_id)
        yield alarm_id, msgspec.json.encode(alert) if alert else None


def read_alert(record: Any) -> Alert | None:
    try:
        return _decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        log.warning(f"Offset {record.offset} of {record.topic} is no alert ({error}): skipped.")
        return None


class TopicAlerts(AlertLog):
    """A position is an offset plus one. `firing` holds every worker's open alerts by alarm."""

    def __init__(self, cluster: Cluster, triage: Triage) -> None:
        super().__init__(triage)
        self.firing: dict[bytes, Alert] = {}
        self._cluster = cluster
        self._alerts, self._open = (
            TopicPartition(cluster.topic(name), ALERT_PARTITION) for name in ("alerts", "firing")
        )
        self._open_end = 0
        self._tail = self._reader(wait_ms=500)
        # For readers that have fallen behind what is in memory.
        self._seeker = self._reader(wait_ms=20)
        self._turn = asyncio.Lock()

    async def open(self, firing: Latest) -> None:
        """`firing` is that topic, as read to its end."""
        for record in firing.records.values():
            self._note_firing(record)
        async with self._broker():
            for consumer in (self._tail, self._seeker):
                await consumer.start()
                consumer.assign([self._alerts, self._open])
            self._seeker.pause(self._alerts, self._open)
            start = await self._log_start()
            end = (await self._seeker.end_offsets([self._alerts]))[self._alerts]
        self._begin_after(max(start, end - PAGE))
        self._open_end = firing.position
        self._tail.seek(self._alerts, self.end)
        self._tail.seek(self._open, self._open_end)
        async with self._broker():
            while self.end < end:
                await self._poll()
        self.opened_at = end

    async def follow(self) -> None:
        try:
            while True:
                await self._poll()
        except KafkaError as error:
            raise self._trouble(error) from None

    async def stop(self) -> None:
        await asyncio.gather(self._tail.stop(), self._seeker.stop(), return_exceptions=True)

    async def catch_up(self) -> None:
        async with self._broker():
            ends = await self._seeker.end_offsets([self._alerts, self._open])
            while self.end < ends[self._alerts] or self._open_end < ends[self._open]:  # noqa: ASYNC110
                await asyncio.sleep(POLL_SECONDS)

    async def _poll(self) -> None:
        fetched = await self._tail.getmany(timeout_ms=500)
        for record in fetched.get(self._open, ()):
            self._note_firing(record)
        self._open_end = await self._tail.position(self._open)
        if (position := await self._tail.position(self._alerts)) != self.end:
            self._extend(await self._page(fetched.get(self._alerts, ()), self.end, position))

    def _note_firing(self, record: Any) -> None:
        if record.value and (alert := read_alert(record)):
            self.firing[record.key] = self._marked(alert)
        else:
            self.firing.pop(record.key, None)

    async def _fetch(self, after: int, limit: int) -> Page:
        async with self._broker(), self._turn:
            if (start := await self._log_start()) >= self.end:
                return Page([], start, start - after)
            self._seeker.seek(self._alerts, position := max(after, start))
            self._seeker.resume(self._alerts)
            try:
                while position == max(after, start):
                    got = await self._seeker.getmany(timeout_ms=500, max_records=limit)
                    position = await self._seeker.position(self._alerts)
            finally:
                self._seeker.pause(self._alerts)
            return await self._page(got.get(self._alerts, ()), after, position)

    async def _page(self, records: Sequence[Any], after: int, position: int) -> Page:
        """Offsets with no alert are lost only if they are before the log's start."""
        first = records[0].offset if records else position
        lost = min(await self._log_start(), first) - after if first > after else 0
        entries = [Entry(r.offset + 1, self._marked(x)) for r in records if (x := read_alert(r))]
        return Page(entries, position, max(lost, 0))

    async def _log_start(self) -> int:
        return int((await self._seeker.beginning_offsets([self._alerts]))[self._alerts])

    def _reader(self, wait_ms: int) -> AIOKafkaConsumer:
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": wait_ms}
        return AIOKafkaConsumer(**self._cluster.async_consumer(), **options)

    @asynccontextmanager
    async def _broker(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                yield
        except (KafkaError, TimeoutError) as error:
            raise self._trouble(error) from None

    def _trouble(self, error: BaseException) -> TailgaugeError:
        return self._cluster.trouble(error, f"read {self._alerts.topic} and {self._open.topic}")
