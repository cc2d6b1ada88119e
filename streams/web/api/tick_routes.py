"""Take ticks over HTTP, and list past risk messages. Only the embedded host does either."""

from typing import Any

import msgspec
from aiohttp import web

from forecasters.registry import suggest
from streams.core.ingest.lines import LARGEST_MESSAGE
from streams.core.ingest.sources import encode_ticks
from streams.core.messages import Outputs
from streams.core.times import format_duration
from streams.errors import StoreError
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.embedded.receipts import Receipt
from streams.hosts.host import Host
from streams.web.replies import idempotency_key, paging, query, reply, require_ready
from streams.web.server.guard import role_of


def tick_routes(host: Host) -> list[web.RouteDef]:
    if isinstance(host, EmbeddedHost):
        routes = _EmbeddedRoutes(host)
        return [web.post("/v1/ticks", routes.ticks), web.get("/v1/risk/history", routes.history)]

    async def elsewhere(request: web.Request) -> web.Response:
        text = f"This monitor takes its ticks from Kafka. Send them to the topic {host.tick_topic}."
        raise web.HTTPNotImplemented(text=text)

    return [web.post("/v1/ticks", elsewhere)]


class _EmbeddedRoutes:
    def __init__(self, host: EmbeddedHost) -> None:
        self._host = host

    async def ticks(self, request: web.Request) -> web.Response:
        host, body, key = self._host, await request.read(), idempotency_key(request)
        if host.recovered and host.trouble:
            raise StoreError(host.trouble)
        require_ready(host)
        role, extra = role_of(request), dict[str, Any]()
        if (name := request.query.get("source")) is not None:
            role, (body, extra) = "feed", await self._translate(name, body)
        outcome = await host.submit_once(body, role, key) if body or not extra else Outputs()
        if isinstance(outcome, Outputs):
            return self._reply(Receipt.of(outcome), extra, resent=False)
        if outcome.is_of_another_body:
            text = "This Idempotency-Key has come with other ticks. Give each batch its own."
            raise web.HTTPConflict(text=text)
        host.refusals["resent"] += 1
        return self._reply(outcome, extra, resent=True)

    async def history(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        given = query(request, ["symbol", "after", "limit"])
        after, limit = paging(given)
        rows = await self._host.risk_history(after, given.get("symbol"), limit)
        outputs = [msgspec.Raw(json) for _, json in rows]
        return reply({"risk": outputs, "after": rows[-1][0] if rows else after})

    async def _translate(self, name: str, body: bytes) -> tuple[bytes, dict[str, Any]]:
        """Give a source's ticks in our format, and what to add to the reply."""
        if (reader := self._host.sources.get(name)) is None:
            known = self._host.sources
            hint = suggest(name, known) if known else "Add a [[sources]] table to the settings."
            raise web.HTTPBadRequest(text=f"There is no source {name[:64]!r}. {hint}")
        ticks, _, counts = await self._host.off_loop(reader.read, [body])
        bodies = await self._host.off_loop(list, encode_ticks(ticks, LARGEST_MESSAGE))
        if len(bodies) > 1:
            text = f"These {len(ticks):,} ticks are too many for one body. Send them in several."
            raise web.HTTPRequestEntityTooLarge(LARGEST_MESSAGE, len(body), text=text)
        extra: dict[str, Any] = {"no_price": counts["no_price"], "filtered": counts["filtered"]}
        return b"".join(bodies), extra | ({"caution": x} if (x := reader.caution) else {})

    def _reply(self, receipt: Receipt, extra: dict[str, Any], *, resent: bool) -> web.Response:
        content = {
            "accepted": receipt.accepted,
            "rejected": receipt.rejected,
            "reasons": receipt.reasons,
            "bar": format_duration(self._host.plan.config.bar),
            "resent": resent,
            **extra,
        }
        return reply(content, 422 if receipt.rejected and not receipt.accepted else 200)
