"""The alert log of the embedded host, which is a table of its SQLite file."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from streams.core.alarms.triage import Triage
from streams.core.messages import Alert
from streams.delivery.log import PAGE, AlertLog, Entry, Page
from streams.errors import StoreError
from streams.hosts.embedded.store import Store

_decode = msgspec.json.Decoder(Alert).decode


class StoredAlerts(AlertLog):
    def __init__(
        self, store: Store, off_loop: Callable[..., Awaitable[Any]], triage: Triage
    ) -> None:
        """`off_loop` runs work on the one thread that may use the store."""
        super().__init__(triage)
        self._store, self._off_loop = store, off_loop
        self._turn = asyncio.Lock()

    async def open(self) -> None:
        self._begin_after(max(self._store.last_alert - PAGE, 0))
        await self.catch_up()
        self.opened_at = self.end

    async def catch_up(self) -> None:
        written = self._store.last_alert
        if self.end < written:
            async with self._turn:
                while self.end < written:
                    self._extend(await self._fetch(self.end, 10 * PAGE))

    async def _fetch(self, after: int, limit: int) -> Page:
        rows = await self._off_loop(self._store.history, "alerts", after, None, limit)
        try:
            entries = [Entry(position, self._marked(_decode(json))) for position, json in rows]
        except msgspec.DecodeError as error:
            raise StoreError(
                f"A stored alert is damaged ({error}). Restore the state from a backup, or start "
                "afresh with another --state."
            ) from None
        if not entries:
            return Page([], after)
        return Page(entries, entries[-1].position, entries[0].position - after - 1)
