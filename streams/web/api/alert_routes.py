"""Serve alerts over HTTP: those that are firing, past ones, and a stream of server-sent events."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec
from aiohttp import web

from streams.delivery.follow import KEEP_ALIVE_SECONDS, STREAM
from streams.delivery.log import Entry
from streams.delivery.selection import FILTERS, Selection, parse_selection
from streams.delivery.subscriber import make_test_alert
from streams.errors import TailgaugeError
from streams.hosts.host import Host, now
from streams.web.replies import paging, query, reply, require_ready, unavailable
from streams.web.server.sending import send

MOST_STREAMS = 500
_CHECK = 8
"""An event id ends with this much of its alert's id, to detect an id from another log."""


class AlertRoutes:
    def __init__(self, host: Host) -> None:
        self._host, self._log = host, host.alerts
        self._streams = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/v1/alerts", self._firing),
            web.get("/v1/alerts/history", self._history),
            web.get(STREAM, self._stream, allow_head=False),
            web.post("/v1/alerts/test", self._test),
        ]

    async def _firing(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        selection = selection_of(request)
        with _storage():
            await self._log.catch_up()
        alerts = filter(selection.wants, self._host.firing())
        return _listed(request, alerts=sorted(alerts, key=lambda a: (a.symbol, a.time, a.id)))

    async def _history(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        selection = selection_of(request, "after", "limit")
        position, limit = paging(dict(request.query))
        found: list[Entry] = []
        with _storage():
            await self._log.catch_up()
            end = self._log.end
            while position < end and len(found) < limit:
                page = await self._log.read(position)
                found += [entry for entry in page.entries if selection.wants(entry.alert)]
                position = found[limit - 1].position if len(found) >= limit else page.through
        return _listed(request, alerts=[entry.alert for entry in found[:limit]], after=position)

    async def _test(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        alert = make_test_alert(now())
        with _storage():
            await self._host.announce(alert)
        return reply({"alert": alert, "subscribers": [s.name for s in self._host.plan.subscribers]})

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        selection = selection_of(request, "after")
        if self._log.opened_at is None or self._log.closed:
            raise unavailable(self._host.why_unready)
        if self._streams >= MOST_STREAMS:
            raise unavailable(f"This monitor has {MOST_STREAMS} streams open, which is its limit.")
        self._streams += 1
        try:
            with _storage():
                after = request.headers.get("Last-Event-ID") or request.query.get("after")
                position, opening = await self._resume(after)
            if idle := selection.idle_part(self._host.plan.config):
                opening += _notice(idle)
            headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
            response = web.StreamResponse(headers={"Content-Type": "text/event-stream", **headers})
            with suppress(ConnectionError, TailgaugeError):  # The client resumes.
                await send(request, response, opening)
                await self._relay(request, response, selection, position)
            return response
        finally:
            self._streams -= 1

    async def _resume(self, last_id: str | None) -> tuple[int, bytes]:
        """Return the position to start from, and the stream's first lines."""
        await self._log.catch_up()
        if last_id is None:
            # With an id from the start, a client that is cut off before any alert misses none.
            position = self._log.end
            last = [entry for entry in self._log.recent[-1:] if entry.position == position]
            return position, f"id: {_event_id(last[0]) if last else position}\n\n".encode()
        if not (match := re.fullmatch(r"([0-9]{1,18})(?:-([0-9a-f]+))?", last_id)):
            raise web.HTTPBadRequest(text="Last-Event-ID must be an id from this stream, or 0.")
        position = int(match[1])
        is_ours = position <= self._log.end
        if is_ours and match[2] and position:
            there = (await self._log.read(position - 1, 1)).entries
            is_ours = all(_event_id(e) == last_id for e in there if e.position == position)
        if is_ours:
            return position, b": resumed\n\n"
        return 0, _notice("That id is not from these alerts, so the stream starts at the oldest.")

    async def _relay(
        self, request: web.Request, response: web.StreamResponse, wanted: Selection, position: int
    ) -> None:
        written = time.monotonic()
        while not self._log.closed and request.transport:
            page = await self._log.read(position)
            text = b"".join(_event(entry) for entry in page.entries if wanted.wants(entry.alert))
            if page.lost:
                text = _notice(f"{page.lost:,} alerts expired before they were read.") + text
            if text or time.monotonic() - written >= KEEP_ALIVE_SECONDS:
                await send(request, response, text or b": alive\n\n")
                written = time.monotonic()
            position = page.through
            await self._log.wait(position, written + KEEP_ALIVE_SECONDS - time.monotonic())


def _listed(request: web.Request, **content: object) -> web.Response:
    """Reply with alerts. They come from the log, not the workers, so `missing` is always empty."""
    return reply({**content, **({"missing": []} if "scope" in request.query else {})})


def selection_of(request: web.Request, *others: str) -> Selection:
    if query(request, [*FILTERS, "scope", *others]).get("scope", "group") != "group":
        raise web.HTTPBadRequest(text="Alerts are always the whole group's: scope must be group.")
    try:
        return parse_selection({key: request.query.getall(key, []) for key in FILTERS})
    except TailgaugeError as error:
        raise web.HTTPBadRequest(text=str(error)) from None


@contextmanager
def _storage() -> Iterator[None]:
    try:
        yield
    except TailgaugeError as error:
        raise unavailable(str(error)) from None


def _event_id(entry: Entry) -> str:
    return f"{entry.position}-{entry.alert.id[:_CHECK]}"


def _event(entry: Entry) -> bytes:
    return b"id: %s\ndata: %s\n\n" % (_event_id(entry).encode(), msgspec.json.encode(entry.alert))


def _notice(message: str) -> bytes:
    return b"event: notice\ndata: %s\n\n" % msgspec.json.encode({"message": message})
