"""A worker's part in reading the sources. All of them watch, and one at a time forwards."""

import asyncio
from collections.abc import Collection

import faust

from streams.hosts.host import Host
from streams.hosts.kafka.broker.cluster import Cluster
from streams.hosts.kafka.broker.topics import Topic
from streams.hosts.kafka.consumer import faust_fixes
from streams.hosts.kafka.sources.agent import ForwardingAgent
from streams.hosts.kafka.sources.offsets import REQUEST_SECONDS, SourceOffsets, check_topics
from streams.hosts.kafka.sources.retries import FAILURES, Retries
from streams.hosts.kafka.sources.session import Session
from streams.hosts.kafka.sources.watch import SourceWatch
from streams.hosts.notices import log
from streams.waiting import patiently

STOP_SECONDS = 5


class Forwarder:
    """The worker that has the last partition of the ticks forwards every source."""

    def __init__(
        self, host: Host, cluster: Cluster, ticks: Topic, app: faust.App, patience: int
    ) -> None:
        """It gives up if it has failed for `patience` seconds."""
        check_topics(cluster, sources := host.plan.sources)
        self._host, self._cluster, self._ticks, self._patience = host, cluster, ticks, patience
        self._topics = sorted({str(source.topic) for source in sources})
        faust_fixes.leave_records_bare(self._topics)
        self._agent, self._offsets = ForwardingAgent(app), SourceOffsets(cluster, sources)
        self.watch = SourceWatch(self._offsets, ticks)
        self._is_ours, self._is_resting = asyncio.Event(), asyncio.Event()
        self._has_joined = asyncio.Event()
        self._is_stopping = self._has_met_bad_header = False
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        try:
            await self._offsets.start()
        except FAILURES as error:
            raise self._cluster.trouble(error, f"read {', '.join(self._topics)}") from None
        self._tasks = [*map(self._host.spawn, (self._keep_watch(), self._run()))]

    async def stop(self) -> None:
        """Let a transaction finish, since an open one would hold up the tick topic."""
        self._is_stopping = True
        self._is_ours.clear()
        if self._tasks:
            resting = asyncio.create_task(self._is_resting.wait())
            await asyncio.wait([resting], timeout=STOP_SECONDS)
            for task in (resting, *self._tasks):
                task.cancel()
        await self._offsets.stop()

    def on_assigned(self, partitions: Collection[int]) -> None:
        self._has_joined.set()
        is_ours = self._ticks.partitions - 1 in partitions and not self._is_stopping
        (self._is_ours.set if is_ours else self._is_ours.clear)()

    def lag(self) -> dict[str, int]:
        lag = self.watch.lag
        return {} if lag is None else {x.name: lag[str(x.topic)] for x in self._host.plan.sources}

    async def _keep_watch(self) -> None:
        """Not before Faust has started: if it is stopped meanwhile, the process may never end."""
        await self._has_joined.wait()
        await self.watch.run(self._retries())

    async def _run(self) -> None:
        while True:
            self._is_resting.set()
            await self._is_ours.wait()
            self._is_resting.clear()
            log.info(f"This worker forwards the ticks of {', '.join(self._topics)}.")
            retries = self._retries()
            while self._is_ours.is_set():
                try:
                    await self._forward(retries)
                except UnicodeDecodeError:
                    if self._has_met_bad_header:
                        raise
                    self._has_met_bad_header = True
                    faust_fixes.mend_headers()
                    log.warning("A source has a header whose name is not UTF-8. Reading is slower.")
                except FAILURES as error:
                    why = type(error).__name__
                    log.warning(f"Forwarding stopped ({why}), and resumes from its last commit.")
                    await retries.wait_after(error)

    async def _forward(self, retries: Retries) -> None:
        """Until another worker is to, or the sources' partitions change."""
        self.watch.partitions = partitions = await self._offsets.partitions()

        def is_wanted() -> bool:
            return self._is_ours.is_set() and self.watch.partitions == partitions

        session = Session(self._host, self._cluster, self._ticks, self._offsets)
        try:
            await patiently(session.open(partitions), REQUEST_SECONDS)
            await session.forward(self._agent, is_wanted, retries.reset)
        finally:
            await session.close()

    def _retries(self) -> Retries:
        return Retries(self._cluster, self._topics, self._patience)
