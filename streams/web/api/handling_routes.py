"""List the alarms that need a person, and take acknowledgements and silences."""

import asyncio
import secrets
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Any

import msgspec
from aiohttp import web

from streams.core.alarms import handling
from streams.core.alarms.handling import Note, Patterns, Seen, Silence
from streams.core.alarms.present import measured, present_alarms, standing_alerts
from streams.core.messages import RANKS, Alert, Severity
from streams.core.times import DAY, SECOND, format_time, parse_duration
from streams.core.views import SymbolView
from streams.delivery.selection import FILTERS, parse_selection
from streams.errors import TailgaugeError
from streams.hosts.host import Host, now
from streams.web.api.alert_routes import selection_of
from streams.web.pacing import paced
from streams.web.replies import query, reply, require_ready, unavailable
from streams.web.server.guard import role_of
from streams.web.workers import Workers, unreached

LONGEST_SILENCE = 90 * DAY
MOST_AT_ONCE = 5000
IN_A_RECORD = 100
PATIENCE_SECONDS, POLL_SECONDS = 10, 0.1
ACKNOWLEDGEMENT = '{"ids": ["ALARM_ID"], "note": "Hedging it"}'
SILENCE = '{"symbols": ["AAPL"], "for": "2h", "note": "Earnings"}'


class _Acknowledgement(msgspec.Struct, forbid_unknown_fields=True):
    ids: Annotated[list[str], msgspec.Meta(min_length=1, max_length=MOST_AT_ONCE)]
    note: Note


class _Silence(msgspec.Struct, forbid_unknown_fields=True):
    length: str = msgspec.field(name="for")
    note: Note
    symbols: str | Patterns = ()
    models: str | Patterns = ()
    levels: str | float | list[str | float] = []
    kinds: str | Patterns = ()
    severity: Severity | None = None


class HandlingRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer("alarms", _alarms, is_priced=True)
        workers.offer("gauges", _gauges, is_priced=True)
        workers.offer_stored("silences", lambda partition, _: [partition.silences()])

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/v1/alarms", self._alarms),
            web.post("/v1/alerts/acknowledge", self._acknowledge),
            web.get("/v1/silences", self._silences),
            web.post("/v1/silences", self._silence),
            web.delete("/v1/silences/{id}", self._end_silence),
        ]

    async def _alarms(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        selection = selection_of(request)
        found, missing = await self._workers.ask("alarms", {}, everyone=True)
        if missing and "scope" not in request.query:
            return unreached(missing)
        wanted = [x for x in found if selection.wants(msgspec.convert(x, Alert))]
        wanted.sort(key=lambda x: (-RANKS[x["severity"]], x["symbol"], x["time"], x["id"]))
        return reply(
            {"alarms": wanted, **({"missing": missing} if "scope" in request.query else {})}
        )

    async def _acknowledge(self, request: web.Request) -> web.Response:
        body = await request.read()
        require_ready(self._host)
        try:
            given = msgspec.json.decode(body, type=_Acknowledgement)
            note = _checked(given.note)
        except (ValueError, RecursionError) as error:
            text = f"Nothing was acknowledged: {error}. Write it as {ACKNOWLEDGEMENT}."
            raise web.HTTPUnprocessableEntity(text=text) from None
        if not (found := await self._standing(given.ids)):
            text = "No such alarm stands now. It may have ended: GET /v1/alarms lists the others."
            raise web.HTTPNotFound(text=text)
        shares, home_of = defaultdict[int, list[Seen]](list), self._host.group().home_of
        for alert, gauge in found:
            shares[home_of(alert.symbol)].append(Seen(alert.symbol, alert.id, gauge))
        records = [
            (index, handling.encode(handling.Acknowledge(seen[k : k + IN_A_RECORD], note)))
            for index, seen in shares.items()
            for k in range(0, len(seen), IN_A_RECORD)
        ]
        await self._host.write_handling(records, role_of(request))

        known = {key for alert, _ in found for key in (alert.id, alert.alarm_id)}
        ids, made = [alert.id for alert, _ in found], list[Alert]()

        async def is_applied() -> bool:
            standing = [alert for alert, _ in await self._standing(ids)]
            made[:] = (x for x in standing if x.acknowledged and x.acknowledged.note == note)
            return len(made) == len(standing)

        status = await _status_once(is_applied)
        unknown = [key for key in given.ids if key not in known]
        return reply({"acknowledged": made, "unknown": unknown}, status)

    async def _standing(self, ids: list[str]) -> list[tuple[Alert, float | None]]:
        given = {"ids": msgspec.json.encode(ids).decode()}
        found, missing = await self._workers.ask("gauges", given, everyone=True)
        if missing and len(found) < len(ids):
            raise unavailable(" ".join(map(str, missing)))
        return msgspec.convert(found, list[tuple[Alert, float | None]])

    async def _silences(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        query(request, [])
        return reply({"silences": await list_silences(self._workers)})

    async def _silence(self, request: web.Request) -> web.Response:
        body = await request.read()
        require_ready(self._host)
        try:
            silence = self._parsed(msgspec.json.decode(body, type=_Silence), role_of(request))
            if len(record := handling.encode(handling.StartSilence(silence))) > min(
                self._host.largest_input, 2**14
            ):
                raise ValueError("its filters are too long, so use patterns such as BTC*")
        except (ValueError, RecursionError, TailgaugeError) as error:
            why = str(error) + "." * (str(error)[-1:] not in ".?")
            text = f"Nothing was silenced: {why} Write it as {SILENCE}."
            raise web.HTTPUnprocessableEntity(text=text) from None
        if len(await list_silences(self._workers)) >= handling.MOST_SILENCES:
            text = f"There are {handling.MOST_SILENCES} silences already. End one, or widen one."
            raise web.HTTPConflict(text=text)
        status = await self._tell_all(record, request, silence.id, is_in_force=True)
        return reply(silence, status)

    async def _end_silence(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        known = {silence.id: silence for silence in await list_silences(self._workers)}
        if (silence := known.get(request.match_info["id"])) is None:
            text = "There is no such silence. It may be over: GET /v1/silences lists the others."
            raise web.HTTPNotFound(text=text)
        record = handling.encode(handling.EndSilence(silence.id))
        return reply(silence, await self._tell_all(record, request, silence.id, is_in_force=False))

    async def _tell_all(
        self, record: bytes, request: web.Request, silence: str, *, is_in_force: bool
    ) -> int:
        partitions = range(self._host.group().partitions)
        await self._host.write_handling([(i, record) for i in partitions], role_of(request))

        async def is_applied() -> bool:
            shares = await _silences_by_partition(self._workers)
            have = [any(x.id == silence for x in share) for share in shares]
            return have == [is_in_force] * len(partitions)

        return await _status_once(is_applied)

    def _parsed(self, given: _Silence, role: str) -> Silence:
        values = (given.symbols, given.models, given.levels, given.kinds)
        listed = (x if isinstance(x, list | tuple) else [x] for x in values)
        chosen = parse_selection(
            {key: list(map(str, x)) for key, x in zip(FILTERS, listed, strict=False)}
        )
        filters = chosen.symbols, chosen.models, chosen.levels, chosen.kinds
        if not (any(filters) or given.severity):
            raise ValueError("it has no filter, and for every alert it needs the symbol *")
        if problem := chosen.idle_part(self._host.plan.config):
            raise ValueError(problem)
        if not SECOND <= (length := parse_duration(given.length)) <= LONGEST_SILENCE:
            raise ValueError(f"it must last from 1s to {LONGEST_SILENCE // DAY}d")
        since = -(-now() // SECOND) * SECOND
        terms = given.severity, _checked(given.note), *map(format_time, (since, since + length))
        fields = secrets.token_hex(4), *filters, *terms, role
        return msgspec.convert(dict(zip(Silence.__struct_fields__, fields, strict=True)), Silence)


async def list_silences(workers: Workers) -> list[Silence]:
    """Those in force, the first to end first. Every worker has them all."""
    shares = await _silences_by_partition(workers)
    by_id = {silence.id: silence for share in shares for silence in share}
    return sorted(by_id.values(), key=lambda silence: (silence.until, silence.id))


async def _silences_by_partition(workers: Workers) -> list[list[Silence]]:
    found, _ = await workers.ask("silences", {}, everyone=True)
    return msgspec.convert(msgspec.to_builtins(found), list[list[Silence]])


async def _status_once(is_applied: Callable[[], Awaitable[bool]]) -> int:
    """200 once a change holds, or 202 if it is still waiting its turn in the input."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            if await is_applied():
                return 200
        except web.HTTPServiceUnavailable:
            pass
        await asyncio.sleep(POLL_SECONDS)
    return 202


def _checked(note: str) -> str:
    if not (note := " ".join(note.split())):
        raise ValueError("it needs a note, for the audit trail")
    if not note.isprintable():
        raise ValueError("its note has a character that cannot be printed")
    return note


def _alarms(views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
    every = (alarm for view in paced(views) for alarm in present_alarms(view))
    return [
        msgspec.to_builtins(x.alert) | {"figure": x.figure, "now": x.news or None} for x in every
    ]


def _gauges(views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
    """The standing alerts that have one of the ids, each with how bad it is now."""
    ids = msgspec.json.decode(given["ids"], type=set[str])
    return [
        (msgspec.to_builtins(alert), measured(alert, view).gauge)
        for view in paced(views)
        for alert in standing_alerts(view)
        if alert.id in ids or alert.alarm_id in ids
    ]
