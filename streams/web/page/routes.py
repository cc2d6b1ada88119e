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
from streams.hosts.cautions import unmatched_limits
from streams.hosts.host import Host, now
from streams.web.page import board
from streams.web.page.choice import PARAMETERS, choose, unknown_choices
from streams.web.page.detail import detail
from streams.web.replies import query, reply, require_ready
from streams.web.server.guard import CHALLENGE, Access
from streams.web.workers import Workers

_OWN = (x.name for x in files(__package__).iterdir() if x.name.endswith(".js"))
SCRIPTS = ("plotly.js", "risk-chart.js", *_OWN)
FILES = {"/page/page.css": "text/css", **{f"/page/{x}": "text/javascript" for x in SCRIPTS}}
# Plotly sets styles inline. No script but these files can run, whatever a symbol is called.
POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class PageRoutes:
    """None of them waits for the core's thread, so the page can tell of a model that hangs."""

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
        host, given = self._host, query(request, PARAMETERS)
        require_ready(host)
        config, choice = host.plan.config, choose(host.plan.config, given)
        shares, missing = await self._workers.ask("board", choice.given(config), everyone=True)
        firing = host.firing() if missing else []
        made = await asyncio.to_thread(board.board, config, shares, choice, firing)
        is_book = {x["symbol"]: "parent" in x for x in (*made["portfolios"], *made["symbols"])}
        notices = [
            *(f"The page is incomplete. {each}" for each in missing),
            *unknown_choices(config, given),
            *config.alert_cautions(),
            *config.calendar_cautions(now()),
            *unmatched_limits(config, {} if missing else is_book),
            *made["notices"],
        ]
        silences = max((each.silences() for each in host.present().values()), key=len, default=())
        rest = {"isWhole": not missing, "silences": silences, "logged": host.alerts.end}
        return reply(made | rest | {"notices": notices})

    def _own_board(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        return [board.share(self._host, views, choose(self._host.plan.config, given))]

    async def _symbol(self, request: web.Request) -> web.Response:
        host, given = self._host, query(request, ["symbol", *PARAMETERS])
        require_ready(host)
        symbol, config = given.get("symbol", ""), host.plan.config
        asked = {"symbol": symbol, **choose(config, given).given(config)}
        found, missing = await self._workers.ask("symbol", asked, everyone=True)
        why = str(missing[0]) if missing else "The monitor does not have this name."
        return reply({"symbol": symbol, **(found[0] if found else {"absence": why})})

    def _own_symbol(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        return [detail(view, choose(self._host.plan.config, given)) for view in views]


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
    elif name == "risk-chart.js":
        plain = (files("backtest.report") / name).read_bytes()
    else:
        theme = (files("backtest.report") / "theme.css").read_bytes() * (name == "page.css")
        plain = theme + (files(__package__) / name).read_bytes()
    packed = gzip.compress(plain, 1, mtime=0)
    return plain, packed, f'"{zlib.crc32(packed):x}"'
