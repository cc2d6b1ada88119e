"""What every live host does: run the core off the event loop, keep time, and checkpoint."""

import asyncio
import gc
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from prometheus_client import Histogram

from streams.core.alarms.handling import Handling
from streams.core.config import Config
from streams.core.ingest.batch import Batch
from streams.core.ingest.lines import LARGEST_MESSAGE, Message
from streams.core.ingest.roles import Role
from streams.core.ingest.sources import Source
from streams.core.ingest.ticks import Ticks, encode_clock
from streams.core.messages import Alert, Outputs
from streams.core.partition import Partition
from streams.core.positions.portfolios import Portfolios
from streams.core.times import SECOND
from streams.core.views import PendingRequest, SymbolView
from streams.delivery.log import AlertLog
from streams.delivery.subscriber import Subscriber
from streams.delivery.worker import BOOKMARK_KEY, DeliveryWorker, Save
from streams.errors import StoreError
from streams.files.series import PriceSeries
from streams.hosts.alarm_watch import due_records
from streams.hosts.book_clock import BookClock
from streams.hosts.book_watch import BookWatch
from streams.hosts.cautions import retired_cautions, symbol_cautions, unmatched_limits
from streams.hosts.group import Group
from streams.hosts.idle import IdleClock, SilenceGuard, StaleClock
from streams.hosts.notices import Notices, log
from streams.hosts.recent_alerts import RecentAlerts
from streams.hosts.source_reader import SourceReader
from streams.hosts.spending import Spending
from streams.hosts.watchdog import Watchdog
from streams.inference.dispatch import POLL_SECONDS, Dispatcher
from streams.inference.roster import budget_of

HEARTBEAT_SECONDS = 0.25
REVALUE_SECONDS = 0.4
REVIEW_SECONDS = 1.0
"""Between two looks at the acknowledged alarms and the silences."""
WARMED_AT_ONCE = 250

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


def now() -> int:
    """The wall clock, in microseconds."""
    return time.time_ns() // 1000


@dataclass(frozen=True)
class Plan:
    """What a live host is to do, wherever its ticks come from."""

    config: Config
    idle: int = 5 * SECOND
    checkpoint: int = 5 * SECOND
    warm_up: Mapping[str, PriceSeries] = field(default_factory=dict)
    dispatcher: Dispatcher | None = None
    """For batched models."""
    stale_after: int = 0
    subscribers: tuple[Subscriber, ...] = ()
    max_series: int = 100_000
    portfolio_wait: int = 5 * SECOND
    sources: tuple[Source, ...] = ()


