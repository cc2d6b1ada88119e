"""Every departure from Faust's defaults, each with the fault that it avoids.

They rest on the internals of faust-streaming 0.15, which is why its version is capped.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any, NamedTuple

import faust
from aiokafka import ConsumerRecord
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import KafkaError
from aiokafka.protocol.commit import OffsetCommitRequest
from faust.exceptions import NotReady
from faust.transport.utils import DefaultSchedulingStrategy
from faust.types import TP, StreamT

from streams.errors import TailgaugeError
from streams.kafka.security import Security
from streams.kafka.topics import Cluster

PROBE_TIMEOUT_SECONDS = 10

Keyed = tuple[bytes, bytes | None]


class Run(NamedTuple):
    """The records of one partition that one fetch brought."""

    topic: str
    partition: int
    records: list[Any]
    previous: int
    """The last offset of the run that was fetched before it, or -1."""


class Member(NamedTuple):
    """How a worker belongs to its group."""

    id: str | None
    session: float
    """Seconds of silence after which its partitions go to the others."""


class _Unfiltered(dict[TP, int]):
    """Faust silently drops a message whose offset it has seen, even from a topic made anew."""

    def __getitem__(self, tp: TP) -> Any:
        return None


class _Undecoded(faust.Schema):  # type: ignore[type-arg]
    """Faust skips a message that it cannot decode, without a word. We decode ticks ourselves."""

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class _App(faust.App):
    resume_at: Callable[[], Mapping[TP, int]]

    async def on_first_start(self) -> None:
        """Make no data folder: the table is in memory, and the working folder may be read-only."""

    def _new_consumer(self) -> Any:
        """Fetch from a copy of the set of active partitions.

        Faust empties the set itself when recovery ends. To a fetch that is under way, empty means
        all partitions. Faust discards the ticks that it brings, and does not rewind a partition
        that has no commit yet.

        And where Faust would go back to the group's commits, go to where the state stands. A commit
        can be missing, behind the state, or ahead of state that was restored from a backup.
        """
        consumer: Any = super()._new_consumer()
        fetch = consumer._getmany
        consumer._getmany = lambda active_partitions, timeout: fetch({*active_partitions}, timeout)

        async def seek_to_state() -> None:
            owned = consumer.assignment()
            await consumer.seek_wait({tp: at for tp, at in self.resume_at().items() if tp in owned})

        consumer.perform_seek, consumer._read_offset = seek_to_state, _Unfiltered()
        return consumer


def make_app(
    cluster: Cluster, member: Member, resume_at: Callable[[], Mapping[TP, int]]
) -> faust.App:
    ticks_topic = cluster.topic("ticks")
    _leave_records_bare(ticks_topic)

    class Coalescing(DefaultSchedulingStrategy):
        """Yield a partition's fetched ticks as one event: Faust spends 100 us or more on each."""

        def __init__(self) -> None:
            self._last: dict[TP, int] = {}

        def iterate(self, records: Mapping[TP, list[Any]]) -> Iterator[tuple[TP, Any]]:
            runs = {}
            for tp, fetched in records.items():
                runs[tp] = fetched
                if tp.topic == ticks_topic and fetched:
                    run = Run(tp.topic, tp.partition, fetched, self._last.get(tp, -1))
                    self._last[tp] = fetched[-1].offset
                    runs[tp] = [_carrier(tp, fetched[-1], run)]
            return super().iterate(runs)

    app = _App(
        cluster.prefix,
        # The confluent:// driver hangs.
        broker=[f"aiokafka://{server}" for server in cluster.bootstrap],
        broker_credentials=_credentials(cluster.security),
        store="memory://",
        # Its own web server listens on every interface.
        web_enabled=False,
        ConsumerScheduler=Coalescing,
        consumer_group_instance_id=member.id,
        # The queue counts runs, each of up to a megabyte. When it is full, fetching waits.
        stream_buffer_maxsize=8,
        # Not every broker keeps to a fetch's size, and a long run would hold up the others.
        broker_max_poll_records=20_000,
        table_standby_replicas=0,
        topic_disable_leader=True,
        topic_allow_declare=False,
        broker_session_timeout=member.session,
        broker_heartbeat_interval=min(member.session / 6, 3.0),
        broker_request_timeout=max(90.0, 2 * member.session),
        producer_request_timeout=30.0,
        producer_max_batch_size=2**19,
    )

    app.resume_at = resume_at

    async def hold_the_flow(*_: Any, **__: Any) -> None:
        """After recovery Faust fetches, then empties its queues, losing what it had fetched."""
        app.consumer.stop_flow()

    app.on_rebalance_complete.connect(hold_the_flow)
    return app


def _leave_records_bare(topic: str) -> None:
    """aiokafka copies each record into a dataclass, which costs more than the core's work on it."""
    wrap = PartitionRecords._consumer_record

    def bare(self: Any, tp: TP, record: Any) -> Any:
        return record if tp.topic == topic else wrap(self, tp, record)

    PartitionRecords._consumer_record = bare


def _carrier(tp: TP, last: Any, run: Run) -> Any:
    when = last.timestamp, last.timestamp_type
    return ConsumerRecord(tp.topic, tp.partition, last.offset, *when, None, run, None, -1, 0, ())


def _credentials(security: Security) -> Any:
    if security.mechanism is None:
        return faust.SSLCredentials(security.tls) if security.tls else None
    return faust.SASLCredentials(
        username=security.username,
        password=security.password,
        ssl_context=security.tls,
        mechanism=security.mechanism,
    )


