"""Replace parts of Faust and aiokafka. Each replacement states the fault that it avoids.

Only this module uses their private names, which is why their versions are capped.
"""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Collection, Coroutine, Mapping
from importlib.metadata import version
from typing import Any, TypeVar

import faust.app
from aiokafka import AIOKafkaConsumer, ConsumerRecord
from aiokafka.consumer import fetcher
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.consumer.group_coordinator import GroupCoordinator
from aiokafka.errors import KafkaError
from aiokafka.protocol.api import Request, RequestStruct
from aiokafka.protocol.commit import OffsetCommitRequest
from aiokafka.protocol.group import HeartbeatRequest, HeartbeatRequest_v1, HeartbeatResponse_v1
from aiokafka.protocol.types import Schema, String
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer
from faust.types import TP, StreamT
from kafka.errors import FencedInstanceIdError

from streams.errors import TailgaugeError
from streams.hosts.kafka.consumer.fetcher import Fetch, in_groups
from streams.hosts.kafka.consumer.headers import readable

PRIVATE_NAMES = (
    (Consumer, "_new_consumer_thread", "__init__"),
    (AIOKafkaConsumerThread, "_create_consumer", "on_start"),
    (AIOKafkaConsumer, "_coordinator", "start"),
    (GroupCoordinator, "_send_req", "_do_heartbeat"),
    (PartitionRecords, "_consumer_record", "_unpack_records"),
)
"""Each entry is a class, a private name, and a method of the class that must still use it."""
REPLACED = (
    *((AIOKafkaConsumerThread, name) for name in ("getmany", "highwater", "verify_event_path")),
    *((Consumer, "perform_seek"), (faust.App, "on_first_start"), (fetcher, "MemoryRecords")),
)
"""These are the public names that we replace."""

Result = TypeVar("Result")


def check_private_names() -> None:
    """Raise if a name that we rely on is gone, since our replacement would never be called."""
    gone = [(owner, name) for owner, name in REPLACED if not hasattr(owner, name)]
    for owner, name, user in PRIVATE_NAMES:
        is_there = hasattr(owner, name) or _mentions(owner, "__init__", name)
        gone += [] if is_there and _mentions(owner, user, name) else [(owner, name)]
    if gone:
        raise TailgaugeError(
            f"tailgauge relies on {gone[0][0].__name__}.{gone[0][1]}, which faust-streaming "
            f"{version('faust-streaming')} with aiokafka {version('aiokafka')} lacks. Install the "
            "versions in tailgauge's constraints.txt."
        )


def _mentions(owner: type, method: str, name: str) -> bool:
    code = getattr(getattr(owner, method, None), "__code__", None)
    return code is not None and name in code.co_names


class _Undecoded(faust.Schema):  # type: ignore[type-arg]
    """Faust silently skips a message that it cannot decode, so we decode ticks ourselves."""

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class _App(faust.App):
    class BootStrategy(faust.app.BootStrategy):
        """Faust's producer cannot be idempotent without transactions, so we have our own."""

        enable_kafka_producer = False

    async def on_first_start(self) -> None:
        """Make no data folder: nothing is kept in it, and the working folder may be read-only."""


class TickApp:
    """A Faust app whose agent `monitor` receives the results of `fetch`, in groups.

    Faust may drop a fetch at a rebalance. The agent sees the gap, and asks for those ticks again.
    """

    def __init__(
        self,
        group: str,
        topic: str,
        session: float,
        make_consumer: Callable[[], AIOKafkaConsumer],
        fetch: Callable[[AIOKafkaConsumer], Awaitable[list[Fetch]]],
        handle: Callable[[list[Fetch]], Awaitable[None]],
    ) -> None:
        check_private_names()
        leave_records_bare([topic])
        self.consumer: Any = None
        """This is aiokafka's consumer, once the app has started. Use it only `on_its_thread`."""
        self._loop: asyncio.AbstractEventLoop | None = None
        self.app = _App(
            group,
            # Otherwise BROKER_URL and some eighty other variables would override what is set here.
            env={},
            # It is never contacted, since `make_consumer` makes the only client.
            broker="aiokafka://",
            # Its own web server listens on every interface.
            web_enabled=False,
            # The queue counts groups of up to a megabyte each. When it is full, fetching waits.
            stream_buffer_maxsize=8,
            topic_disable_leader=True,
            topic_allow_declare=False,
            broker_session_timeout=session,
        )
        transport: Any = self.app.transport
        transport.Consumer = self._consumer_class(topic, make_consumer, fetch)
        # Faust's acks are off. It would ack a fetch that raised, and commit past it.
        ticks = self.app.topic(topic, schema=_Undecoded(key_serializer="raw"), acks=False)

        @self.app.agent(ticks, name="monitor")
        async def monitor(stream: StreamT[list[Fetch]]) -> None:
            async for fetches in stream:
                # The outputs of an applied fetch must be sent, even if the agent is cancelled.
                await asyncio.shield(handle(fetches))

    async def on_its_thread(self, work: Coroutine[Any, Any, Result]) -> Result:
        """Run `work` on the consumer's thread.

        Faust's own method has only two workers, which a fetch and a request can fill.
        """
        assert self._loop is not None
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    def _consumer_class(
        self,
        topic: str,
        make_consumer: Callable[[], AIOKafkaConsumer],
        fetch: Callable[[AIOKafkaConsumer], Awaitable[list[Fetch]]],
    ) -> Any:
        outer, serials = self, itertools.count()

        class Thread(AIOKafkaConsumerThread):
            def _create_consumer(self, loop: asyncio.AbstractEventLoop) -> AIOKafkaConsumer:
                """Use our consumer. Faust's reads aborted transactions, and no setting stops it."""
                outer.consumer, outer._loop = make_consumer(), loop
                return outer.consumer

            async def getmany(self, active_partitions: Any, timeout: float) -> Any:  # noqa: ASYNC109
                """Pass a group of fetches as one event, since Faust spends 100 us or more on each.

                Its offset is a serial number, since Faust drops a message that goes back.
                """
                fetches = await self.call_thread(fetch, outer.consumer)
                return {
                    TP(topic, group[0].partition): [_carrier(topic, next(serials), group)]
                    for group in in_groups(fetches)
                }

            def highwater(self, tp: TP) -> int:
                """Return a dummy for Faust's statistics, which raise just after a revocation."""
                return 0

            def verify_event_path(self, now: float, tp: TP) -> None:
                """Skip Faust's check for a stalled partition, which raises too. We have our own."""

        class Ticks(Consumer):
            def _new_consumer_thread(self) -> AIOKafkaConsumerThread:
                return Thread(self, loop=self.loop, beacon=self.beacon)

            async def perform_seek(self) -> None:
                """Do not seek to the group's commits, which can be behind or ahead of the state."""

        return Ticks


