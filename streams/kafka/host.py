"""The monitor as a Faust worker. Steps 1 to 5 and A to D below are the whole delivery guarantee."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

from aiohttp import web
from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError
from faust.types import TP

from streams.core.gate import Share
from streams.core.messages import Alert
from streams.core.partition import Checkpoint, Partition
from streams.errors import TailgaugeError
from streams.kafka import faust_fixes
from streams.kafka.alert_log import TopicAlerts
from streams.kafka.changelog import Changelog, by_partition, latest_records
from streams.kafka.faust_fixes import Run, StateTable
from streams.kafka.intake import read_run
from streams.kafka.outbox import Outbox
from streams.kafka.progress import Progress
from streams.kafka.topics import Cluster, ensure_topics, home_partition, partitions_changed
from streams.live.host import Host, Plan, next_slice
from streams.live.memory import give_back
from streams.live.notices import log

BROKER_PATIENCE_SECONDS = 60
PROBE_SECONDS = 2
RETRY_SECONDS = 0.25
RESTATE_SECONDS = 60
STOP_SECONDS = 15
COURIER_PARTITION = 0
"""The worker that has this partition of the ticks also serves the subscribers."""


class KafkaHost(Host):
    alerts: TopicAlerts

    def __init__(self, plan: Plan, cluster: Cluster, member: faust_fixes.Member) -> None:
        super().__init__(plan)
        self._cluster = cluster
        self._partition_count = ensure_topics(cluster, outputs=True)
        self.alerts = TopicAlerts(cluster)
        self._app = faust_fixes.make_app(cluster, member, self._resume_at)
        self._table = StateTable(self._app, cluster, self._partition_count, BROKER_PATIENCE_SECONDS)
        self._outbox = Outbox(self._app, cluster, BROKER_PATIENCE_SECONDS)
        faust_fixes.add_tick_agent(self._app, cluster, self._take, self.fail)
        self._app.on_partitions_revoked.connect(self._on_revoked)
        self._app.on_rebalance_complete.connect(self._on_recovered)
        self._turn = asyncio.Lock()
        self._starting: asyncio.Task[None] | None = None
        self._changelogs: dict[int, Changelog] = {}
        self._stored: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        """By partition, the next offset after what is stored, and after what is committed."""
        self._progress: dict[int, Progress] = {}
        self._assigned = False
        self._restated = 0.0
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
            messages, missed = read_run(run, partition)
            self.missed_messages += missed
            # 1. Apply the ticks. Those that the state already reflects change nothing.
            outputs = await self.off_loop(self.apply, partition, messages)
            # 2. Send the outputs, and await the broker's acknowledgement.
            await self._outbox.outputs(outputs, partition.views)
            self._progress[run.partition].advance(partition.offset + 1)

    async def checkpoint(self) -> None:
        """Ticks have their turn between slices."""
        recovered = len(self._table)
        for partition in list(self.partitions.values()):
            slices, has_more = partition.checkpoint(), True
            while has_more:
                async with self._exclusive():
                    is_ours = self.partitions.get(partition.index) is partition
                    has_more = is_ours and await self._store_slice(partition.index, slices)
        async with self._exclusive():
            # 5. Only then let the group's offsets move. They are for whoever watches the lag.
            offsets = {index: self._stored[index] for index in self.partitions}
            if offsets != self._committed and await self._commit(offsets):
                self._committed = offsets
        if len(self._table) < recovered:
            await asyncio.to_thread(give_back)

    async def _store_slice(self, index: int, slices: Iterator[Checkpoint]) -> bool:
        if (checkpoint := await self.off_loop(next_slice, slices)) is None:
            return False
        # 3. Store each changed symbol, with the offset that it reflects.
        await self._changelogs[index].write(checkpoint.symbols)
        if checkpoint.ledger:
            # 4. Only then store the offset before which nothing is needed again.
            await self._changelogs[index].write(checkpoint.ledger)
            self._stored[index] = checkpoint.offset + 1
        return not checkpoint.ledger

    async def _store(self, partition: Partition) -> None:
        slices = partition.checkpoint()
        while await self._store_slice(partition.index, slices):
            pass

    async def _take_over(self) -> None:
        rebalance, generation = self._app.rebalancing_count, self._app.consumer_generation_id
        owned = sorted(faust_fixes.assigned(self._app, self._cluster.topic("ticks")))
        # A. Build each partition from its stored state. If that is refused, nothing is written.
        found = by_partition(self._table)
        records = {i: latest_records(found[i]) for i in owned}
        partitions = {i: await self.off_loop(self._recover, i, records[i]) for i in owned}
        changelogs = {i: Changelog(self._table, i, generation, found[i]) for i in owned}
        progress = await self._measure(partitions)
        # B. Begin a new term, which hides whatever an earlier owner may yet write.
        if not await self._is_owner(partitions, rebalance):
            return
        await asyncio.gather(*(changelogs[i].write(partitions[i].claim) for i in owned))
        # C. If they are still ours, any later owner will see that term, and take a later one.
        if not await self._is_owner(partitions, rebalance):
            return
        self._changelogs, self._committed = changelogs, _next_offsets(partitions)
        self._stored = _next_offsets(partitions)
        for partition in partitions.values():
            await self._outbox.outputs(await self.off_loop(self.take_up, partition), {})
            await self._store(partition)  # The topic does not hold the warm-up.
        await self._restate_firing(partitions)
        if COURIER_PARTITION in partitions:
            await self.start_couriers(records[COURIER_PARTITION], self._write_bookmark)
        # D. Read on from each ledger's offset, whatever the group has committed: `_resume_at`.
        self.partitions, self._progress, self._assigned = partitions, progress, True
        log.info("This worker has partitions %s.", owned)

    def _resume_at(self) -> dict[TP, int]:
        """From the last tick applied, whose timestamp shows whether the topic is still the same."""
        return {
            self._ticks(i): max(partition.offset, self._progress[i].start)
            for i, partition in self.partitions.items()
        }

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
                        await self._outbox.input(await self.off_loop(self.due_records, partition))
                if time.monotonic() - self._restated >= RESTATE_SECONDS:
                    with suppress(TailgaugeError):  # The broker has gone, and may come back.
                        await self._restate_firing(self.partitions)

    async def write_input(self, records: list[tuple[str, bytes]]) -> None:
        async with self._exclusive():
            await self._outbox.input(records)

    async def announce(self, alert: Alert) -> None:
        async with self._exclusive():
            await self._outbox.alerts([alert])

    async def store_bookmark(self, key: str, record: bytes) -> None:
        async with self._exclusive():
            await self._write_bookmark(key, record)

    def firing(self) -> list[Alert]:
        return list(self.alerts.firing.values())

    def share(self) -> tuple[int, int]:
        return len(self.partitions), self._partition_count

    def lag(self) -> dict[int, int]:
        progress = self._progress if self.trouble is None else {}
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
        """Store what there is, so that workers which are stopped in turn leave nothing to redo."""
        self.recovered = self._assigned = False
        self.stop_couriers()
        async with self._turn:
            self.stop_couriers()  # A recovery that held the turn may have started them.
            try:
                for partition in self.partitions.values() if self._failure is None else ():
                    await self._store(partition)
            except Exception as error:
                self.fail(self._explain(error))
            self.partitions, self._progress, self._assigned = {}, {}, False

    async def _on_recovered(self, *_: Any, **__: Any) -> None:
        with suppress(Exception):  # `_exclusive` has recorded it, and `run` will raise it.
            async with self._exclusive():
                self.partitions, self._progress = {}, {}
                await self._take_over()

    def _recover(self, index: int, records: dict[str, bytes]) -> Partition:
        home_of = partial(home_partition, partitions=self._partition_count)
        return Partition(self.plan.rules, records, Share(index, self._partition_count, home_of))

    async def _is_owner(self, partitions: dict[int, Partition], rebalance: int) -> bool:
        """A broker takes a commit only from the group's present generation."""
        async with asyncio.timeout(BROKER_PATIENCE_SECONDS):
            while rebalance == self._app.rebalancing_count:
                if await self._commit(_next_offsets(partitions)):
                    break
                await asyncio.sleep(RETRY_SECONDS)
        return rebalance == self._app.rebalancing_count

    async def _commit(self, offsets: dict[int, int]) -> bool:
        topic = self._cluster.topic("ticks")
        return not offsets or await faust_fixes.commit(self._app, topic, offsets)

    async def _measure(self, partitions: dict[int, Partition]) -> dict[int, Progress]:
        """Ticks that have expired will never come."""
        if not partitions:
            return {}
        consumer: Any = self._app.consumer
        ticks = [self._ticks(index) for index in partitions]
        ends, starts = await consumer.highwaters(*ticks), await consumer.earliest_offsets(*ticks)
        return {
            tp.partition: Progress(starts[tp], partitions[tp.partition].offset + 1, ends[tp])
            for tp in ticks
        }

    async def _restate_firing(self, partitions: dict[int, Partition]) -> None:
        """The firing topic may be ahead of the checkpoint, or have had a woken worker's writes."""
        self._restated = time.monotonic()
        await self.alerts.catch_up()
        views = {
            s: view for partition in partitions.values() for s, view in partition.views.items()
        }
        stored = {alert for view in views.values() for alert in view.firing}
        told = {
            alert
            for alert in self.alerts.firing.values()
            if alert.symbol in views
            or home_partition(alert.symbol, self._partition_count) in partitions
        }
        await self._outbox.firing(stored ^ told, views)

    async def _write_bookmark(self, key: str, record: bytes) -> None:
        await self._changelogs[COURIER_PARTITION].write({key: record})

    async def _follow_alerts(self) -> None:
        try:
            await self.alerts.follow()
        except KafkaError as error:
            raise self._cluster.trouble(error) from None

    async def _watch_broker(self) -> None:
        """Counted in probes, so that a pause of this process is not taken for the broker's."""
        silent, topic = 0.0, self._cluster.topic("ticks")
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            if not self._app.producer.started:
                continue
            if error := faust_fixes.group_failure(self._app):
                raise self._cluster.trouble(error)
            began, count = time.monotonic(), await faust_fixes.probe(self._app, topic)
            if count and count > self._partition_count:
                raise partitions_changed(self._cluster, count, self._partition_count)
            broker = f"The Kafka broker at {self._cluster.servers}"
            self.note_trouble(f"{broker} does not answer." if count is None else None)
            waited = min(time.monotonic() - began, faust_fixes.PROBE_TIMEOUT_SECONDS)
            silent = silent + PROBE_SECONDS + waited if count is None else 0.0
            if silent > BROKER_PATIENCE_SECONDS:
                silence = TimeoutError(f"no answer for {BROKER_PATIENCE_SECONDS} seconds")
                raise self._cluster.trouble(silence)

    def _ticks(self, index: int) -> TP:
        return TP(self._cluster.topic("ticks"), index)

    def _explain(self, error: BaseException | None) -> BaseException:
        if error is None or isinstance(error, KafkaError | ProducerSendError | TimeoutError):
            return self._cluster.trouble(error or ConnectionError())
        return error


def _next_offsets(partitions: dict[int, Partition]) -> dict[int, int]:
    return {index: partition.offset + 1 for index, partition in partitions.items()}
