"""Serve the page's files, and the figures that it polls for."""

import asyncio
import gzip
import zlib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from aiohttp import web

from streams.core.views import SymbolView
from streams.delivery.selection import parse_selection
from streams.errors import TailgaugeError
from streams.hosts.cautions import unmatched_limits
from streams.hosts.host import Host, now
from streams.web.page import figures
from streams.web.replies import query, reply, require_ready
from streams.web.server.guard import CHALLENGE, Access
from streams.web.workers import Workers

CHOICES = ("model", "book_model", "level")
FILES = {
    "/page/page.css": "text/css",
    **{
        f"/page/{name}.js": "text/javascript"
        for name in ("page", "dom", "table", "chart", "plotly")
    },
}
# Plotly sets styles inline. No script but these files can run, whatever a symbol is called.
POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class PageRoutes:
    def __init__(self, host: Host, access: Access, workers: Workers) -> None:
        self._host, self._access, self._workers = host, access, workers
        workers.offer("board", self._own_board)
        workers.offer("symbol", self._own_symbol)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/page/board", self._board),
            web.get("/page/symbol", self._symbol),
            *(web.get(path, _file) for path in FILES),
        ]

    async def _page(self, request: web.Request) -> web.Response:
        """It holds no figure. With a 401 a browser still shows it, and it asks for the token."""
        admitted = self._access.admits(request)
        return web.Response(
            body=(files(__package__) / "page.html").read_bytes(),
            status=200 if admitted else 401,
            content_type="text/html",
            charset="utf-8",
            headers={"Content-Security-Policy": POLICY, **({} if admitted else CHALLENGE)},
        )

    async def _board(self, request: web.Request) -> web.Response:
        host, given = self._host, query(request, [*CHOICES, "severity"])
        require_ready(host)
        try:
            wanted = parse_selection({"severity": request.query.getall("severity", [])})
        except TailgaugeError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        config, choice = host.plan.config, figures.choose(host.plan.config, given)
        shares, missing = await self._workers.ask("board", choice.given(config), everyone=True)
        rows = [row for share in shares for row in share["rows"]]
        board = await asyncio.to_thread(figures.board, config, rows, host.firing(), choice)
        notices = [
            *(f"The table is incomplete. {each}" for each in missing),
            *config.calendar_cautions(now()),
            *unmatched_limits(config, {} if missing else {x["symbol"]: x["isBook"] for x in rows}),
            *(notice for share in shares for notice in share["notices"]),
        ]
        feed = figures.feed(host.alerts.recent, wanted)
        return reply({**board, "feed": feed, "notices": notices})

    def _own_board(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        config = self._host.plan.config
        rows = figures.rows(config, views, figures.choose(config, given))
        return [{"rows": rows, "notices": list(figures.notices(self._host, views))}]

    async def _symbol(self, request: web.Request) -> web.Response:
        host, given = self._host, query(request, ["symbol", *CHOICES])
        require_ready(host)
        symbol, config = given.get("symbol", ""), host.plan.config
        asked = {"symbol": symbol, **figures.choose(config, given).given(config)}
        found, missing = await self._workers.ask("symbol", asked, everyone=True)
        why = str(missing[0]) if missing else "The monitor does not have this symbol."
        absent: figures.Shown = {"chart": None, "models": [], "book": None, "absence": why}
        alarms = figures.by_urgency(alert for alert in host.firing() if alert.symbol == symbol)
        return reply({"symbol": symbol, "alarms": alarms, **(found[0] if found else absent)})

    def _own_symbol(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        config = self._host.plan.config
        return [figures.detail(config, view, figures.choose(config, given)) for view in views]


async def _file(request: web.Request) -> web.Response:
    plain, packed, tag = await asyncio.to_thread(_load, request.path.removeprefix("/page/"))
    headers = {"ETag": tag, "Cache-Control": "no-cache"}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
    body = packed if "Content-Encoding" in headers else plain
    return web.Response(
        body=body, headers=headers, content_type=FILES[request.path], charset="utf-8"
    )


@cache
def _load(name: str) -> tuple[bytes, bytes, str]:
    """Return a file, its gzip and its ETag. Anyone may ask for it, so all share one copy."""
    if name == "plotly.js":
        from plotly.offline import get_plotlyjs

        plain = get_plotlyjs().encode()
    else:
        plain = (files(__package__) / name).read_bytes()
    packed = gzip.compress(plain, 1, mtime=0)
    return plain, packed, f'"{zlib.crc32(packed):x}"'
