"""Take corrections, and list the audit trail."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web

from streams.core.ingest.corrections import Correction, encode_correction
from streams.core.partition import Partition
from streams.hosts.corrections import (
    EXAMPLE,
    MOST_AT_ONCE,
    AuditLine,
    CorrectionOutcome,
    CorrectionRequest,
    Refusal,
    grouped,
)
from streams.hosts.host import Host
from streams.web.replies import idempotency_key, query, reply, require_ready
from streams.web.server.guard import role_of
from streams.web.workers import Workers, unreached

PATIENCE_SECONDS, POLL_SECONDS = 60, 0.2


class CorrectionRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer_stored("audit", _audit)
        workers.offer_stored("outcomes", _outcomes)

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/v1/corrections", self._post), web.get("/v1/corrections", self._list)]

    async def _list(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        found, missing = await self._workers.ask("audit", query(request, ["symbol"]), everyone=True)
        if missing:
            return unreached(missing)
        made = msgspec.convert(found, list[AuditLine])
        return reply({"corrections": sorted(made, key=lambda each: each.received.rstrip("Z"))})

    async def _post(self, request: web.Request) -> web.Response:
        """The reply waits until each has been made or refused."""
        require_ready(self._host)
        key = hashlib.sha256((idempotency_key(request) or secrets.token_hex()).encode())
        key.update(body := await request.read())
        try:
            given = msgspec.json.decode(body, type=CorrectionRequest | list[CorrectionRequest])
            corrections = grouped(
                given if isinstance(given, list) else [given], key.hexdigest()[:12]
            )
            if not 0 < len(corrections) <= MOST_AT_ONCE:
                raise ValueError(f"send those of 1 to {MOST_AT_ONCE} symbols at once")
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            text = (
                f"This correction cannot be used: {error}. Write it as {EXAMPLE}, or list several."
            )
            raise web.HTTPUnprocessableEntity(text=text) from None
        records = [(symbol, encode_correction(symbol, x)) for symbol, x in corrections]
        await self._host.write_input(records, role_of(request))

        deadline = time.monotonic() + PATIENCE_SECONDS
        while (outcome := await self._outcome(corrections)).pending:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(POLL_SECONDS)
        content = msgspec.structs.asdict(outcome)
        if outcome.refused and not (outcome.corrections or outcome.pending):
            return reply({"error": outcome.refused[0].message, **content}, 422)
        return reply(content, 202 if outcome.pending else 200)

    async def _outcome(self, corrections: list[tuple[str, Correction]]) -> CorrectionOutcome:
        asked = msgspec.json.encode([(symbol, x.id) for symbol, x in corrections]).decode()
        found, _ = await self._workers.ask("outcomes", {"asked": asked}, everyone=True)
        outcome = CorrectionOutcome()
        known = dict(msgspec.convert(found, list[tuple[str, Refusal | list[AuditLine]]]))
        for symbol, correction in corrections:
            if (result := known.get(correction.id)) is None:
                outcome.pending.append(symbol)
            elif isinstance(result, Refusal):
                outcome.add(result)
            else:
                outcome.corrections += result
        return outcome


def _audit(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    trails = partition.corrections(given.get("symbol")).items()
    return [
        msgspec.to_builtins(AuditLine.of(name, entry)) for name, trail in trails for entry in trail
    ]


def _outcomes(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    """What became of each correction that was asked about, if this partition has seen it."""
    found: list[tuple[str, Refusal | list[AuditLine]]] = []
    for symbol, key in msgspec.json.decode(given["asked"], type=list[tuple[str, str]]):
        if made := [x for x in partition.corrections(symbol).get(symbol, ()) if x.id == key]:
            found.append((key, [AuditLine.of(symbol, entry) for entry in made]))
        elif refusal := partition.refusal(key):
            found.append((key, Refusal(key, symbol, refusal.reason, refusal.message)))
    return list(msgspec.to_builtins(found))
