"""Read the portfolios, and change what they hold."""

import asyncio
from typing import Any

import msgspec
from aiohttp import web

from streams.core.portfolio.positions import decode_positions
from streams.core.symbol import SymbolView
from streams.core.times import format_duration, format_time
from streams.live.host import Host
from streams.web.replies import query, reply, require_ready

BODY = '{"quantities": {"AAPL": 100, "MSFT": -40}}'


class PortfolioRoutes:
    def __init__(self, host: Host) -> None:
        self._host = host

    def routes(self) -> list[web.RouteDef]:
        one = "/v1/portfolios/{name}"
        return [
            web.get("/v1/portfolios", self._list),
            web.get(one, self._get),
            web.put(one, self._put),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        name = query(request, ["symbol"]).get("symbol")
        views = [view for view in self._host.views() if view.book and name in (None, view.symbol)]
        views.sort(key=lambda view: view.symbol)
        return reply({"portfolios": await asyncio.to_thread(list, map(self._shown, views))})

    async def _get(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        for view in self._host.views():
            if view.book and view.symbol == request.match_info["name"]:
                return reply(self._shown(view))
        raise web.HTTPNotFound(text="This process has no such portfolio. Another worker may.")

    def _shown(self, view: SymbolView) -> dict[str, Any]:
        assert view.book is not None
        rules, figures = self._host.plan.rules, view.book.figures
        return {
            "symbol": view.symbol,
            "bar": format_duration(rules.bar),
            "as_of": format_time(view.last_bar.time) if view.last_bar else None,
            **msgspec.structs.asdict(figures.holdings()),
            "next": figures.forecasts(rules.levels),
            "waiting_for": sorted(view.book.behind),
        }

    async def _put(self, request: web.Request) -> web.Response:
        """It is answered once the positions are in the input, and so cannot be lost."""
        name, body = request.match_info["name"], await request.read()
        require_ready(self._host)
        try:
            given = msgspec.json.decode(body, type=dict[str, msgspec.Raw])
            line = msgspec.json.format(msgspec.json.encode({**given, "symbol": name}), indent=-1)
            if "symbol" in given and msgspec.json.decode(given["symbol"]) != name:
                raise ValueError("its symbol is not the name in the address")
            sizes = decode_positions(line).sizes
            self._host.plan.rules.check_bars_agree(sizes)
            if held := [
                view.symbol for view in self._host.views() if view.book and view.symbol in sizes
            ]:
                raise ValueError(f"{held[0]} is a portfolio: list its symbols instead")
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            text = f"These positions cannot be used: {error}. Write them as {BODY}."
            raise web.HTTPUnprocessableEntity(text=text) from None
        if any(view.symbol == name and not view.book for view in self._host.views()):
            raise web.HTTPConflict(text=f"{name} is a symbol with prices. Choose another name.")
        await self._host.write_input([(name, line)])
        return reply({"symbol": name, "positions": len(sizes)}, 202)
