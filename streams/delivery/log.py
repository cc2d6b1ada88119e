"""Keep a monitor's alerts in one ordered log, which each reader follows at its own pace."""

import asyncio
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from streams.core.messages import Alert

KEPT_IN_MEMORY = 10_000
PAGE = 1000


class Entry(NamedTuple):
    position: int
    """Positions count from 1."""
    alert: Alert


class Page(NamedTuple):
    entries: list[Entry]
    through: int
    """The next read continues after this position."""
    lost: int = 0
    """This many alerts before these entries have expired."""


class AlertLog(ABC):
    """The log is used on the event loop. Readers have no queues, so none can block another."""

    def __init__(self, triage: Callable[[Alert], Alert]) -> None:
        """`triage` marks the alerts that were stored before any said if it was actionable."""
        self._triage, self.end = triage, 0
        self.opened_at: int | None = None
        """This was the end of the log when this process began. A new subscriber starts there."""
        self.closed = False
        self.recent: list[Entry] = []
        self._recent_after = 0
        self._grown = asyncio.Event()

    @abstractmethod
    async def catch_up(self) -> None:
        """Bring `end` up to what has been written, by this process or any other."""

    @abstractmethod
    async def _fetch(self, after: int, limit: int) -> Page:
        """Read from storage. Raise a TailgaugeError if it cannot be reached."""

    async def read(self, after: int, limit: int = PAGE) -> Page:
        await asyncio.sleep(0)  # A reader with a long backlog yields to the others.
        if after < self._recent_after:
            return await self._fetch(after, limit)
        start = bisect_right(self.recent, after, key=lambda entry: entry.position)
        entries = self.recent[start : start + limit]
        return Page(
            entries, entries[-1].position if len(entries) == limit else max(self.end, after)
        )

    async def wait(self, after: int, seconds: float) -> None:
        """Return when there is more to read, or the log closes, or the time is up."""
        if self.end <= after and not self.closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._grown.wait()

    def close(self) -> None:
        self.closed = True
        self._grown.set()

    def _marked(self, alert: Alert) -> Alert:
        return self._triage(alert) if alert.actionable is None else alert

    def _begin_after(self, position: int) -> None:
        self.end = self._recent_after = position
        self.recent = []

    def _extend(self, page: Page) -> None:
        if page.lost:
            self._begin_after(self.end + page.lost)
        self.recent += page.entries
        self.end = page.through
        if len(self.recent) > 2 * KEPT_IN_MEMORY:
            self._recent_after = self.recent[-KEPT_IN_MEMORY - 1].position
            self.recent = self.recent[-KEPT_IN_MEMORY:]
        self._grown.set()
        self._grown = asyncio.Event()
