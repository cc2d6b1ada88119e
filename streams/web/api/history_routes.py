"""Serve the history of the whole monitor, in pages of JSON or as one CSV."""

import asyncio
import base64
import io
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple

import msgspec
import polars as pl
from aiohttp import web

from forecasters.portfolio import LABELS
from forecasters.registry import suggest
from streams.core.levels import parse_level
from streams.core.partition import Partition
from streams.core.patterns import matches
from streams.core.times import BEFORE_ALL, format_time
from streams.errors import TailgaugeError
from streams.files.period import parse_period
from streams.hosts.history import SCHEMA, HistoryFilter, dated, for_csv, table_of
from streams.hosts.host import Host
from streams.web.replies import page_limit, query, reply, require_ready, unavailable
from streams.web.server.sending import send
from streams.web.workers import Workers

CSV_ROWS_AT_ONCE = 100_000
_PARAMETERS = ("symbol", "from", "to", "model", "level", "unscored", "format", "after", "limit")


class _Cursor(NamedTuple):
    """It comes after that many `rows` of the symbol's bar at `time`."""

    symbol: str = ""
    time: int = BEFORE_ALL
    rows: int = 0

    @classmethod
    def parse(cls, text: str) -> "_Cursor":
        try:
            time, rows, symbol = text.split(".", 2)
            return cls(bytes.fromhex(symbol).decode(), int(time[:20]), abs(int(rows[:9])))
        except ValueError:
            raise web.HTTPBadRequest(text="after must be as the last page gave it.") from None

    def __str__(self) -> str:
        return f"{self.time}.{self.rows}.{self.symbol.encode().hex()}"

    def past(self, table: pl.DataFrame) -> "_Cursor":
        """`table` has the rows of one symbol that come next."""
        times, symbol = table["time"].to_physical(), table["symbol"][-1]
        earlier = self.rows if (symbol, times[-1]) == self[:2] else 0
        return _Cursor(symbol, times[-1], earlier + int((times == times[-1]).sum()))


