"""Serve the page's files, and the figures that it polls for."""

import asyncio
import gzip
import zlib
from functools import cache
from importlib.resources import files

from aiohttp import web

from streams.alerts.selection import parse_selection
from streams.errors import TailgaugeError
from streams.live.host import Host
from streams.web.guard import CHALLENGE, Access
from streams.web.page import figures
from streams.web.replies import query, reply, require_ready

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
    def __init__(self, host: Host, access: Access) -> None:
        self._host, self._access = host, access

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
        rules, views, firing = host.plan.rules, list(host.views()), host.firing()
        choice = figures.choose(rules, given)
        board = await asyncio.to_thread(figures.board, rules, views, firing, choice)
        feed = figures.feed(host.alerts.recent, wanted)
        return reply({**board, "feed": feed, "notices": list(figures.notices(host))})

    async def _symbol(self, request: web.Request) -> web.Response:
        host, given = self._host, query(request, ["symbol", *CHOICES])
        require_ready(host)
        symbol, rules = given.get("symbol"), host.plan.rules
        choice = figures.choose(rules, given)
        view = next((view for view in host.views() if view.symbol == symbol), None)
        firing = [alert for alert in host.firing() if alert.symbol == symbol]
        return reply({"symbol": symbol, **figures.detail(rules, view, firing, choice)})


async def _file(request: web.Request) -> web.Response:
    packed = await asyncio.to_thread(_packed, request.path.removeprefix("/page/"))
    headers = {"ETag": f'"{zlib.crc32(packed):x}"', "Cache-Control": "no-cache"}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
    body = packed if "Content-Encoding" in headers else gzip.decompress(packed)
    return web.Response(
        body=body, headers=headers, content_type=FILES[request.path], charset="utf-8"
    )


@cache
def _packed(name: str) -> bytes:
    if name == "plotly.js":
        from plotly.offline import get_plotlyjs

        return gzip.compress(get_plotlyjs().encode(), 1, mtime=0)
    return gzip.compress((files(__package__) / name).read_bytes(), mtime=0)
