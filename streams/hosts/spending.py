"""Store what language models have cost today, before each request is sent.

The record is kept with a partition's state, as a subscriber's bookmark is.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress

import msgspec

from streams.core.state import codec
from streams.errors import StoreError
from streams.inference.engine import UnavailableError
from streams.inference.llm.budget import Budget, Spent

SPENDING_KEY = "llm-spending"

Save = Callable[[int, bytes], Awaitable[bool]]
"""It stores a partition's record, or returns False if the partition may have another owner."""


def spent_in(records: Mapping[str, bytes]) -> Spent:
    stored = records.get(SPENDING_KEY)
    return codec.decode(stored, Spent, "the spending on language models") if stored else Spent()


class Spending:
    """With no budget, as when no language model is configured, it does nothing."""

    def __init__(self, budget: Budget | None, save: Save) -> None:
        self._budget, self._save = budget, save
        self._stored: dict[int, Spent] = {}
        self._waiting: asyncio.Queue[tuple[Spent, Future[None]]] = asyncio.Queue()
        self._turn = asyncio.Lock()
        self.keep(())

    def take_up(self, partition: int, spent: Spent, partitions: int) -> None:
        if self._budget:
            self._stored[partition] = msgspec.structs.replace(spent)
            self._budget.take_up(partition, spent, partitions)

    def keep(self, partitions: Collection[int]) -> None:
        if self._budget:
            self._budget.keep(partitions)

    async def run(self) -> None:
        """Let each request go once its charge is stored. Those that wait together share a write."""
        if self._budget is None:
            return
        loop = asyncio.get_running_loop()

        def store(spent: Spent) -> Future[None]:
            stored: Future[None] = Future()
            stored.set_running_or_notify_cancel()  # Only this task may settle it.
            with suppress(RuntimeError):  # The host has stopped, and the request must not go.
                loop.call_soon_threadsafe(self._waiting.put_nowait, (spent, stored))
            return stored

        self._budget.store = store
        while True:
            waiting = [await self._waiting.get()]
            waiting += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
            saved = await self.flush()
            for spent, stored in waiting:
                if any(spent is each for each in saved):
                    stored.set_result(None)
                else:
                    stored.set_exception(
                        UnavailableError(
                            "A language model's request was not sent, as its cost could not be "
                            "stored. Check the disk or the broker, unless workers are rebalancing."
                        )
                    )

    async def flush(self) -> list[Spent]:
        """Store the records that have changed, refunds included. Return all that are stored."""
        if self._budget is None:
            return []
        saved = []
        async with self._turn:
            for partition in self._budget.held():
                spent = self._budget.held().get(partition)  # It may have gone meanwhile.
                if spent is not None and await self._store(partition, spent):
                    saved.append(spent)
        return saved

    async def _store(self, partition: int, spent: Spent) -> bool:
        copy = msgspec.structs.replace(spent)
        with suppress(StoreError):
            if copy == self._stored[partition] or await self._save(partition, codec.encode(copy)):
                self._stored[partition] = copy
                return True
        return False
