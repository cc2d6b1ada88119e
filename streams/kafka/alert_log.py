"""All the workers' alerts, as each worker follows them on two topics."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from streams.alerts.log import PAGE, AlertLog, Entry, Page
from streams.core.messages import Alert
from streams.core.symbol import SymbolView
from streams.kafka.topics import ALERT_PARTITION, Cluster
from streams.live.notices import log

PATIENCE_SECONDS = 15
POLL_SECONDS = 0.02

_decode = msgspec.json.Decoder(Alert).decode


def firing_records(
    alerts: Iterable[Alert], views: Mapping[str, SymbolView]
) -> Iterator[tuple[str, bytes | None]]:
    """For the compacted topic: what is now open for each alert's alarm, or a tombstone."""
    alarms = {alert.alarm_id: alert.symbol for alert in alerts}
    touched = (views[symbol] for symbol in set(alarms.values()) if symbol in views)
    still_open = {alert.alarm_id: alert for view in touched for alert in view.firing}
    for alarm_id in alarms:
        alert = still_open.get(alarm_id)
        yield alarm_id, msgspec.json.encode(alert) if alert else None


def read_alert(record: Any) -> Alert | None:
    try:
        return _decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        log.warning(f"Offset {record.offset} of {record.topic} is no alert ({error}): skipped.")
        return None


class TopicAlerts(AlertLog):
    """A position is an offset plus one. `firing` holds every worker's open alerts by alarm."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__()
        self.firing: dict[bytes, Alert] = {}
        self._cluster = cluster
        self._alerts, self._open = (
            TopicPartition(cluster.topic(name), ALERT_PARTITION) for name in ("alerts", "firing")
        )
        self._open_end = 0
        self._tail = self._consumer(wait_ms=500)
        # For readers that have fallen behind what is in memory.
        self._seeker = self._consumer(wait_ms=20)
        self._turn = asyncio.Lock()

    async def open(self) -> None:
        async with self._broker():
            for consumer in (self._tail, self._seeker):
                await consumer.start()
                consumer.assign([self._alerts, self._open])
            self._seeker.pause(self._alerts, self._open)
            starts = await self._seeker.beginning_offsets([self._alerts, self._open])
            ends = await self._seeker.end_offsets([self._alerts, self._open])
        self._begin_after(max(starts[self._alerts], ends[self._alerts] - PAGE))
        self._open_end = starts[self._open]
        self._tail.seek(self._alerts, self.end)
        self._tail.seek(self._open, self._open_end)
        while self.end < ends[self._alerts] or self._open_end < ends[self._open]:
            before = self.end, self._open_end
            async with self._broker():
                while (self.end, self._open_end) == before:
                    await self._poll()
        self.opened_at = ends[self._alerts]

    async def follow(self) -> None:
        while True:
            await self._poll()

    async def stop(self) -> None:
        await asyncio.gather(self._tail.stop(), self._seeker.stop(), return_exceptions=True)

    async def catch_up(self) -> None:
        async with self._broker():
            ends = await self._seeker.end_offsets([self._alerts, self._open])
            while self.end < ends[self._alerts] or self._open_end < ends[self._open]:  # noqa: ASYNC110
                await asyncio.sleep(POLL_SECONDS)

    async def _poll(self) -> None:
        fetched = await self._tail.getmany(timeout_ms=1000)
        for record in fetched.get(self._open, ()):
            self._open_end = record.offset + 1
            if record.value and (alert := read_alert(record)):
                self.firing[record.key] = alert
            else:
                self.firing.pop(record.key, None)
        if records := fetched.get(self._alerts):
            self._extend(_page(records, self.end))

    async def _fetch(self, after: int, limit: int) -> Page:
        async with self._broker(), self._turn:
            first = (await self._seeker.beginning_offsets([self._alerts]))[self._alerts]
            if first >= self.end:
                return Page([], first, first - after)
            self._seeker.seek(self._alerts, max(after, first))
            self._seeker.resume(self._alerts)
            try:
                while not (got := await self._seeker.getmany(timeout_ms=1000, max_records=limit)):
                    pass
            finally:
                self._seeker.pause(self._alerts)
        return _page(got[self._alerts], after)

    def _consumer(self, wait_ms: int) -> AIOKafkaConsumer:
        return AIOKafkaConsumer(
            bootstrap_servers=self._cluster.bootstrap,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=wait_ms,
            **self._cluster.security.options(),
        )

    @asynccontextmanager
    async def _broker(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                yield
        except (KafkaError, TimeoutError) as error:
            raise self._cluster.trouble(error) from None


def _page(records: Sequence[Any], after: int) -> Page:
    entries = [Entry(r.offset + 1, alert) for r in records if (alert := read_alert(r))]
    return Page(entries, records[-1].offset + 1, max(records[0].offset - after, 0))
