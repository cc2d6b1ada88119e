"""Serve the routes that read portfolios and change their positions."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from aiohttp import web

from streams.core.partition import Partition
from streams.core.positions import wire
from streams.core.positions.currencies import pair_of
from streams.core.positions.instruments import Instrument
from streams.core.positions.positions import Positions
from streams.core.positions.tree import with_part
from streams.core.valuation.summary import summary
from streams.core.views import SymbolView
from streams.hosts.cautions import portfolio_cautions
from streams.hosts.host import Host, frozen_positions, now
from streams.web.replies import query, reply, require_ready
from streams.web.server.guard import role_of
from streams.web.workers import Workers, unreached

BODY = '{"quantities": {"AAPL": 100, "MSFT": -40}}'
NO_SUCH_PORTFOLIO = "There is no such portfolio. PUT its positions to /v1/portfolios/NAME."


class PortfolioRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer("portfolios", self._local_portfolios, is_priced=True)
        workers.offer_stored("rates", _rates)
        workers.offer_stored("instruments", _instruments)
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
            raise web.HTTPNotFound(text=NO_SUCH_PORTFOLIO)
        return reply(found[0])

    def _local_portfolios(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        frozen, books = frozen_positions(self._host, views), (x for x in views if x.book)
        trouble = list(filter(None, [self._host.book_watch.trouble]))
        return [
            summary(x)
            | {"frozen": frozen.get(x.symbol, []), "cautions": [*portfolio_cautions([x]), *trouble]}
            for x in books
        ]

    async def _put(self, request: web.Request) -> web.Response:
        """Replace the positions. The reply waits until they are in the input, so cannot be lost."""
        name, body = request.match_info["name"], await request.read()
        require_ready(self._host)
        found, missing = await self._workers.ask("names", {"name": name}, everyone=True)
        is_book, known = {x[0]: x[1] for x in found}, self._host.plan.config.portfolios
        held = {x[0]: msgspec.convert(x[2], Positions) for x in found if x[2]}
        try:
            given = msgspec.json.decode(body, type=dict[str, Any])
            if given.setdefault("symbol", name) != name:
                raise ValueError("its symbol is not the name in the address")
            sent = wire.decode(msgspec.json.encode(given), wire.PositionsLine)
            await complete(self._workers, sent, sent.weights or sent.quantities or ())
            positions = wire.positions_of(sent, known, held.get(name), now())
            for parent in held.keys() & positions.parents:
                with_part(parent, held[parent], name, positions)
            self._host.plan.config.check_bars_agree(positions.symbols)
            if books := sorted(symbol for symbol in positions.symbols if is_book.get(symbol)):
                raise ValueError(f"{books[0]} is a portfolio: list its symbols instead")
            rates = [symbol for steps in positions.rates.values() for symbol, _ in steps]
            new = {s: x for s, x in sent.instruments.items() if x != known.instruments.get(s)}
            found_out = {"rates": rates, "instruments": new}
            line = msgspec.json.encode(given | {key: x for key, x in found_out.items() if x})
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
        cautions = [
            f"{symbol} has had a multiplier, and has none here, so its quantity "
            "is taken as units. For contracts, give multipliers."
            for symbol in wire.unmultiplied(sent, positions)
        ]
        remarks = {key: x for key, x in (("missing", missing), ("cautions", cautions)) if x}
        return reply({"symbol": name, "positions": len(positions.sizes), **remarks}, 202)


async def complete(workers: Workers, sent: wire.Terms, symbols: Iterable[str]) -> None:
    """Add what other portfolios say of these symbols, and the exchange rates that are followed."""
    found = (await workers.ask("instruments", {"symbols": "\n".join(symbols)}, everyone=True)).found
    sent.instruments = msgspec.convert(dict(found), dict[str, Instrument]) | sent.instruments
    if sent.cash or sent.currencies or any(x.currency for x in sent.instruments.values()):
        sent.rates += sorted((await workers.ask("rates", {}, everyone=True)).found)


def _instruments(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    return list(partition.instruments(set(given["symbols"].split("\n"))).items())


def _rates(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    return [
        name for name in partition.names() if pair_of(name) and not partition.is_portfolio(name)
    ]


def _names(views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
    """List the names that a PUT could clash with, and whether each is a portfolio.

    The portfolio itself and its parents come with their positions.
    """
    name, found = given.get("name"), list[Any]()
    for view in views:
        held = view.book.figures.positions if view.book else None
        is_concerned = view.symbol == name or (held and name in held.parts)
        if held or is_concerned:
            found.append((view.symbol, bool(held), held if is_concerned else None))
    return found