class HistoryRoutes:
    def __init__(self, host: Host, workers: Workers) -> None:
        self._host, self._workers = host, workers
        workers.offer_stored("watched", lambda partition, _: partition.names())
        workers.offer_stored("history", _read)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/v1/history", self._get)]

    async def _get(self, request: web.Request) -> web.StreamResponse:
        require_ready(self._host)
        given = query(request, _PARAMETERS)
        chosen, form = _selection(request), given.get("format", "json")
        if form not in ("json", "csv"):
            raise web.HTTPBadRequest(text=f"format must be json or csv, not {form!r}.")
        if form == "csv" and given.keys() & {"after", "limit"}:
            raise web.HTTPBadRequest(text="A CSV comes whole. Drop after and limit, or format.")
        names = await self._names(chosen)
        await self._check_columns(names, chosen)
        if form == "csv":
            return await self._csv(request, names, chosen)
        cursor = _Cursor.parse(given["after"]) if "after" in given else _Cursor()
        rows, limit = list[dict[str, Any]](), page_limit(given)
        async for table in self._tables(names, chosen, cursor, limit):
            cursor = cursor.past(table := table.head(limit - len(rows)))
            shown = table.with_columns(pl.col("time").to_physical()).iter_rows(named=True)
            rows += (row | {"time": format_time(row["time"])} for row in shown)
            if len(rows) == limit:
                break
        return reply({"history": rows, "after": str(cursor)})

    async def _csv(
        self, request: web.Request, names: list[str], chosen: HistoryFilter
    ) -> web.StreamResponse:
        def as_text(table: pl.DataFrame) -> bytes:
            shown = for_csv(dated(table, self._host.plan.config.bar).lazy()).collect()
            return shown.write_csv(include_header=False).encode()

        response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})
        try:
            await send(request, response, ",".join(SCHEMA).encode() + b"\n")
            async for table in self._tables(names, chosen, _Cursor(), CSV_ROWS_AT_ONCE):
                await send(request, response, await asyncio.to_thread(as_text, table))
        except (web.HTTPError, ConnectionError):
            if request.transport:  # So that a part is not taken for the whole.
                request.transport.abort()
        return response

    async def _names(self, chosen: HistoryFilter) -> list[str]:
        """One that is named in full needs only its own worker."""
        is_one = len(chosen.symbols) == 1 and not set(chosen.symbols[0]) & set("*?!")
        watched = await self._ask("watched", {"symbol": chosen.symbols[0]} if is_one else {})
        names = sorted(filter(chosen.has_symbol, watched))
        if unmatched := chosen.unmatched(set(watched)) if names else list(chosen.symbols):
            nearest = suggest(unmatched[0], await self._ask("watched", {}))
            hint = nearest if nearest.endswith("?") else "/v1/risk lists the symbols."
            raise web.HTTPNotFound(text=f"No symbol matches {', '.join(unmatched)}. {hint}")
        return names

    async def _check_columns(self, names: list[str], chosen: HistoryFilter) -> None:
        """Refuse a model or level that neither the settings nor the history has."""
        config = self._host.plan.config
        labels = (*config.columns.labels, *LABELS)
        unknown = {
            f"model {x}. {suggest(x, labels)}": HistoryFilter(models=(x,))
            for x in chosen.models
            if not any(x == label or matches((x,), label) for label in labels)
        } | {
            f"level {x}. Choose from {', '.join(map(str, config.levels))}.": HistoryFilter(
                levels=(x,)
            )
            for x in chosen.levels
            if x not in config.levels
        }
        for words, alone in unknown.items():
            if await anext(self._tables(names, alone, _Cursor(), 1), None) is None:
                raise web.HTTPNotFound(text=f"The history has no {words}")

    async def _tables(
        self, names: list[str], chosen: HistoryFilter, cursor: _Cursor, most: int
    ) -> AsyncIterator[pl.DataFrame]:
        """The rows after the cursor. Each table has at `most` that many, all of one symbol."""
        for name in (name for name in names if name >= cursor.symbol):
            while True:
                cursor = cursor if name == cursor.symbol else _Cursor(name)
                asked = msgspec.json.encode((chosen, cursor, most)).decode()
                if not (found := await self._ask("history", {"symbol": name, "asked": asked})):
                    break
                yield (table := pl.read_ipc(io.BytesIO(base64.b64decode(found[0]))))
                cursor = cursor.past(table)
                if table.height < most:
                    break

    async def _ask(self, question: str, given: Mapping[str, str]) -> list[Any]:
        found, missing = await self._workers.ask(question, given, everyone=True)
        if missing:
            raise unavailable(" ".join(map(str, missing)))
        return found


def _selection(request: web.Request) -> HistoryFilter:
    symbols, models, levels = (
        tuple(filter(None, request.query.getall(key, ()))) for key in ("symbol", "model", "level")
    )
    if (unscored := request.query.get("unscored", "false")) not in ("true", "false"):
        raise web.HTTPBadRequest(text="unscored must be true or false.")
    try:
        period = parse_period(request.query.get("from") or None, request.query.get("to") or None)
        return HistoryFilter(
            symbols, *period, models, tuple(map(parse_level, levels)), unscored == "true"
        )
    except TailgaugeError as error:
        raise web.HTTPBadRequest(text=str(error).replace("--", "")) from None


def _read(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    """Give a table as text, if the symbol has any rows after the cursor."""
    chosen, cursor, most = msgspec.json.decode(
        given["asked"], type=tuple[HistoryFilter, _Cursor, int]
    )
    name, tables = cursor.symbol, [SCHEMA.to_frame()]
    for setup, entries in partition.history(name, max(chosen.first, cursor.time), chosen.last):
        tables.append(table_of(name, setup, entries, chosen, partition.suspect_from(name)))
        if sum(table.height for table in tables) >= most + cursor.rows:
            break
    table = pl.concat(tables)
    seen = min(cursor.rows, int((table["time"].to_physical() == cursor.time).sum()))
    if (table := table.slice(seen, most)).is_empty():
        return []
    return [base64.b64encode(table.write_ipc(None).getvalue()).decode()]
