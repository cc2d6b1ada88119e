"""A partition that a worker has: its ticks in, and its outputs and state out, in steps 1 to 5."""

from collections import deque
from collections.abc import Iterator, Mapping

from streams.core.messages import Outputs
from streams.core.partition import Partition
from streams.core.portfolio.records import InputRecord
from streams.core.state.checkpoints import Checkpoint
from streams.core.times import AFTER_ALL
from streams.hosts.host import Host, next_of, now
from streams.hosts.kafka.consumer.fetcher import Fetch
from streams.hosts.kafka.consumer.intake import count_expired, read_fetch
from streams.hosts.kafka.consumer.progress import Progress
from streams.hosts.kafka.outbox import Outbox
from streams.hosts.kafka.sources.watch import SourceWatch
from streams.hosts.kafka.state.changelog import Changelog


async def apply_together(fetches: Mapping["Owned", Fetch], outbox: Outbox) -> None:
    # 1. Apply the ticks. Those that the state already reflects change nothing.
    made = {owned.partition: await owned.apply(fetch) for owned, fetch in fetches.items()}
    # 2. Send the outputs, and await the broker's acknowledgement.
    await outbox.outputs(made)
    for owned, fetch in fetches.items():
        owned.finish(fetch, made[owned.partition])


class Owned:
    """The host calls one of its coroutines at a time, and none after one has raised."""

    def __init__(
        self, host: Host, outbox: Outbox, topic: str, partition: Partition, changelog: Changelog
    ) -> None:
        self._host, self._outbox, self._topic = host, outbox, topic
        self.partition, self.changelog = partition, changelog
        self.progress = Progress(partition.offset)
        self.stored = partition.offset + 1
        """The next offset after what is stored."""
        self.is_shown = False
        """Once the worker has been ready with it, its figures are served while others recover."""
        self.obsolete: list[str] = []
        """The records that the stored ledger no longer leads to."""
        self._slices: Iterator[Checkpoint] | None = None
        self._calls = deque[tuple[int, list[InputRecord]]]()
        """Portfolios' calls that wait for the sources, with the moments when they fell due."""

    async def take_up(self) -> None:
        """Warm up its new symbols. The tick topic does not hold the warm-up, so store it now."""
        steps = self._host.take_up(self.partition)
        while outputs := await self._host.off_loop(next_of, steps):
            await self._outbox.outputs({self.partition: outputs})
            await self.store()

    async def apply(self, fetch: Fetch) -> Outputs:
        host, partition, outputs = self._host, self.partition, Outputs()
        if fetch.records:
            batch = read_fetch(self._topic, fetch, partition, self._outbox.key)
            outputs = await host.off_loop(host.apply, partition, batch)
        if fetch.end - 1 > partition.offset:  # It ends with markers, or with aborted ticks.
            await host.off_loop(partition.skip_to, fetch.end - 1)
        return outputs

    def finish(self, fetch: Fetch, sent: Outputs) -> None:
        self.progress.advance(fetch)
        self._host.note(sent)

    async def store_slice(self, *, is_final: bool = False) -> bool:
        """Begin a checkpoint, or go on with it. Give whether there are more slices."""
        self._slices = self._slices or self.partition.checkpoint(is_final=is_final)
        if checkpoint := await self._host.off_loop(next_of, self._slices):
            # 3. Store the snapshots and the log record, which count for nothing yet.
            await self.changelog.write(checkpoint.records)
            if not checkpoint.ledger:
                return True
            # 4. Only then store the ledger, with the offset before which nothing is needed again.
            await self.changelog.write(checkpoint.ledger)
            self.stored = checkpoint.offset + 1
            self.obsolete += checkpoint.obsolete
        self._slices = None
        return False

    async def store(self) -> None:
        """Finish the checkpoint that is under way, or make one."""
        while await self.store_slice():
            pass

    async def delete(self, count: int) -> None:
        """Delete the first `count` obsolete records. A commit has been taken since their ledger."""
        # 5. No later owner can need them, so they may go.
        await self.changelog.delete(self.obsolete[:count])
        del self.obsolete[:count]

    async def pass_expired(self, fetch: Fetch, log_start: int) -> None:
        """For a fetch that is out of range: count what is lost, and move to the log's start."""
        self._host.missed_messages += count_expired(self._topic, fetch, self.partition, log_start)
        await self._host.off_loop(self.partition.skip_to, log_start - 1)
        self.progress.position = log_start

    async def write_due_records(self, sources: SourceWatch | None) -> None:
        """A call must follow every tick that was sent before it, even one still in a source."""
        if not self.progress.is_current:
            return
        host, partition, until = self._host, self.partition, AFTER_ALL
        if sources:
            until = sources.applied_until(partition.index, self.progress.position)
        due, calls = await host.off_loop(host.due_clocks_and_calls, partition, until)
        if calls:
            self._calls.append((now(), calls))
        while self._calls and self._calls[0][0] <= until:
            due += self._calls.popleft()[1]
        await self._outbox.input(due)