def _carrier(topic: str, serial: int, group: list[Fetch]) -> Any:
    return ConsumerRecord(topic, group[0].partition, serial, 0, 0, None, group, None, -1, 0, ())


def leave_records_bare(topics: Collection[str]) -> None:
    """Stop aiokafka copying each tick into a dataclass, which costs more than processing it."""
    wrap = PartitionRecords._consumer_record

    def bare(self: Any, tp: TP, record: Any) -> Any:
        return record if tp.topic in topics else wrap(self, tp, record)

    PartitionRecords._consumer_record = bare


def mend_headers() -> None:
    """Repair bad headers from now on, in every consumer, which parses each batch twice."""
    fetcher.MemoryRecords = readable


class _HeartbeatV3(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = HeartbeatRequest.API_KEY, 3, HeartbeatResponse_v1
    SCHEMA = Schema(
        *zip(HeartbeatRequest_v1.SCHEMA.names, HeartbeatRequest_v1.SCHEMA.fields, strict=True),
        ("group_instance_id", String("utf-8")),
    )


class _StaticHeartbeat(Request[_HeartbeatV3]):  # type: ignore[misc]
    API_KEY = HeartbeatRequest.API_KEY

    def __init__(self, *fields: object) -> None:
        self._fields = fields

    def build(self, struct: type[_HeartbeatV3]) -> _HeartbeatV3:
        return struct(*self._fields)


def coordinator_of(consumer: AIOKafkaConsumer) -> Any:
    """Return the group coordinator, or None until the consumer has started."""
    return consumer._coordinator


def watch_heartbeats(
    coordinator: Any, worker_id: str | None, heard: Callable[[], None], fenced: Callable[[], None]
) -> None:
    """Call `heard` after each answered heartbeat, and `fenced` if another worker takes the id.

    aiokafka reports neither. Its heartbeats leave out the worker's id, so a fenced worker would be
    told only that it is unknown, and would join again and take the id back.
    """
    send = coordinator._send_req

    async def checked(request: Any) -> Any:
        if (is_heartbeat := isinstance(request, HeartbeatRequest)) and worker_id:
            who = (coordinator.generation, coordinator.member_id, worker_id)
            request = _StaticHeartbeat(coordinator.group_id, *who)
        response = await send(request)
        if getattr(response, "error_code", 0) == FencedInstanceIdError.errno:
            fenced()
            raise KafkaError("another worker has this id")
        if is_heartbeat and not response.error_code:
            heard()
        return response

    coordinator._send_req = checked


async def commit(
    coordinator: Any, generation: int, member: str, topic: str, offsets: Mapping[int, int]
) -> set[int]:
    """Commit as a member of one generation, and give the broker's error codes.

    aiokafka's own commit uses whichever generation is the latest. And if that is refused, it
    forgets its member id, so that the group waits for a member that will never rejoin.
    """
    partitions = [(partition, offset, "") for partition, offset in offsets.items()]
    kept_for = OffsetCommitRequest.DEFAULT_RETENTION_TIME
    response = await coordinator._send_req(
        OffsetCommitRequest(
            coordinator.group_id, generation, member, kept_for, [(topic, partitions)]
        )
    )
    return {error for _, answers in response.topics for _, error in answers if error}
