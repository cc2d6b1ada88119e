"""Build a large reply once for all the clients that ask for it at the same time."""

import asyncio

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streams.web.replies import route_of

ROUTES = frozenset({"GET /metrics", "GET /v1/risk", "GET /v1/portfolios"})
"""Their replies grow with the symbols, come whole, and depend on nothing but the address."""


def share_replies() -> Middleware:
    building: dict[str, asyncio.Future[web.StreamResponse]] = {}

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if route_of(request) not in ROUTES:
            return await handler(request)
        address = request.path_qs
        if address in building:  # It began before this request, so could lack the latest ticks.
            await asyncio.wait([building[address]])
        if address not in building:
            building[address] = asyncio.ensure_future(handler(request))
            building[address].add_done_callback(lambda _: building.pop(address))
        built = await asyncio.shield(building[address])
        assert isinstance(built, web.Response)
        return web.Response(body=built.body, status=built.status, headers=built.headers)

    return middleware
