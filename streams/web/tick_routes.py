"""Take ticks over HTTP, and list past risk messages. Only the embedded host does either."""

import msgspec
from aiohttp import web

from streams.core.messages import Outputs
from streams.core.times import format_duration
from streams.errors import StoreError
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.embedded.receipts import Receipt
from streams.hosts.host import Host
from streams.web.guard import role_of
from streams.web.replies import idempotency_key, paging, query, reply, require_ready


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
        outcome = await host.submit_once(body, role_of(request), key)
        if isinstance(outcome, Outputs):
            return self._reply(Receipt.of(outcome), resent=False)
        if outcome.is_of_another_body:
            text = "This Idempotency-Key has come with other ticks. Give each batch its own."
            raise web.HTTPConflict(text=text)
        host.refusals["resent"] += 1
        return self._reply(outcome, resent=True)

    async def history(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        given = query(request, ["symbol", "after", "limit"])
        after, limit = paging(given)
        rows = await self._host.risk_history(after, given.get("symbol"), limit)
        outputs = [msgspec.Raw(json) for _, json in rows]
        return reply({"risk": outputs, "after": rows[-1][0] if rows else after})

    def _reply(self, receipt: Receipt, *, resent: bool) -> web.Response:
        content = {
            "accepted": receipt.accepted,
            "rejected": receipt.rejected,
            "reasons": receipt.reasons,
            "bar": format_duration(self._host.plan.config.bar),
            "resent": resent,
        }
        return reply(content, 422 if receipt.rejected and not receipt.accepted else 200)