def add_tick_agent(
    app: faust.App,
    cluster: Cluster,
    handle: Callable[[Run], Awaitable[None]],
    fail: Callable[[BaseException], None],
) -> None:
    """Faust's acks are off. It would ack a batch that raised, and commit past it."""
    topic = app.topic(cluster.topic("ticks"), schema=_Undecoded(key_serializer="raw"), acks=False)

    async def guarded(run: Run) -> None:
        try:
            await handle(run)
        except Exception as error:
            # Left to Faust, the agent would be restarted at the next batch.
            fail(error)

    @app.agent(topic, name="monitor")
    async def monitor(stream: StreamT[Run]) -> None:
        async for run in stream:
            # A batch that was applied must also be sent, even if the agent is cancelled.
            await asyncio.shield(guarded(run))


def check_nothing_dropped(run: Run, applied: int) -> None:
    """A gap that the broker left (a transaction marker) is legal. One that Faust left is fatal."""
    if applied < run.previous < run.records[0].offset:
        raise TailgaugeError(
            f"Offsets {applied + 1} to {run.previous} of partition {run.partition} were fetched "
            "but never arrived. Start the worker again: it will read them from its checkpoint."
        )


async def commit(app: faust.App, topic: str, offsets: Mapping[int, int]) -> bool:
    """Commit an exact offset for each partition, and say whether the broker took them all.

    Faust's bookkeeping expects an ack for every offset. And when a commit meets a new generation,
    aiokafka forgets its member id, so that the group waits for a member that will never rejoin.
    A refusal can simply be tried again later: the state, not the commit, says what was applied.
    """
    consumer: Any = app.consumer

    async def send() -> bool:
        group = consumer._thread._ensure_consumer()._coordinator
        request = OffsetCommitRequest(
            group.group_id,
            group.generation,
            group.member_id,
            OffsetCommitRequest.DEFAULT_RETENTION_TIME,
            [(topic, [(partition, offset, "") for partition, offset in offsets.items()])],
        )
        try:
            response = await group._send_req(request)
        except KafkaError:
            return False
        return not any(error for _, answers in response.topics for _, error in answers)

    return bool(await consumer._thread.call_thread(send))


async def send(
    app: faust.App, topic: str, shares: Mapping[int, list[Keyed]], patience: float
) -> None:
    """Send to each partition in order, and await the broker's acknowledgement of all.

    They go as whole batches, since Faust's `send` costs more than a forecast.
    """
    producer, pending = _producer(app), []
    async with asyncio.timeout(patience) as deadline:
        for partition, records in shares.items():
            batch = producer.create_batch()
            for key, value in records:
                if batch.append(key=key, value=value, timestamp=None) is None:
                    pending.append(await producer.send_batch(batch, topic, partition=partition))
                    deadline.reschedule(asyncio.get_running_loop().time() + patience)
                    batch = producer.create_batch()
                    batch.append(key=key, value=value, timestamp=None)  # The first always fits.
            if records:
                pending.append(await producer.send_batch(batch, topic, partition=partition))
        await asyncio.gather(*pending)


async def partition_count(app: faust.App, topic: str) -> int:
    return len(await _producer(app).partitions_for(topic))


def _producer(app: faust.App) -> Any:
    producer: Any = app.producer
    return producer._ensure_producer()


def assigned(app: faust.App, topic: str) -> list[int]:
    return [tp.partition for tp in app.consumer.assignment() if tp.topic == topic]


async def probe(app: faust.App, topic: str) -> int | None:
    """The topic's partitions, or None. An idle consumer retries a dead broker, and tells nobody."""
    try:
        async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
            client = _producer(app).client
            if await client.force_metadata_update():
                return len(client.cluster.partitions_for_topic(topic) or ())
    except (KafkaError, NotReady, TimeoutError):
        pass
    return None


def group_failure(app: faust.App) -> BaseException | None:
    """aiokafka tells of these from `getmany`, which Faust goes round, so a worker would hang."""
    consumer: Any = app.consumer
    group = getattr(consumer._thread._consumer, "_coordinator", None)
    if (task := getattr(group, "_coordination_task", None)) is None:
        return None
    failure: BaseException | None = getattr(group, "_pending_exception", None)
    return task.exception() if task.done() and not task.cancelled() else failure


class StateTable:
    """A Faust table written outside an event, where `table[key] = value` raises.

    Faust reads our own writes back at the next recovery, so memory need not hold them meanwhile.
    """

    def __init__(self, app: faust.App, cluster: Cluster, partitions: int, patience: float) -> None:
        self._app, self._topic, self._patience = app, cluster.topic("state"), patience
        changelog = app.topic(
            cluster.topic("state"),
            key_serializer="raw",
            value_serializer="raw",
            partitions=partitions,
            acks=False,
            allow_empty=True,
        )
        self._table = app.Table(
            "state",
            key_type=bytes,
            value_type=bytes,
            partitions=partitions,
            changelog_topic=changelog,
            # A buffer of the default 1,000 records would hold hundreds of megabytes.
            recovery_buffer_size=20,
        )

    def __len__(self) -> int:
        """The records that recovery has left in memory."""
        return len(self._table.data)

    def records(self) -> dict[str, bytes]:
        stored = self._table.data.items()
        return {(key or b"").decode(errors="replace"): value for key, value in stored}

    async def write(self, partition: int, records: Mapping[str, bytes | None]) -> None:
        """Wait for the broker's acknowledgements. Faust's own flush gives up after 0.1 s."""
        keyed = [(key.encode(), value) for key, value in records.items()]
        await send(self._app, self._topic, {partition: keyed}, self._patience)
        for key in records:
            self._table.data.pop(key.encode(), None)
