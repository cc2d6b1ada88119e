"""Run a worker's membership of its consumer group: assignments, commits and fetching."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from streams.errors import TailgaugeError
from streams.hosts.group import Worker
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.consumer import faust_fixes
from streams.hosts.kafka.consumer.assignor import Assignor, Claim
from streams.hosts.kafka.consumer.fetcher import Fetch, Fetcher
from streams.hosts.notices import log
from streams.waiting import patiently

COMMIT_SECONDS = 10
NEVER_MS = 10**15
_DENIED = {errors.GroupAuthorizationFailedError.errno, errors.TopicAuthorizationFailedError.errno}


class Identity(NamedTuple):
    """Holds the settings with which a worker joins its group."""

    id: str | None
    session: float
    """After this many seconds of silence, its partitions go to the other workers."""
    address: str
    """The other workers reach its HTTP server here."""


class Assignment(NamedTuple):
    generation: int
    member: str
    partitions: tuple[int, ...]
    others: tuple[Worker, ...]

    def follows(self, earlier: "Assignment") -> bool:
        """Return whether no other worker can have owned a partition between the two assignments."""
        return self.member == earlier.member and 0 <= self.generation - earlier.generation <= 1


class Listener(Protocol):
    """The host implements these callbacks, which are called on its event loop."""

    async def take(self, fetches: list[Fetch]) -> None: ...

    async def on_rebalance(self, *, is_evicted: bool) -> None:
        """No partition moves until this returns, unless the worker has been evicted already."""

    def on_assigned(self, assignment: Assignment) -> None: ...

    def fail(self, error: BaseException) -> None: ...


class Member:
    def __init__(self, cluster: Cluster, partitions: int, who: Identity, host: Listener) -> None:
        self._cluster, self._who, self._host = cluster, who, host
        self.session = who.session
        self._topic, self._loop = cluster.topic("ticks"), asyncio.get_running_loop()
        self._assignor = Assignor(self._topic, partitions, who.address)
        self.fetcher = Fetcher(self._topic)
        self.is_shut_out = False
        """True if the group has members that use another assignor."""
        self.refusal = ""
        """This says why the last commit was refused, and is empty if it was accepted."""
        self._heard = 0.0
        self._is_joining, self._has_met_bad_header = True, False
        self._faust = faust_fixes.TickApp(
            cluster.prefix, self._topic, who.session, self._consumer, self._fetch, self._take
        )
        self.app = self._faust.app
        self.app.on_partitions_revoked.connect(self._on_revoked)
        self.app.on_partitions_assigned.connect(self._on_assigned)
        self._starting: asyncio.Task[None] | None = None

    @property
    def silence(self) -> float:
        """Return the seconds since the coordinator confirmed membership, or zero while joining."""
        return 0.0 if self._is_joining else time.monotonic() - self._heard

    def start(self) -> None:
        self._starting = asyncio.create_task(self.app.start())

    async def stop(self) -> None:
        if self._starting:
            self._starting.cancel()
            await self.app.stop()

    async def check(self) -> None:
        """Raise any pending error.

        aiokafka does so only in a fetch, and a standby never fetches.
        """
        starting, app = self._starting, self.app
        if starting and starting.done() and not starting.cancelled() and starting.exception():
            raise self._explained(starting.exception())
        if app.crashed:
            raise self._explained(app.crash_reason)
        if self._faust.consumer and self._coordinator:
            await self._faust.on_its_thread(self._check_group())

    async def commit(self, assignment: Assignment, offsets: Mapping[int, int]) -> bool:
        """Commit, and return whether the broker accepted.

        It accepts only the current generation.
        """
        whose = (assignment.generation, assignment.member, self._topic)
        try:
            sent = faust_fixes.commit(self._coordinator, *whose, offsets)
            codes = await patiently(self._faust.on_its_thread(sent), COMMIT_SECONDS)
        except (errors.KafkaError, TimeoutError) as error:
            self.refusal = type(error).__name__
            return False
        for code in codes & _DENIED:
            raise self._cluster.trouble(errors.for_code(code)(), f"commit {self._topic}")
        self.refusal = ", ".join(sorted(errors.for_code(code).__name__ for code in codes))
        return not codes

    async def log_starts(self, partitions: list[int]) -> dict[int, int]:
        return await self._offsets(self._faust.consumer.beginning_offsets, partitions)

    async def log_ends(self, partitions: list[int]) -> dict[int, int]:
        return await self._offsets(self._faust.consumer.end_offsets, partitions)

    @property
    def _coordinator(self) -> Any:
        return faust_fixes.coordinator_of(self._faust.consumer)

    def _consumer(self) -> AIOKafkaConsumer:
        who, callbacks = self._who, (self._on_heartbeat, self._on_fenced)

        class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
            async def start(self) -> None:
                await super().start()
                faust_fixes.watch_heartbeats(faust_fixes.coordinator_of(self), who.id, *callbacks)

        return Consumer(
            **self._cluster.async_consumer(),
            group_id=self._cluster.prefix,
            group_instance_id=who.id,
            partition_assignment_strategy=[self._assignor],
            # An offset that the log lacks is reported, and not replaced in silence.
            auto_offset_reset="none",
            # A larger fetch would hold up the other partitions.
            max_poll_records=20_000,
            # aiokafka leaves the group for good if nothing is fetched for this long, and nothing is
            # while a worker has no partitions, or warms up.
            max_poll_interval_ms=NEVER_MS,
            session_timeout_ms=int(1000 * who.session),
            heartbeat_interval_ms=int(1000 * min(who.session / 6, 3.0)),
            rebalance_timeout_ms=60_000,
            request_timeout_ms=int(1000 * max(90.0, 2 * who.session)),
        )

    async def _offsets(
        self, ask: Callable[[list[TopicPartition]], Any], partitions: list[int]
    ) -> dict[int, int]:
        try:
            asked = ask([TopicPartition(self._topic, index) for index in partitions])
            return {tp.partition: at for tp, at in (await self._faust.on_its_thread(asked)).items()}
        except errors.KafkaError as error:
            raise self._cluster.trouble(error, f"read {self._topic}") from None

    async def _fetch(self, consumer: AIOKafkaConsumer) -> list[Fetch]:
        try:
            return await self.fetcher.fetch(consumer)
        except errors.InconsistentGroupProtocolError:
            self.is_shut_out = True
        except Exception as error:
            if isinstance(error, UnicodeDecodeError) and not self._has_met_bad_header:
                self._has_met_bad_header = True
                faust_fixes.mend_headers()
                log.warning("A tick has a header whose name is not UTF-8. Reading is now slower.")
                self.fetcher.rewind()
            else:
                self.fetcher.cursors = {}
                self._loop.call_soon_threadsafe(self._host.fail, self._explained(error))
        return []

    async def _take(self, fetches: list[Fetch]) -> None:
        """Pass fetches to the host, and fail on an error. Faust would restart the agent instead."""
        try:
            await self._host.take(fetches)
        except Exception as error:
            self._host.fail(error)

    async def _check_group(self) -> None:
        try:
            self._coordinator.check_errors()
        except errors.InconsistentGroupProtocolError:
            self.is_shut_out = True  # It tries again.
        except (errors.KafkaError, asyncio.CancelledError) as error:
            raise self._explained(error) from None

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        self._is_joining = True
        with suppress(Exception):  # The host has recorded it, and will raise it.
            await self._host.on_rebalance(is_evicted=not self._coordinator.member_id)

    async def _on_assigned(self, *_: Any, **__: Any) -> None:
        group, (workers, you) = self._coordinator, self._assignor.member_list
        self._assignor.claim = Claim(self._who.address, workers[you].partitions, group.generation)
        self.is_shut_out, self._is_joining, self._heard = False, False, time.monotonic()
        others = workers[:you] + workers[you + 1 :]
        self._host.on_assigned(
            Assignment(group.generation, group.member_id, workers[you].partitions, others)
        )
        if workers[you].address != self._who.address:
            # It has replaced a worker with the same id. A rebalance tells the others its address.
            await self._faust.on_its_thread(self._rejoin())

    async def _rejoin(self) -> None:
        self._coordinator.request_rejoin()

    def _on_heartbeat(self) -> None:
        self._heard = time.monotonic()

    def _on_fenced(self) -> None:
        error = TailgaugeError(
            f"Another worker has joined the group {self._cluster.prefix} with --worker-id "
            f"{self._who.id}, and has taken this one's place. Give each worker an id of its own."
        )
        self._loop.call_soon_threadsafe(self._host.fail, error)

    def _explained(self, error: BaseException | None) -> BaseException:
        if error is None or isinstance(error, errors.KafkaError | asyncio.CancelledError):
            action = f"read {self._topic} in the group {self._cluster.prefix}"
            return self._cluster.trouble(error or ConnectionError(), action)
        return error
