"""Serve the routes that read portfolios and change their positions."""

from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web

from streams.core.portfolio.positions import decode_positions
from streams.core.times import format_duration, format_time
from streams.core.views import SymbolView
from streams.hosts.host import Host, frozen_positions
from streams.web.replies import query, reply, require_ready
from streams.web.server.guard import role_of
from streams.web.workers import Workers, unreached

BODY = '{"quantities": {"AAPL": 100, "MSFT": -40}}'


class PortfolioRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer("portfolios", self._local_portfolios)
        workers.offer("names", _names)

    def routes(self) -> list[web.RouteDef]:
        one = "/v1/portfolios/{name}"
        return [
            web.get("/v1/portfolios", self._list),
            web.get(one, self._get),
            web.put(one, self._put),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        return await self._workers.listing("portfolios", query(request, ["symbol", "scope"]))

    async def _get(self, request: web.Request) -> web.Response:
        require_ready(self._host)
        given = {"symbol": request.match_info["name"]}
        found, missing = await self._workers.ask("portfolios", given, everyone=True)
        if missing:
            return unreached(missing)
        if not found:
            raise web.HTTPNotFound(text="There is no such portfolio. PUT its positions here.")
        return reply(found[0])

    def _local_portfolios(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        frozen, books = frozen_positions(self._host, views), (x for x in views if x.book)
        return [self._shown(view) | {"frozen": frozen.get(view.symbol, [])} for view in books]

    def _shown(self, view: SymbolView) -> dict[str, Any]:
        assert view.book is not None
        config, figures = self._host.plan.config, view.book.figures
        return {
            "symbol": view.symbol,
            "bar": format_duration(config.bar),
            "as_of": format_time(view.last_bar.time) if view.last_bar else None,
            **msgspec.structs.asdict(figures.holdings()),
            "next": figures.forecasts(config.levels),
            "suspect": figures.is_suspect,
            "waiting_for": sorted(view.book.behind),
        }

    async def _put(self, request: web.Request) -> web.Response:
        """Replace the positions. The reply waits until they are in the input, so cannot be lost."""
        name, body = request.match_info["name"], await request.read()
        require_ready(self._host)
        found, missing = await self._workers.ask("names", {"name": name}, everyone=True)
        is_book = dict(found)
        try:
            given = msgspec.json.decode(body, type=dict[str, Any])
            if given.setdefault("symbol", name) != name:
                raise ValueError("its symbol is not the name in the address")
            sizes = decode_positions(line := msgspec.json.encode(given)).sizes
            self._host.plan.config.check_bars_agree(sizes)
            if held := [symbol for symbol in sizes if is_book.get(symbol)]:
                raise ValueError(f"{held[0]} is a portfolio: list its symbols instead")
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            text = f"These positions cannot be used: {error}. Write them as {BODY}."
            raise web.HTTPUnprocessableEntity(text=text) from None
        if not is_book.get(name, True):
            raise web.HTTPConflict(text=f"{name} is a symbol with prices. Choose another name.")
        if len(line) > (most := self._host.largest_input):
            text = (
                f"These positions take {len(line):,} bytes, and a message of the tick topic at "
                f"most {most:,}. Raise its max.message.bytes, and start the workers again."
            )
            raise web.HTTPRequestEntityTooLarge(most, len(line), text=text)
        await self._host.write_input([(name, line)], role_of(request))
        unchecked = {"missing": missing} if missing else {}
        return reply({"symbol": name, "positions": len(sizes), **unchecked}, 202)


def _names(views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
    """List the names that a PUT could clash with, and whether each is a portfolio."""
    name = given.get("name")
    return [(view.symbol, bool(view.book)) for view in views if view.book or view.symbol == name]
