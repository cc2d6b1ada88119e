"""The HTTP routes that both live hosts serve."""

import asyncio
from collections.abc import Sequence

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from forecasters.registry import suggest
from streams.core.reading import readings
from streams.core.symbol import SymbolView
from streams.live.host import Host
from streams.live.metrics import make_registry

LARGEST_BODY = 8 * 2**20


def reply(content: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(content) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")


def query(request: web.Request, known: Sequence[str]) -> dict[str, str]:
    """A misspelt filter is refused, since ignoring it would answer another question."""
    for key in request.query:
        if key not in known:
            raise web.HTTPBadRequest(text=f"There is no parameter {key!r}. {suggest(key, known)}")
    return dict(request.query)


def require_ready(host: Host) -> None:
    if not host.ready:
        text = "The monitor is starting, recovering, stopping, or cut off from its broker."
        raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "1"})


def make_app(host: Host) -> web.Application:
    registry = make_registry(host)

    def chosen(request: web.Request) -> list[SymbolView]:
        require_ready(host)
        symbol = query(request, ["symbol"]).get("symbol")
        views = [view for view in host.views() if symbol in (None, view.symbol)]
        return sorted(views, key=lambda view: view.symbol)

    async def index(request: web.Request) -> web.Response:
        return reply({"routes": [f"{route.method} {route.path}" for route in routes]})

    async def healthz(request: web.Request) -> web.Response:
        return reply({"status": "alive"})

    async def readyz(request: web.Request) -> web.Response:
        require_ready(host)
        return reply({"status": "ready"})

    async def metrics(request: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def risk(request: web.Request) -> web.Response:
        rows = (row for view in chosen(request) for row in readings(view, host.plan.rules))
        return reply({"risk": await asyncio.to_thread(lambda: list(rows))})

    async def alerts(request: web.Request) -> web.Response:
        return reply({"alerts": [alert for view in chosen(request) for alert in view.firing]})

    routes = [
        web.get("/", index),
        web.get("/healthz", healthz),
        web.get("/readyz", readyz),
        web.get("/metrics", metrics),
        web.get("/v1/risk", risk),
        web.get("/v1/alerts", alerts),
        *host.routes(),
    ]
    app = web.Application(client_max_size=LARGEST_BODY, middlewares=[_errors_as_json])
    app.add_routes(routes)
    return app


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        text = error.text
        if isinstance(error, web.HTTPRequestEntityTooLarge):
            text = f"A body holds at most {LARGEST_BODY:,} bytes. Send the ticks in several."
        response = reply({"error": text}, error.status)
        for header in ("Retry-After", "Allow"):
            if header in error.headers:
                response.headers[header] = error.headers[header]
        return response
