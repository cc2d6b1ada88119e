"""The monitor as a Faust worker, whose partitions come and go.

The delivery guarantee is steps A to D below, which take a partition over, and 1 to 5 in `owned`.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from functools import partial

from streams.core.alarms.triage import Triage
from streams.core.ingest.roles import Role
from streams.core.ingest.validator import Share
from streams.core.messages import Alert
from streams.core.partition import Partition
from streams.core.portfolio.close_publisher import longest_record
from streams.core.times import SECOND
from streams.errors import TailgaugeError
from streams.hosts.group import Group, Worker, name_partitions
from streams.hosts.host import Host, Plan, bookmarks_in
from streams.hosts.kafka.alert_log import TopicAlerts
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.producer import Producer
from streams.hosts.kafka.broker.topics import ALERT_PARTITION, ensure_topics, home_partition
from streams.hosts.kafka.consumer.fetcher import Fetch
from streams.hosts.kafka.consumer.member import Assignment, Identity, Member
from streams.hosts.kafka.consumer.progress import Progress
from streams.hosts.kafka.health import BrokerWatch
from streams.hosts.kafka.outbox import Outbox
from streams.hosts.kafka.owned import Owned, apply_together
from streams.hosts.kafka.signing import find_or_make_key
from streams.hosts.kafka.sources.forwarder import Forwarder
from streams.hosts.kafka.state.changelog import Changelog, TopicRecords
from streams.hosts.kafka.state.compacted import StateTopic, compacted_reader
from streams.hosts.kafka.state.lookup import StateLookup
from streams.hosts.memory import give_back
from streams.hosts.notices import log
from streams.hosts.spending import SPENDING_KEY, spent_in
from streams.inference.llm.budget import Spent

BROKER_PATIENCE_SECONDS = 60
RETRY_SECONDS = 0.25
RESTATE_SECONDS = 60
STOP_SECONDS = 15
BURST_GAP_SECONDS = 0.03
"""A burst of ticks is over once none has come or been applied for this long."""
DELIVERY_PARTITION = 0
"""The worker that has this partition of the ticks also serves the subscribers."""


class KafkaHost(Host):
    alerts: TopicAlerts

    def __init__(self, plan: Plan, cluster: Cluster, who: Identity) -> None:
        super().__init__(plan)
        topics = ensure_topics(cluster, longest_record(plan.config.portfolios.options.window))
        self._cluster, self._who, self._count = cluster, who, topics["ticks"].partitions
        self.tick_topic = topics["ticks"].name
        self._home_of = partial(home_partition, partitions=self._count)
        self.alerts, self.largest_input = (
            TopicAlerts(cluster, Triage(plan.config)),
            topics["ticks"].room,
        )
        self._producer = Producer(cluster, topics, BROKER_PATIENCE_SECONDS)
        self._outbox, self._state = Outbox(self._producer), StateTopic(self._producer)
        self._lookup = StateLookup(cluster, BROKER_PATIENCE_SECONDS)
        self._member = Member(cluster, self._count, who, self)
        self._forwarder: Forwarder | None = None
        if plan.sources:
            ticks, app = topics["ticks"], self._member.app
            self._forwarder = Forwarder(self, cluster, ticks, app, BROKER_PATIENCE_SECONDS)
        self._turn = asyncio.Lock()
        self._owned: dict[int, Owned] = {}
        self._assignment: Assignment | None = None
        """The latest, which still holds while the group rebalances. None if it has been lost."""
        self._rebalancing_since: float | None = time.monotonic()
        self._is_assigned = asyncio.Event()
        self._committed: dict[int, int] = {}
        self._bookmarks: dict[str, bytes] = {}
        """The subscribers', as stored with the delivery workers' partition."""
        self._spent: dict[int, Spent] = {}
        """On language models, as stored with each partition that is being taken over."""
        self._restated = self._ticked = 0.0
        self._has_key = False
        self._chores: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        self.stage = f"reading {self._cluster.topic('firing')} and {self._cluster.topic('alerts')}"
        await self._producer.start()
        async with compacted_reader(self._cluster, self._producer, "firing") as reader:
            firing = await reader.read(ALERT_PARTITION)
        await self.alerts.open(firing)
        if self._forwarder:
            await self._forwarder.start()
        self._member.start()
        watch = BrokerWatch(self._cluster, self._producer, self._member, self._progress)
        self._chores = [
            self.spawn(self._follow_group()),
            self.spawn(self.alerts.follow()),
            self.spawn(watch.run(self.note_trouble, BROKER_PATIENCE_SECONDS)),
        ]

    async def close(self) -> None:
        for task in self._chores:
            task.cancel()
        if self._forwarder:  # While its agent is still there.
            await self._forwarder.stop()
        stopping = (
            self.alerts.stop(),
            self._member.stop(),
            self._producer.stop(),
            self.off_loop(self._lookup.close),
        )
        await asyncio.wait(map(asyncio.create_task, stopping), timeout=STOP_SECONDS)

    async def take(self, fetches: list[Fetch]) -> None:
        """Each is of another partition."""
        for fetch in fetches:
            if (owned := self._owned.get(fetch.partition)) and fetch.answer:
                owned.progress.observe(fetch.answer.end)
        self._note_ticks(fetches)
        async with self._exclusive():
            usable: dict[Owned, Fetch] = {}
            for fetch in fetches:
                owned = self._owned.get(fetch.partition)
                if owned is None or fetch.cursor != owned.progress.cursor:
                    continue  # It was fetched before a rebalance or a seek, and will be again.
                if fetch.start != owned.progress.position:  # Faust has dropped the fetch before it.
                    self._read_on([owned.progress])
                elif fetch.is_out_of_range:
                    starts = await self._member.log_starts([fetch.partition])
                    await owned.pass_expired(fetch, starts[fetch.partition])
                    self._read_on([owned.progress])
                else:
                    usable[owned] = fetch
            await apply_together(usable, self._outbox)
        self._note_ticks(fetches)

    def _note_ticks(self, fetches: list[Fetch]) -> None:
        if any(fetch.records for fetch in fetches):
            self._ticked = time.monotonic()

    async def checkpoint(self, *, is_final: bool = False) -> None:
        """It gives way to bursts of ticks, for one interval in all. Then they take turns."""
        patience = self.plan.checkpoint / SECOND
        for index, owned in list(self._owned.items()):
            has_more = True
            while has_more:
                while patience > 0 and time.monotonic() - self._ticked < BURST_GAP_SECONDS:
                    await asyncio.sleep(BURST_GAP_SECONDS)
                    patience -= BURST_GAP_SECONDS
                async with self._exclusive():
                    is_ours = self._owned.get(index) is owned
                    has_more = is_ours and await owned.store_slice(is_final=is_final)
        # The group's offsets only show the lag. But a commit that is taken proves the ownership.
        offsets = {index: owned.stored for index, owned in self._owned.items()}
        obsolete = {owned: len(owned.obsolete) for owned in self._owned.values() if owned.obsolete}
        is_due = (
            offsets and (obsolete or offsets != self._committed) and not self._rebalancing_since
        )
        if is_due and self._assignment and await self._member.commit(self._assignment, offsets):
            self._committed = offsets
            for owned, count in obsolete.items():
                async with self._exclusive():
                    await owned.delete(count)

    async def _take_over(self, assignment: Assignment) -> None:
        """It gives up if the group rebalances meanwhile, and keeps what it has taken by then."""
        await self._serve_subscribers(assignment)
        # A. Build each new partition from its stored state. If that is refused, nothing is written.
        gained = await self._recover(assignment, sorted({*assignment.partitions} - {*self._owned}))
        if not self._has_key:  # Only now, when the workers of an earlier release have gone.
            self.stage = f"reading the signing key in {self._cluster.topic('state')}"
            self._outbox.key = await find_or_make_key(self._cluster, self._producer)
            self._has_key = True
        # B. Begin a new term, which hides whatever an earlier owner may yet write.
        if not await self._is_owner(assignment, gained):
            return
        await asyncio.gather(
            *(each.changelog.write(each.partition.claim) for each in gained.values())
        )
        # C. If they are still ours, any later owner will see that term, and take a later one.
        if not await self._is_owner(assignment, gained):
            return
        for index, owned in gained.items():
            self.stage = f"warming up and storing partition {index}"
            async with self._exclusive():
                if not self._holds(assignment):
                    return
                await owned.take_up()
                self._keep({**self._owned, index: owned})
                self.spending.take_up(index, self._spent.pop(index), self._count)
        await self._serve_subscribers(assignment)
        await self._restate_firing()
        if self._holds(assignment):
            # D. Read on from each ledger's offset, whatever the group has committed.
            self._read_on(owned.progress for owned in gained.values())
            kept = sorted({*self._owned} - {*gained})
            also = f" It kept {kept}." if kept else ""
            log.info(f"This worker has partitions {sorted(self._owned)}.{also}")

    async def _recover(self, assignment: Assignment, indices: list[int]) -> dict[int, Owned]:
        if not indices:
            return {}
        self.stage = f"asking where the ticks of {name_partitions(indices)} start"
        starts, gained = await self._member.log_starts(indices), {}
        async with compacted_reader(self._cluster, self._producer, "state") as reader:
            for i in indices:
                if not self._holds(assignment):
                    break
                self.stage = f"reading the stored state of partition {i}"
                records = TopicRecords(i, partial(self._lookup.fetch, i))
                await reader.read_state(records)
                share = Share(i, self._count, self._home_of)
                built = await self.off_loop(Partition, self.plan.config, records, share, starts[i])
                if i == DELIVERY_PARTITION:
                    self._bookmarks = bookmarks_in(records)
                self._spent[i] = spent_in(records)
                records.forget_values()
                changelog = Changelog(self._state, assignment.generation, records)
                gained[i] = Owned(self, self._outbox, self.tick_topic, built, changelog)
        return gained

    async def _is_owner(self, assignment: Assignment, gained: Mapping[int, Owned]) -> bool:
        """A broker takes a commit only from the group's present generation."""
        offsets = {index: owned.stored for index, owned in gained.items()}
        asking = self.stage = "asking the group's coordinator to confirm its partitions"
        while self._holds(assignment) and offsets:
            if await self._member.commit(assignment, offsets):
                break
            self.stage = f"{asking}, and gets {self._member.refusal}"
            await asyncio.sleep(RETRY_SECONDS)
        return self._holds(assignment)

    async def on_rebalance(self, *, is_evicted: bool) -> None:
        """Store what there is, so that a partition's next owner has nothing to redo."""
        self._rebalancing_since = self._rebalancing_since or time.monotonic()
        self.stop_delivery()
        if is_evicted and self._assignment:
            log.warning("The group went on without this worker, which gives up its partitions.")
            self.recovered, self._assignment = False, None
            self._keep({})
            if self._forwarder:
                self._forwarder.on_assigned(())
        async with self._exclusive():
            # A takeover that held the turn may have started delivery workers, or added a partition.
            self.stop_delivery()
            if self._assignment is None:
                self._keep({})
            for owned in self._owned.values():
                owned.progress.cursor = None
                await owned.store()
            self._member.fetcher.cursors = {}

    def on_assigned(self, assignment: Assignment) -> None:
        is_unbroken = self._assignment and assignment.follows(self._assignment)
        still_ours = assignment.partitions if is_unbroken else ()
        self._keep({i: owned for i, owned in self._owned.items() if i in still_ours})
        self._assignment, self._rebalancing_since, self._committed = assignment, None, {}
        self.recovered = self.recovered and len(self._owned) == len(assignment.partitions)
        self._read_on(self._progress().values())
        self._is_assigned.set()
        if self._forwarder:
            self._forwarder.on_assigned(assignment.partitions)

    async def _follow_group(self) -> None:
        while await self._is_assigned.wait():
            self._is_assigned.clear()
            if self._assignment:
                await self._take_over(self._assignment)
                await asyncio.to_thread(give_back)

    def _holds(self, assignment: Assignment) -> bool:
        return self._assignment is assignment and self._rebalancing_since is None

    def _keep(self, owned: dict[int, Owned]) -> None:
        self._owned, self.partitions = owned, {i: each.partition for i, each in owned.items()}
        self.spending.keep(owned)

    def _read_on(self, partitions: Iterable[Progress]) -> None:
        """Have these fetched from their positions, whatever has been fetched already."""
        for progress in partitions:
            progress.seek()
        cursors = {index: progress.cursor for index, progress in self._progress().items()}
        self._member.fetcher.cursors = {i: cursor for i, cursor in cursors.items() if cursor}

    def _progress(self) -> dict[int, Progress]:
        return {index: owned.progress for index, owned in self._owned.items()}

    async def heartbeat(self) -> None:
        stage = self._awaited()
        self.recovered, self.stage = stage is None, stage or self.stage
        for owned in self._owned.values():
            owned.is_shown |= self.recovered
        if self.ready and self._rebalancing_since is None:
            sources = self._forwarder.watch if self._forwarder else None
            async with self._exclusive():
                for owned in self._owned.values():
                    await owned.write_due_records(sources)
            if time.monotonic() - self._restated >= RESTATE_SECONDS:
                await self._restate_firing()

    def _awaited(self) -> str | None:
        """What it must do before it is ready. It stays ready through a short rebalance."""
        group = f"the consumer group {self._cluster.prefix}"
        if self._member.is_shut_out:
            return f"kept out of {group} by another program, or by workers of an earlier release"
        if self._assignment is None:
            return f"joining {group}, which waits for members that have gone to time out"
        if self._is_rebalance_overdue():
            return f"waiting for the other members of {group} to rebalance"
        if len(self._owned) < len(self._assignment.partitions) or not self._has_key:
            return self.stage
        behind = {i: each.lag for i, each in self._progress().items() if not each.recovered}
        if behind:
            return f"catching up on {sum(behind.values()):,} messages of {name_partitions(behind)}"
        if self._forwarder and not self._forwarder.watch.has_begun:
            return "waiting for a worker to begin reading the sources"
        return None

    def _is_rebalance_overdue(self) -> bool:
        """The group may then have gone on without this worker, which would not have been told."""
        since = self._rebalancing_since
        return since is not None and time.monotonic() - since > self._who.session

    async def write_input(self, records: list[tuple[str, bytes]], role: Role = "monitor") -> None:
        async with self._exclusive():
            await self._outbox.input(records, role)

    async def write_handling(self, records: list[tuple[int, bytes]], role: Role) -> None:
        async with self._exclusive():
            await self._outbox.handling(records, role)

    async def announce(self, alert: Alert) -> None:
        async with self._exclusive():
            await self._outbox.alerts([alert])

    async def store_bookmark(self, key: str, record: bytes) -> None:
        async with self._exclusive():
            await self._write_bookmark(key, record)

    async def store_spending(self, partition: int, record: bytes) -> bool:
        async with self._exclusive():
            # Once a rebalance has begun, the next owner may have read the partition's state.
            if self._rebalancing_since or partition not in self._owned:
                return False
            await self._owned[partition].changelog.write({SPENDING_KEY: record})
            return True

    def firing(self) -> list[Alert]:
        return list(self.alerts.firing.values())

    def present(self) -> dict[int, Partition]:
        owned = {} if self._failure or self._is_rebalance_overdue() else self._owned
        return {index: each.partition for index, each in owned.items() if each.is_shown}

    def group(self) -> Group:
        held = self._assignment
        ours, others = (held.partitions, held.others) if held else ((), ())
        worker = Worker(self._who.address, ours)
        return Group(self._cluster.prefix, self._count, self._home_of, worker, others)

    def lag(self) -> dict[int, int]:
        progress = self._progress() if self.trouble is None else {}
        return {index: each.lag for index, each in progress.items()}

    def source_lag(self) -> dict[str, int]:
        return self._forwarder.lag() if self._forwarder else {}

    @asynccontextmanager
    async def _exclusive(self) -> AsyncIterator[None]:
        """One step at a time, and none after a failure, which may have left outputs unsent."""
        async with self._turn:
            self.raise_failure()
            try:
                yield
            except Exception as error:
                self.fail(error)
                self.raise_failure()

    async def _restate_firing(self) -> None:
        """The firing topic may be ahead of the checkpoint, or have had a woken worker's writes."""
        async with self._exclusive():
            self._restated = time.monotonic()
            try:
                await self.alerts.catch_up()
            except TailgaugeError:
                return  # The broker has gone, and may come back.
            if self._rebalancing_since is None:
                await self._outbox.restate(self.alerts.firing.values(), self.partitions)

    async def _serve_subscribers(self, assignment: Assignment) -> None:
        async with self._exclusive():
            if (
                DELIVERY_PARTITION in self._owned
                and self._holds(assignment)
                and not self.delivery_workers
            ):
                await self.start_delivery(self._bookmarks, self._write_bookmark)

    async def _write_bookmark(self, key: str, record: bytes) -> None:
        if owned := self._owned.get(DELIVERY_PARTITION):
            self._bookmarks[key] = record
            await owned.changelog.write({key: record})
