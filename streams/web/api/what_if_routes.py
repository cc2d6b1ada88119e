"""Serve trial trades. The portfolio's worker tries them, and then each parent's does."""

from collections.abc import Mapping
from typing import Any

import msgspec
from aiohttp import web

from streams.core.partition import Partition
from streams.core.portfolio.records import Delivery
from streams.core.positions import wire
from streams.core.positions.positions import Positions
from streams.core.valuation.what_if import WhatIf, lacking, try_trades, with_parents
from streams.core.views import SymbolView
from streams.hosts.host import Host, now
from streams.web.api.portfolio_routes import NO_SUCH_PORTFOLIO, complete
from streams.web.replies import WHAT_IF, reply, require_ready, unavailable
from streams.web.workers import Workers

BODY = '{"trades": {"NVDA": 30000}}'


class _Trial(msgspec.Struct):
    sent: wire.Trades
    trades: Positions | None = None
    """As the portfolio that they are for has read them."""
    histories: dict[str, Delivery] | None = None
    """None until the symbols that it lacks have been asked for."""


class _Outcome(msgspec.Struct):
    trades: Positions | None = None
    lacks: list[str] = []
    tried: WhatIf | None = None
    error: str = ""


class WhatIfRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer("what-if", self._try_here, is_priced=True)
        workers.offer_stored("closes", _closes)

    def routes(self) -> list[web.RouteDef]:
        return [web.post(WHAT_IF, self._post)]

    async def _post(self, request: web.Request) -> web.Response:
        name, body = request.match_info["name"], await request.read()
        require_ready(self._host)
        try:
            trial = _Trial(sent := wire.decode(body, wire.Trades))
            await complete(self._workers, sent, sent.trades)
            if (own := await self._try(name, trial)) is None:
                raise web.HTTPNotFound(text=NO_SUCH_PORTFOLIO)
            above = trial.trades.parents if trial.trades else ()
            parents = [await self._try(parent, trial) for parent in above]
        except ValueError as error:
            text = f"These trades cannot be tried: {error}. Write them as {BODY}."
            raise web.HTTPUnprocessableEntity(text=text) from None
        return reply(with_parents(own, filter(None, parents)))

    async def _try(self, name: str, trial: _Trial) -> WhatIf | None:
        """None if there is no such portfolio."""
        trial.histories = None
        while True:
            given = {"symbol": name, "trial": msgspec.json.encode(trial).decode()}
            if not (found := await self._ask("what-if", given)):
                return None
            outcome = msgspec.convert(found[0], _Outcome)
            if outcome.error:
                raise ValueError(outcome.error)
            trial.trades = outcome.trades
            if not outcome.lacks:
                return outcome.tried
            found = await self._ask("closes", {"symbols": "\n".join(outcome.lacks)})
            trial.histories = {x.of: x for x in msgspec.convert(found, list[Delivery])}

    async def _ask(self, question: str, given: Mapping[str, str]) -> list[Any]:
        found, missing = await self._workers.ask(question, given, everyone=True)
        if missing:
            raise unavailable(" ".join(map(str, missing)))
        return found

    def _try_here(self, views: list[SymbolView], given: Mapping[str, str]) -> list[Any]:
        if not (book := next((view.book for view in views), None)):
            return []
        standing, known = book.standing, self._host.plan.config.portfolios
        try:
            trial = msgspec.json.decode(given["trial"], type=_Trial)
            held = book.figures.positions
            trades = trial.trades or wire.trades_of(standing.name, trial.sent, known, held, now())
            if trial.histories is None and (lacks := lacking(standing, trades)):
                return [_Outcome(trades, lacks)]
            tried = try_trades(standing, trades, trial.histories or {}, book.in_bar().change)
        except ValueError as error:
            return [_Outcome(error=str(error))]
        return [_Outcome(trades, tried=tried)]


def _closes(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    return list(filter(None, map(partition.closes_of, given["symbols"].split("\n"))))
