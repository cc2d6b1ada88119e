"""The monitor as a Faust worker. Steps 1 to 5 below are the whole delivery guarantee."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import msgspec
from aiohttp import web
from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError
from faust.types import TP

from streams.core.messages import Alert, Outputs
from streams.core.partition import Partition
from streams.core.symbol import SymbolView
from streams.kafka import faust_fixes
from streams.kafka.alert_log import TopicAlerts, firing_records
from streams.kafka.faust_fixes import Run, StateTable
from streams.kafka.intake import read_run
from streams.kafka.progress import Progress
from streams.kafka.topics import ALERT_PARTITION, Cluster, ensure_topics, home_partition
from streams.live.host import Host, Plan
from streams.live.notices import log

BROKER_PATIENCE_SECONDS = 60
PROBE_SECONDS = 2
STOP_SECONDS = 15
COURIER_PARTITION = 0
"""The worker that has this partition of the ticks also serves the subscribers."""


class KafkaHost(Host):
    alerts: TopicAlerts

    def __init__(self, plan: Plan, cluster: Cluster, worker_id: str | None) -> None:
        super().__init__(plan)
        self._cluster = cluster
        self._partition_count = ensure_topics(cluster, outputs=True)
        self.alerts = TopicAlerts(cluster)
        self._app = faust_fixes.make_app(cluster, worker_id)
        self._table = StateTable(self._app, cluster, self._partition_count)
        faust_fixes.add_tick_agent(self._app, cluster, self._take, self.fail)
        self._app.on_partitions_revoked.connect(self._on_revoked)
        self._app.on_rebalance_complete.connect(self._on_recovered)
        self._turn = asyncio.Lock()
        self._starting: asyncio.Task[None] | None = None
        self._committed: dict[int, int] = {}
        self._progress: dict[int, Progress] = {}
        self._assigned = False
        self._watching: list[asyncio.Task[None]] = []

    def routes(self) -> list[web.RouteDef]:
        async def elsewhere(request: web.Request) -> web.Response:
            topic = self._cluster.topic("ticks")
            text = f"This monitor takes its ticks from Kafka. Send them to the topic {topic}."
            raise web.HTTPNotImplemented(text=text)

        return [web.post("/v1/ticks", elsewhere)]

    async def start(self) -> None:
        await self.alerts.open()
        self._starting = asyncio.create_task(self._app.start())
        self._watching = [self.spawn(self._watch_broker()), self.spawn(self._follow_alerts())]

    async def close(self) -> None:
        for task in self._watching:
            task.cancel()
        stopping = [asyncio.create_task(self.alerts.stop())]
        if self._starting:
            self._starting.cancel()
            stopping.append(asyncio.create_task(self._app.stop()))
        await asyncio.wait(stopping, timeout=STOP_SECONDS)

    async def _take(self, run: Run) -> None:
        async with self._exclusive():
            partition = self.partitions.get(run.partition)
            if partition is None:
                return  # Revoked. Its next owner reads these from the last checkpoint.
            messages = await self.off_loop(read_run, run, partition)
            # 1. Apply the ticks. Those that the state already reflects change nothing.
            outputs = await self.off_loop(self.apply, partition, messages)
            # 2. Send the outputs, and await the broker's acknowledgement.
            await self._send_outputs(outputs, partition.views)
            self._progress[run.partition].advance(partition.ledger.offset + 1)

    async def checkpoint(self) -> None:
        async with self._exclusive():
            for partition in self.partitions.values():
                await self._store(partition)
            # 5. Only then let the group's offsets move.
            offsets = {i: p.ledger.offset + 1 for i, p in self.partitions.items()}
            offsets = {i: offset for i, offset in offsets.items() if offset > 0}
            if offsets and offsets != self._committed:
                taken = await faust_fixes.commit(self._app, self._cluster.topic("ticks"), offsets)
                self._committed = offsets if taken else {}

    async def _store(self, partition: Partition) -> None:
        if checkpoint := await self.off_loop(partition.checkpoint):
            async with asyncio.timeout(BROKER_PATIENCE_SECONDS):
                # 3. Store each changed symbol, with the offset that it reflects.
                await self._table.write(partition.index, checkpoint.symbols)
                # 4. Only then store the offset before which nothing is needed again.
                await self._table.write(partition.index, checkpoint.ledger)

    async def heartbeat(self) -> None:
        if self._app.rebalancing or not self._assigned:
            return
        for index, progress in self._progress.items():
            with suppress(AssertionError):  # aiokafka's way to say that the partition has just gone
                progress.observe(self._app.consumer.highwater(self._ticks(index)))
        self.recovered = all(progress.recovered for progress in self._progress.values())
        if self.ready:
            async with self._exclusive():
                for index, partition in self.partitions.items():
                    if self._progress[index].current:
                        await self._send("ticks", await self.off_loop(self.due_records, partition))

    async def write_input(self, records: list[tuple[str, bytes]]) -> None:
        async with self._exclusive():
            await self._send("ticks", records)

    async def announce(self, alert: Alert) -> None:
        async with self._exclusive():
            await self._send_alerts([alert])

    async def store_bookmark(self, key: str, record: bytes) -> None:
        async with self._exclusive():
            await self._write_bookmark(key, record)

    def firing(self) -> list[Alert]:
        return list(self.alerts.firing.values())

    def share(self) -> tuple[int, int]:
        return len(self.partitions), self._partition_count

    def lag(self) -> dict[int, int]:
        progress = self._progress if self.connected else {}
        return {index: each.lag for index, each in progress.items()}

    def raise_failure(self) -> None:
        starting = self._starting
        if starting and starting.done() and not starting.cancelled() and starting.exception():
            self.fail(self._explain(starting.exception()))
        if self._app.crashed:
            self.fail(self._explain(self._app.crash_reason))
        super().raise_failure()

    @asynccontextmanager
    async def _exclusive(self) -> AsyncIterator[None]:
        """One step at a time, and none after a failure, which may have left outputs unsent."""
        async with self._turn:
            self.raise_failure()
            try:
                yield
            except Exception as error:
                self.fail(self._explain(error))
                self.raise_failure()

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        """Store nothing: the partitions may already have a new owner, with newer state."""
        self.recovered = self._assigned = False
        self.stop_couriers()
        async with self._turn:
            self.stop_couriers()  # A recovery that held the turn may have started them.
            self.partitions, self._progress, self._assigned = {}, {}, False

    async def _on_recovered(self, *_: Any, **__: Any) -> None:
        with suppress(Exception):  # `_exclusive` has recorded it, and `run` will raise it.
            async with self._exclusive():
                rebalance, ticks = self._app.rebalancing_count, self._cluster.topic("ticks")
                owned = [
                    tp.partition for tp in self._app.consumer.assignment() if tp.topic == ticks
                ]
                records = self._table.records()
                partitions, warmed = await self.off_loop(self._recover, owned, records)
                if rebalance != self._app.rebalancing_count:
                    return
                progress = await self._measure(partitions)
                for outputs in warmed:
                    await self._send_outputs(outputs, {})
                await self._restate_firing(partitions)
                for partition in partitions.values():
                    await self._store(partition)  # The topic does not hold the warm-up.
                if COURIER_PARTITION in partitions:
                    await self.start_couriers(records, self._write_bookmark)
                self.partitions, self._progress, self._assigned = partitions, progress, True
                log.info("This worker has partitions %s.", sorted(partitions))

    async def _measure(self, partitions: dict[int, Partition]) -> dict[int, Progress]:
        """Ticks that have expired, or that the group has committed past, will never come."""
        if not partitions:
            return {}
        consumer: Any = self._app.consumer
        ticks = [self._ticks(index) for index in partitions]
        ends, starts = await consumer.highwaters(*ticks), await consumer.earliest_offsets(*ticks)
        committed = await faust_fixes.rewind(self._app, starts)
        return {
            tp.partition: Progress(
                max(p.ledger.offset + 1, starts[tp], committed[tp] or 0), ends[tp]
            )
            for tp, p in zip(ticks, partitions.values(), strict=True)
        }

    def _recover(
        self, owned: list[int], records: dict[str, bytes]
    ) -> tuple[dict[int, Partition], list[Outputs]]:
        home_of = partial(home_partition, partitions=self._partition_count)
        partitions = {i: Partition(self.plan.rules, records, i, home_of) for i in sorted(owned)}
        return partitions, [self.take_up(partition) for partition in partitions.values()]

    async def _restate_firing(self, partitions: dict[int, Partition]) -> None:
        """The firing topic may be ahead of the checkpoint. With other settings, the input that is
        read again might never raise, and so never resolve, what it holds."""
        await self.alerts.catch_up()
        views = {
            s: view for partition in partitions.values() for s, view in partition.views.items()
        }
        stored = {alert for view in views.values() for alert in view.firing}
        told = {
            alert
            for alert in self.alerts.firing.values()
            if home_partition(alert.symbol, self._partition_count) in partitions
        }
        await self._send("firing", firing_records(stored ^ told, views), ALERT_PARTITION)

    async def _write_bookmark(self, key: str, record: bytes) -> None:
        async with asyncio.timeout(BROKER_PATIENCE_SECONDS):
            await self._table.write(COURIER_PARTITION, {key: record})

    async def _follow_alerts(self) -> None:
        try:
            await self.alerts.follow()
        except KafkaError as error:
            raise self._cluster.trouble(error) from None

    async def _watch_broker(self) -> None:
        answered = time.monotonic()
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            if self._app.producer.started:
                connected = await faust_fixes.broker_answers(self._app)
                if connected != self.connected:
                    self.connected = connected
                    state = "answers again" if connected else "does not answer"
                    log.warning(f"The Kafka broker at {self._cluster.servers} {state}.")
            if self.connected:
                answered = time.monotonic()
            elif time.monotonic() - answered > BROKER_PATIENCE_SECONDS:
                silence = TimeoutError(f"no answer for {BROKER_PATIENCE_SECONDS} seconds")
                self.fail(self._cluster.trouble(silence))

    async def _send_outputs(self, outputs: Outputs, views: Mapping[str, SymbolView]) -> None:
        encode = msgspec.json.encode
        await self._send("risk", ((risk.symbol, encode(risk)) for risk in outputs.risk))
        await self._send_alerts(outputs.alerts)
        await self._send("firing", firing_records(outputs.alerts, views), ALERT_PARTITION)
        await self._send("rejected", ((bad.reason, encode(bad)) for bad in outputs.rejections))
        await self._send("ticks", outputs.forwarded)

    async def _send_alerts(self, alerts: Iterable[Alert]) -> None:
        records = ((alert.symbol, msgspec.json.encode(alert)) for alert in alerts)
        await self._send("alerts", records, ALERT_PARTITION)

    async def _send(
        self, name: str, records: Iterable[tuple[str, bytes | None]], partition: int | None = None
    ) -> None:
        """Send keys and values to a topic, and await the broker's acknowledgement of each."""
        send, topic, pending = self._app.producer.send, self._cluster.topic(name), []
        async with asyncio.timeout(None) as patience:
            for key, value in records:
                patience.reschedule(asyncio.get_running_loop().time() + BROKER_PATIENCE_SECONDS)
                pending.append(await send(topic, key.encode(), value, partition, None, None))
            await asyncio.gather(*pending)

    def _ticks(self, index: int) -> TP:
        return TP(self._cluster.topic("ticks"), index)

    def _explain(self, error: BaseException | None) -> BaseException:
        if error is None or isinstance(error, KafkaError | ProducerSendError | TimeoutError):
            return self._cluster.trouble(error or ConnectionError())
        return error
