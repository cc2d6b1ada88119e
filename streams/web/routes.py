"""Build the HTTP application that both live hosts serve."""

import asyncio
from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from streams.core.ingest.lines import LARGEST_MESSAGE
from streams.core.scoring.reading import readings
from streams.core.views import SymbolView
from streams.hosts.host import Host
from streams.web.api.alert_routes import AlertRoutes
from streams.web.api.audit_routes import audit_routes
from streams.web.api.correction_routes import CorrectionRoutes
from streams.web.api.handling_routes import HandlingRoutes
from streams.web.api.history_routes import HistoryRoutes
from streams.web.api.portfolio_routes import PortfolioRoutes
from streams.web.api.tick_routes import tick_routes
from streams.web.api.what_if_routes import WhatIfRoutes
from streams.web.metrics import Metrics
from streams.web.pacing import paced
from streams.web.page.history import history_routes
from streams.web.page.routes import FILES, PageRoutes
from streams.web.price_exchange import exchange_prices
from streams.web.replies import errors_as_json, query, reply, require_ready
from streams.web.server.guard import Access, guard
from streams.web.server.limits import limit_bodies
from streams.web.server.parameters import check_parameters
from streams.web.server.sending import limit_replies
from streams.web.server.sharing import share_replies
from streams.web.workers import Workers


def make_app(host: Host, access: Access) -> web.Application:
    exported, workers = Metrics(host), Workers(host, access)

    async def healthz(request: web.Request) -> web.Response:
        return reply({"status": "alive"})

    async def readyz(request: web.Request) -> web.Response:
        require_ready(host)
        return reply({"status": "ready"})

    async def metrics(request: web.Request) -> web.Response:
        body = await asyncio.to_thread(exported.render)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    def local_risk(views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        every = (row for view in views for row in readings(view))
        rows = list(paced(map(msgspec.structs.asdict, every)))
        for row in () if host.plan.config.horizons else rows:
            del row["horizons"]
        return rows

    async def risk(request: web.Request) -> web.Response:
        require_ready(host)
        return await workers.listing("risk", query(request, ["symbol", "scope"]))

    workers.offer("risk", local_risk)
    exchange_prices(host, workers)
    unguarded = frozenset({"/", "/healthz", "/readyz", *FILES})
    middlewares = [
        errors_as_json,
        guard(access, unguarded, host.refusals),
        check_parameters,
        limit_bodies(host.refusals),
        share_replies(),
    ]
    app = web.Application(client_max_size=LARGEST_MESSAGE + 1, middlewares=middlewares)
    limit_replies(app)
    app.add_routes(
        [
            web.get("/healthz", healthz),
            web.get("/readyz", readyz),
            web.get("/metrics", metrics),
            web.get("/v1/risk", risk),
            *AlertRoutes(host).routes(),
            *HandlingRoutes(host, workers).routes(),
            *PortfolioRoutes(host, workers).routes(),
            *WhatIfRoutes(host, workers).routes(),
            *HistoryRoutes(host, workers).routes(),
            *CorrectionRoutes(host, workers).routes(),
            *audit_routes(host, workers),
            *PageRoutes(host, access, workers).routes(),
            *history_routes(host),
            *workers.routes(),
            *tick_routes(host),
        ]
    )
    return app
