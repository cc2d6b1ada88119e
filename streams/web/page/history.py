"""Serve the page's history: the whole alert log, as one line for each event, by date."""

import asyncio
import datetime
import re
from collections.abc import Iterator
from contextlib import suppress

from aiohttp import web

from streams.delivery.index import SCOPES, AlertIndex, Listing, Place, Scope
from streams.delivery.log import PAGE, AlertLog, Entry
from streams.errors import TailgaugeError
from streams.hosts.host import Host
from streams.web.replies import page_limit, query, reply, require_ready

LINES = 100
"""In a reply, unless it asks for another number."""
PATIENCE_SECONDS = 0.5
"""A request waits this long for the log to be read, and then gives what there is."""
REST_SECONDS, ALERTS_AT_ONCE = 0.001, 100
"""The log is indexed in short spells, so that neither the event loop nor the ticks wait for it."""


class AlertHistory:
    """From the first request on, it follows the log and reads it back to its start."""

    def __init__(self, log: AlertLog, index: AlertIndex) -> None:
        self._log, self.index = log, index
        self._after = self._through = 0
        """The index has been given the alerts between these positions."""
        self._has_older, self._expired = True, 0
        self._reader: asyncio.Task[None] | None = None
        self._is_read = asyncio.Event()
        self._trouble: str | None = None

    async def refresh(self) -> None:
        if self._reader is None:
            self._after = self._through = self._log.end
        if self._reader is None or self._reader.done():
            ended, self._reader = self._reader, asyncio.create_task(self._keep_reading())
            if ended:
                ended.result()
        if self._has_older or self._through < self._log.end:
            self._is_read.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(PATIENCE_SECONDS):
                    await self._is_read.wait()

    def gaps(self, scope: Scope, listing: Listing) -> Iterator[str]:
        """Say what the listing lacks."""
        (routine, rare), unread = self.index.left_out, self._log.end - self._through
        if self._trouble:
            yield f"Some alerts could not be read, and will be tried again. {self._trouble}"
        elif self._has_older:
            yield "Older alerts are still being read."
        elif unread > PAGE:
            yield f"The latest {unread:,} alerts are still being read."
        if self._expired:
            yield f"{self._expired:,} older alerts have expired from the monitor's log."
        if rare or (routine and (scope == "all" or any(x.date <= routine for x in listing.lines))):
            cuts = (
                *([f"actionable or critical alerts up to {rare}"] if rare else []),
                *([f"alerts that need no one up to {routine}"] if routine else []),
            )
            yield (
                f"The page has no room for some {', and some '.join(cuts)}. "
                "GET /v1/alerts/history has all that the log keeps."
            )

    async def _keep_reading(self) -> None:
        """After an error it ends, and the next request starts it again."""
        log = self._log
        try:
            while not log.closed:
                if self._through < log.end:
                    await self._read_newer()
                if self._has_older:
                    await self._read_older()
                self._trouble = None
                if not self._has_older and self._through >= log.end:
                    self._is_read.set()
                    await log.wait(self._through, 60)
        except TailgaugeError as error:
            self._trouble = str(error)
        except Exception:
            if not log.closed:  # A host that stops closes the storage under a read.
                raise
        finally:
            self._is_read.set()

    async def _read_newer(self) -> None:
        page = await self._log.read(self._through)
        for some in _spells(page.entries):
            self.index.add_later(some)
            await asyncio.sleep(REST_SECONDS)
        self._through, self._expired = page.through, self._expired + page.lost

    async def _read_older(self) -> None:
        first = position = max(self._after - PAGE, 0)
        entries, lost = list[Entry](), 0
        while position < self._after:
            page = await self._log.read(position, self._after - position)
            entries += (entry for entry in page.entries if entry.position <= self._after)
            position, lost = page.through, lost + page.lost
        for some in reversed(_spells(entries)):
            self.index.add_earlier(some)
            await asyncio.sleep(REST_SECONDS)
        if lost:
            self._expired += min(first + lost, self._after)
        self._after = first
        self._has_older = bool(first) and not lost and not all(self.index.left_out)


def history_routes(host: Host) -> list[web.RouteDef]:
    config = host.plan.config
    primaries = config.columns.labels[config.primary], config.portfolios.primary
    history = AlertHistory(host.alerts, AlertIndex(primaries))

    async def lines(request: web.Request) -> web.Response:
        given = query(request, ["symbol", "date", "scope", "after", "limit"])
        given = {key: text for key, text in given.items() if text}
        scope, limit = _scope(given.get("scope")), page_limit({"limit": str(LINES)} | given)
        wanted = given.get("symbol"), _date(given.get("date")), _place(given.get("after"))
        require_ready(host)
        await history.refresh()
        listing = history.index.listing(scope, *wanted, limit)
        after = listing.after and f"{listing.after[0]}_{listing.after[1]}"
        incomplete = " ".join(history.gaps(scope, listing)) or None
        return reply(listing._asdict() | {"after": after, "incomplete": incomplete})

    return [web.get("/page/history", lines)]


def _spells(entries: list[Entry]) -> list[list[Entry]]:
    return [entries[i : i + ALERTS_AT_ONCE] for i in range(0, len(entries), ALERTS_AT_ONCE)]


def _scope(text: str | None) -> Scope:
    for scope in SCOPES:
        if text in (None, scope):
            return scope
    raise web.HTTPBadRequest(text=f"scope must be one of {', '.join(SCOPES)}.")


def _date(text: str | None) -> str | None:
    with suppress(ValueError):
        if text is None or datetime.date.fromisoformat(text).isoformat() == text:
            return text
    raise web.HTTPBadRequest(text="date must be a day in UTC, written like 2024-06-10.")


def _place(text: str | None) -> Place | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([0-9T:.-]{19,26})_([0-9]{1,19})", text)):
        raise web.HTTPBadRequest(
            text="after must be the `after` of an earlier reply. Leave it out for the newest lines."
        )
    return match[1], int(match[2])
