"""List the audit trail: who changed what, and when."""

import re
from collections.abc import Mapping
from typing import Any, get_args

from aiohttp import web

from forecasters.registry import suggest
from streams.core.audit import Action, AuditEvent, AuditKey
from streams.core.partition import Partition
from streams.core.times import BEFORE_ALL
from streams.errors import TailgaugeError
from streams.files.period import parse_period
from streams.hosts.host import Host
from streams.web.replies import page_limit, query, reply, require_ready
from streams.web.workers import Workers, unreached


def audit_routes(host: Host, workers: Workers) -> list[web.RouteDef]:
    async def audit(request: web.Request) -> web.Response:
        require_ready(host)
        given = query(request, ["symbol", "action", "from", "to", "after", "limit"])
        limit, actions = page_limit(given), get_args(Action)
        try:
            _bounds(given)
            if (action := given.get("action", actions[0])) not in actions:
                raise TailgaugeError(f"There is no action {action!r}. {suggest(action, actions)}")
        except TailgaugeError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        found, missing = await workers.ask("changes", given, everyone=True)
        if missing:
            return unreached(missing)
        page = sorted(found, key=lambda event: _key(event["id"]))[:limit]
        return reply({"audit": page, "after": page[-1]["id"] if page else given.get("after")})

    workers.offer_stored("changes", _changes)
    return [web.get("/v1/audit", audit)]


def _changes(partition: Partition, given: Mapping[str, str]) -> list[Any]:
    def is_wanted(event: AuditEvent) -> bool:
        fields = {"symbol": event.symbol, "action": event.action}
        return all(given.get(key, value) == value for key, value in fields.items())

    events = partition.trail.read(*_bounds(given), is_wanted, page_limit(dict(given)))
    return [event.shown() for event in events]


def _bounds(given: Mapping[str, str]) -> tuple[AuditKey, int]:
    first, last = parse_period(given.get("from"), given.get("to"))
    start = (first, BEFORE_ALL, 0, 0)
    return max(start, _key(given["after"])) if "after" in given else start, last


def _key(event_id: str) -> AuditKey:
    if not (match := re.fullmatch(r"\.".join([r"(-?[0-9]{1,19})"] * 4), event_id)):
        raise TailgaugeError("after must be the `after` of an earlier reply, or an entry's id.")
    received, partition, offset, line = map(int, match.groups())
    return received, partition, offset, line
