"""Answer for the whole monitor: put a question to the workers that have the partitions in question.

A worker that is asked answers from its own partitions and asks no other, so nothing goes round.
"""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import aiohttp
import msgspec
from aiohttp import web

from streams.core.ingest.ticks import LONGEST_SYMBOL
from streams.core.partition import Partition
from streams.core.views import SymbolView
from streams.errors import TailgaugeError
from streams.hosts.group import Worker, name_partitions
from streams.hosts.host import Host, views_of
from streams.web.replies import reply
from streams.web.server.guard import Access
from streams.web.server.sending import send

ROUTE = "/workers/question"
BEGIN_SECONDS, END_SECONDS = 4, 120
"""For another worker to begin its answer, and to end it."""

Answerer = Callable[[list[SymbolView], Mapping[str, str]], list[Any]]
"""Gives plain data about some symbols, from a request's parameters. It runs on a thread."""
Reader = Callable[[Partition, Mapping[str, str]], list[Any]]
"""Gives plain data from a partition itself, such as its bar log. It runs on the core's thread."""


class Missing(msgspec.Struct):
    """Partitions that a reply lacks."""

    worker: str
    partitions: list[int]
    reason: str

    def __str__(self) -> str:
        whose = f"{name_partitions(self.partitions)}, of the worker at {self.worker}"
        return f"No figures came for {whose}. {self.reason}"


class Answers(NamedTuple):
    found: list[Any]
    missing: list[Missing]


class _Question(msgspec.Struct):
    name: str
    given: dict[str, str]
    partitions: list[int]
    monitor: str
    """The group and the settings that the figures depend on."""


class _Answer(msgspec.Struct):
    found: list[Any] = []
    partitions: list[int] = []
    """Those that `found` covers."""
    error: str = "It is not a worker of this monitor. Correct its --advertise."
    """Why it does not cover the rest."""


class Workers:
    def __init__(self, host: Host, access: Access) -> None:
        self._host, self._answerers = host, dict[str, Answerer]()
        self._readers: dict[str, Reader] = {}
        self._priced: set[str] = set()
        token = access.tokens.get("admin")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def routes(self) -> list[web.RouteDef]:
        return [web.post(ROUTE, self._answer_another)]

    def offer(self, name: str, answerer: Answerer, *, is_priced: bool = False) -> None:
        """If it `is_priced`, portfolios are first shown the latest prices of this worker."""
        self._answerers[name] = answerer
        self._priced |= {name} if is_priced else set()

    def offer_stored(self, name: str, reader: Reader) -> None:
        self._readers[name] = reader

    async def ask(
        self, name: str, given: Mapping[str, str], *, everyone: bool, is_own_too: bool = True
    ) -> Answers:
        """With a `symbol` among the parameters, only its partition and its view are concerned."""
        group = self._host.group()
        given = {k: text.encode(errors="backslashreplace").decode() for k, text in given.items()}
        # No symbol is longer, and `home_of` keeps what it is given in a cache.
        home = group.home_of(given["symbol"][:LONGEST_SYMBOL]) if "symbol" in given else None

        async def put_to(worker: Worker) -> Answers:
            if not (wanted := [index for index in worker.partitions if home in (None, index)]):
                return Answers([], [])
            question = _Question(name, dict(given), wanted, self._monitor())
            is_own = worker is group.local
            answer = await (self._answer(question) if is_own else self._send(worker, question))
            lacking = sorted({*wanted} - {*answer.partitions})
            missing = [Missing(worker.address, lacking, answer.error)] if lacking else []
            return Answers(answer.found, missing)

        asked = [group.local] * is_own_too + [*group.others] * everyone
        answers = await asyncio.gather(*map(put_to, asked))
        missing = sorted((m for each in answers for m in each.missing), key=lambda m: m.partitions)
        return Answers([item for each in answers for item in each.found], missing)

    async def listing(self, name: str, given: Mapping[str, str]) -> web.Response:
        """Of this worker, unless `scope` says otherwise. A `symbol` is sought wherever it is.

        A list of the group comes with what it lacks. Any other comes whole, or not at all.
        """
        scope = given.get("scope")
        if scope not in (None, "worker", "group"):
            raise web.HTTPBadRequest(text=f"scope must be worker or group, not {scope!r}.")
        everyone = scope == "group" or (scope is None and "symbol" in given)
        found, missing = await self.ask(name, given, everyone=everyone)
        if missing and ("symbol" in given or not everyone):
            return unreached(missing)
        found.sort(key=lambda item: item["symbol"])
        return reply({name: found, **({"missing": missing} if scope == "group" else {})})

    async def _answer(self, question: _Question) -> _Answer:
        host = self._host
        is_known = question.name in self._answerers or question.name in self._readers
        if question.monitor != self._monitor() or not is_known:
            return _Answer(
                error="It has other settings or topics. Give every worker the same settings, and "
                "an --advertise of its own."
            )
        present = {} if host.trouble else host.present()
        served = {index: present[index] for index in question.partitions if index in present}
        name, given, found = question.name, question.given, []
        if name in self._priced:
            await host.refresh_prices()
        if answerer := self._answerers.get(name):
            found = await asyncio.to_thread(
                lambda: answerer(views_of(served, given.get("symbol")), given)
            )
        try:
            for partition in served.values() if name in self._readers else ():
                found += await host.off_loop(self._readers[name], partition, given)
        except TailgaugeError as error:
            return _Answer(error=str(error))
        moved = "It does not have them: the group is rebalancing, or its --advertise is another's."
        return _Answer(found, list(served), moved if host.ready else host.why_unready)

    async def _answer_another(self, request: web.Request) -> web.StreamResponse:
        try:
            question = msgspec.json.decode(await request.read(), type=_Question)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise web.HTTPBadRequest(text="This route is for tailgauge's own workers.") from None
        # The headers go at once, so that a long answer can be told from a frozen worker.
        response = web.StreamResponse(headers={"Content-Type": "application/json"})
        with suppress(ConnectionError):
            await response.prepare(request)
            await send(request, response, msgspec.json.encode(await self._answer(question)))
        return response

    async def _send(self, worker: Worker, question: _Question) -> _Answer:
        url, body = worker.address + ROUTE, msgspec.json.encode(question)
        try:
            async with (
                asyncio.timeout(BEGIN_SECONDS) as deadline,
                aiohttp.ClientSession(headers=self._headers) as session,
                # A redirect would carry the token to another address.
                session.post(url, data=body, allow_redirects=False) as response,
            ):
                deadline.reschedule(asyncio.get_running_loop().time() + END_SECONDS)
                return msgspec.json.decode(await response.read(), type=_Answer)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return _Answer()
        except (aiohttp.ClientError, OSError):
            return _Answer(
                error="It does not answer. If it has stopped, the others will take its partitions. "
                "If not, correct its --advertise."
            )

    def _monitor(self) -> str:
        config, models = self._host.plan.config, self._host.plan.config.models
        terms: tuple[object, ...] = (config.levels, config.bar, config.returns, config.test_window)
        terms += (models[config.primary].label, config.portfolios.primary, config.alert_level)
        return repr((self._host.group().name, sorted(model.label for model in models), *terms))


def unreached(missing: list[Missing]) -> web.Response:
    response = reply({"error": " ".join(map(str, missing)), "missing": missing}, 503)
    response.headers["Retry-After"] = "1"
    return response