class Host(ABC):
    """The partitions are only ever changed on one thread, the core's, which is not the loop's."""

    alerts: AlertLog
    largest_input = LARGEST_MESSAGE
    """The bytes that a record of `write_input` may take."""
    tick_topic = ""
    """Empty where there is no broker."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.partitions: dict[int, Partition] = {}
        self.recovered = False
        """Whether the partitions hold the present, and not a checkpoint on its way there."""
        self.stage = "compiling its models"
        """What it is doing, while it has not recovered."""
        self.trouble: str | None = None
        """Why it is cut off from its broker or its disk, while it is."""
        self.missed_messages = 0
        self.refusals: Counter[str] = Counter()
        """Of HTTP requests, by reason."""
        self.sources = {source.name: SourceReader(source) for source in plan.sources}
        self.batch_seconds = Histogram(
            "tailgauge_batch_seconds",
            "Time to run a batch of messages through the core, refits included.",
            registry=None,
        )
        self.delivery_workers: list[DeliveryWorker] = []
        """Empty while another worker serves the subscribers."""
        self._deliveries: list[asyncio.Task[None]] = []
        self._idle, self._stale = IdleClock(plan.idle), StaleClock(plan.stale_after, plan.config)
        self._books = BookClock(plan.config, plan.idle, plan.portfolio_wait)
        self.book_watch = BookWatch()
        self.fetch_prices: Callable[[], Awaitable[None]] | None = None
        """It gives the `book_watch` those of the other workers. The web service sets it."""
        self._silence = SilenceGuard(now())
        self._core = ThreadPoolExecutor(1, thread_name_prefix="core")
        self._failure: BaseException | None = None
        self.notices, self.recent_alerts = Notices(), RecentAlerts()
        self.watchdog = Watchdog()
        lanes = plan.dispatcher.lanes.values() if plan.dispatcher else ()
        self.spending = Spending(budget_of(lane.engine for lane in lanes), self.store_spending)

    @abstractmethod
    async def start(self) -> None:
        """Recover, and begin to take ticks. `recovered` may become true later."""

    @abstractmethod
    async def checkpoint(self, *, is_final: bool = False) -> None:
        """Store what has changed. If it `is_final`, store a snapshot of every symbol too."""

    @abstractmethod
    async def close(self) -> None:
        """Let go of everything, storing nothing. Safe even if `start` failed."""

    @abstractmethod
    async def heartbeat(self) -> None:
        """Write the clock records and reports that are due into the input."""

    @abstractmethod
    async def write_input(self, records: list[tuple[str, bytes]], role: Role = "monitor") -> None:
        """Append records, each with its symbol, to the input, as sent by that `role`."""

    @abstractmethod
    async def write_handling(self, records: list[tuple[int, bytes]], role: Role) -> None:
        """The same of acknowledgements and silences, each with the partition that it is for."""

    async def write_answers(self, records: list[tuple[str, bytes]]) -> None:
        await self.write_input(records)

    @abstractmethod
    async def announce(self, alert: Alert) -> None:
        """Add an alert that the core did not raise to the log."""

    @abstractmethod
    async def store_bookmark(self, key: str, record: bytes) -> None:
        """Keep how far a subscriber has got, with the state."""

    @abstractmethod
    async def store_spending(self, partition: int, record: bytes) -> bool:
        """Keep what language models have cost, unless the partition may have another owner."""

    @property
    def ready(self) -> bool:
        return self.recovered and self.trouble is None

    @property
    def why_unready(self) -> str:
        return self.trouble or f"The monitor is {self.stage}."

    def note_trouble(self, trouble: str | None) -> None:
        if trouble and not self.trouble:
            log.warning(f"{trouble} No ticks are taken meanwhile.")
        elif self.trouble and not trouble:
            log.warning("Ticks are taken again.")
        self.trouble = trouble

    def lag(self) -> dict[int, int] | None:
        """Messages that wait on each partition; None where there is no broker."""
        return None

    def source_lag(self) -> dict[str, int]:
        """Messages that wait on each source's topic, where that is known."""
        return {}

    def group(self) -> Group:
        return Group()

    def present(self) -> dict[int, Partition]:
        """The partitions that have recovered, and whose figures may therefore be shown."""
        return dict(self.partitions) if self.recovered else {}

    def cautions(self) -> list[str]:
        """About this process's symbols."""
        config, views = self.plan.config, views_of(self.partitions)
        is_whole = len(self.partitions) == self.group().partitions
        unmatched = unmatched_limits(
            config, {x.symbol: bool(x.book) for x in views} if is_whole else {}
        )
        return [
            *config.alert_cautions(),
            *config.calendar_cautions(now()),
            *unmatched,
            *self.retired_cautions(),
            *symbol_cautions(views),
        ]

    def retired_cautions(self) -> list[str]:
        retired = {name for each in list(self.partitions.values()) for name in each.retired()}
        return list(retired_cautions(retired, self.plan.warm_up, self.plan.config))

    def firing(self) -> list[Alert]:
        """The open alerts, of every worker."""
        return [alert for each in list(self.partitions.values()) for alert in each.firing()]

    def pending(self) -> list[PendingRequest]:
        return [asked for each in list(self.partitions.values()) for asked in each.pending()]

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop`, then checkpoint. After a failure nothing more is stored."""
        watching = self.spawn(self._watch_models())
        try:
            await self._serve(stop)
        finally:
            watching.cancel()

    async def _serve(self, stop: asyncio.Event) -> None:
        await self.off_loop(_compile_kernels, self.plan.config)
        # A full collection would go through all that was imported, and stall the ticks.
        gc.freeze()
        self.stage = "recovering its state"
        await self.start()
        self._silence = SilenceGuard(now())
        watches = self._keep_pulse(), self._watch_books(), self._follow_prices(), self._review()
        storing = self._keep_storing(stop), self.spending.run()
        chores = list(map(self.spawn, (*storing, self._dispatch(), *watches)))
        try:
            while not stop.is_set():
                await asyncio.sleep(HEARTBEAT_SECONDS)
                self.raise_failure()
                await self.heartbeat()
            await chores[0]  # A checkpoint that was cut short would leave a slice unstored.
        finally:
            for chore in chores:
                chore.cancel()
            self.stop_delivery()
        self.recovered, self.stage = False, "stopping"
        await self.spending.flush()
        await self.checkpoint()
        # Applying the log again is exact only on the same versions, and an upgrade may follow.
        await self.checkpoint(is_final=True)

    async def _keep_storing(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            try:
                async with asyncio.timeout(max(self.plan.checkpoint / SECOND, HEARTBEAT_SECONDS)):
                    await stop.wait()
            except TimeoutError:
                await self.spending.flush()
                await self.checkpoint()

    async def _dispatch(self) -> None:
        """Not while recovering, when the input may yet bring the answers that seem to be due."""
        if (dispatcher := self.plan.dispatcher) is None:
            return
        dispatcher.start()
        while True:
            await asyncio.sleep(POLL_SECONDS)
            if self.ready and (records := dispatcher.exchange(self.pending())):
                await self.write_answers(records)

    async def _watch_books(self) -> None:
        while True:
            await asyncio.sleep(REVALUE_SECONDS)
            if self._has_books() and (found := await self.off_loop(self._revalue)):
                await self.write_answers(found)

    async def _review(self) -> None:
        def due(partitions: list[Partition]) -> list[tuple[int, bytes]]:
            return [(x.index, body) for x in partitions for body in due_records(x, now())]

        while True:
            await asyncio.sleep(REVIEW_SECONDS)
            handled = [x for x in self.present().values() if x.handling() != Handling()]
            if self.ready and handled and (records := await asyncio.to_thread(due, handled)):
                with suppress(StoreError):  # They are found again once the disk has room.
                    await self.write_handling(records, "monitor")

    async def _follow_prices(self) -> None:
        """Apart from the revaluing, which a worker that does not answer would hold up."""
        while True:
            await asyncio.sleep(REVALUE_SECONDS)
            if self.fetch_prices and self._has_books() and self.group().others:
                await self.fetch_prices()
            else:
                self.book_watch.trouble = None

    def _has_books(self) -> bool:
        return self.ready and any(each.has_portfolios() for each in self.partitions.values())

    def _revalue(self) -> list[tuple[str, bytes]]:
        return self.book_watch.due(list(self.partitions.values()), now())

    async def refresh_prices(self) -> None:
        """Have the portfolios' views show every tick that this worker has applied."""
        await self.off_loop(self.book_watch.refresh, list(self.partitions.values()))

    async def _watch_models(self) -> None:
        """From the very start, since a model that hung will hang again in recovery."""
        while True:
            self.watchdog.check()
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _keep_pulse(self) -> None:
        while True:
            self._silence.pulse(now(), is_cut_off=self.trouble is not None)
            await asyncio.sleep(HEARTBEAT_SECONDS)

    async def start_delivery(self, records: Mapping[str, bytes], enrol: Save) -> None:
        """`records` are the stored bookmarks. `enrol` stores a bookmark while the host recovers."""
        self.stop_delivery()
        for subscriber in self.plan.subscribers:
            stored = records.get(BOOKMARK_KEY + subscriber.name)
            worker = DeliveryWorker(subscriber, self.alerts, stored, self.store_bookmark)
            if stored is None:  # Before any alert is raised that it could miss.
                await enrol(*worker.record(worker.bookmark))
            self.delivery_workers.append(worker)
            self._deliveries.append(self.spawn(worker.run()))

    def stop_delivery(self) -> None:
        for delivery in self._deliveries:
            delivery.cancel()
        self.delivery_workers, self._deliveries = [], []

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run beside the host, which ends if `work` raises."""

        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                if error := task.exception():
                    self.fail(error)
            elif not task.cancelling():  # A library let the cancelling of its own task escape.
                self.fail(RuntimeError(f"{work!r} was cancelled from within"))

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        return task

    def fail(self, error: BaseException) -> None:
        """Memory may now disagree with what was sent or stored, so the process must end."""
        self.recovered, self.stage = False, "stopping after an error"
        self._failure = self._failure or error

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    async def off_loop(self, work: Callable[[*Arguments], Result], *args: *Arguments) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._core, work, *args)

    def apply(self, partition: Partition, messages: Batch | list[Message]) -> Outputs:
        """On the core's thread."""
        known = partition.count()
        with self.batch_seconds.time():
            outputs = partition.apply(messages)
        self._idle.heard(outputs.accepted, now())
        new = partition.names()[known:] if partition.count() > known else []
        self.notices.note_new([name for name in new if not partition.is_portfolio(name)])
        return outputs

    def note(self, outputs: Outputs) -> None:
        """This puts the alerts into words, so send what cannot wait first."""
        self.notices.note_faults(outputs)
        self.recent_alerts.note(outputs.alerts)

    def take_up(self, partition: Partition) -> Iterator[Outputs]:
        """On the core's thread: warm up a partition's new symbols, and start its idle clock.

        The host sends each of the outputs and then stores the state, so that memory stays flat.
        """
        moment, outputs = now(), partition.take_opening()
        partition.audit_settings(moment)
        if partition.is_migrating:
            log.info(f"Partition {partition.index}: its state is being stored again, in format 2.")
        for change, symbols in partition.changes.items():
            log.warning(f"The models have changed: {change}, on {symbols:,} symbols.")
        recovered, counted = _symbols(partition), partition.count()
        for symbol, series in self.plan.warm_up.items():
            # A bar that is still running stays open for the live ticks.
            timetable = self.plan.config.timetable(symbol)
            over = timetable.end_of(timetable.bar_of(series.last)) <= moment or series.is_index
            partition.warm_up(symbol, series.ticks(close=over), outputs, is_index=series.is_index)
            if partition.count() >= counted + WARMED_AT_ONCE:
                yield outputs
                outputs, counted = Outputs(), partition.count()
        if _symbols(partition):
            warmed = _symbols(partition) - recovered
            log.info(
                "Partition %d: %d symbols recovered, %d warmed up.",
                partition.index,
                recovered,
                warmed,
            )
        self._idle.heard(names := partition.names(), now())
        self._stale.forget(names)
        self._books.forget(names)
        yield outputs

    def due_clocks_and_calls(
        self, partition: Partition, heard_until: int
    ) -> tuple[list[tuple[str, bytes]], list[tuple[str, bytes]]]:
        """On the core's thread, so that a batch being applied is not mistaken for silence.

        Ticks sent after `heard_until` may be on their way, so later silence closes no bar.
        """
        if not self._silence.is_trusted(moment := now()):
            return [], []
        clocks = partition.clocks()
        idle = self._idle.due(clocks, min(moment, heard_until))
        stale = self._stale.due(clocks, moment)
        return [*idle.items(), *stale.items()], self._books.due(partition.portfolios(), moment)


def views_of(partitions: Mapping[int, Partition], symbol: str | None = None) -> list[SymbolView]:
    """All their symbols, or just one with its history. It may wait for the core's thread."""
    if symbol is None:
        return [view for partition in list(partitions.values()) for view in partition.views()]
    return [view for partition in list(partitions.values()) if (view := partition.view(symbol))]


def frozen_positions(host: Host, views: list[SymbolView]) -> dict[str, list[str]]:
    """Of the portfolios among these that hold a frozen price, which may be another worker's."""
    books = {view.symbol: view.book.figures.positions.symbols for view in views if view.book}
    frozen = {x.symbol for x in host.firing() if x.kind == "frozen_price"} if books else set()
    return {name: held for name in books if (held := sorted(frozen.intersection(books[name])))}


def next_of(steps: Iterator[Result]) -> Result | None:
    return next(steps, None)


def bookmarks_in(records: Mapping[str, bytes]) -> dict[str, bytes]:
    return {key: records[key] for key in records if key.startswith(BOOKMARK_KEY)}


def _symbols(partition: Partition) -> int:
    return sum(not partition.is_portfolio(name) for name in partition.names())


def _compile_kernels(config: Config) -> None:
    """Run two bars through a spare partition, so that no real tick waits for the compiler."""
    ticks = Ticks.of_prices(np.arange(2) * config.bar, np.ones(2), close=True)
    spare = Partition(replace(config, portfolios=Portfolios()), {})
    spare.warm_up("A", [ticks], Outputs())
    spare.apply([Message(0, 0, encode_clock("A", 0))])
    spare.views()
