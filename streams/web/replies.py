"""Parse queries and reply in JSON, for every route."""

import re
from collections.abc import Sequence

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from forecasters.registry import suggest
from streams.hosts.host import Host

LARGEST_PAGE = 1000
WHAT_IF = "/v1/portfolios/{name}/what-if"
"""It has a body, and yet changes nothing."""


def reply(content: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(content) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")


def is_read(request: web.Request) -> bool:
    return request.method in ("GET", "HEAD")


def is_change(request: web.Request) -> bool:
    """Any route that is not a read is taken to change something."""
    return not is_read(request) and request.match_info.http_exception is None


def route_of(request: web.Request) -> str:
    """Name the route, as in `PUT /v1/portfolios/{name}`. None of it is the client's own text."""
    resource = request.match_info.route.resource
    return f"{request.method} {resource.canonical}" if resource else "an unknown route"


def query(request: web.Request, known: Sequence[str]) -> dict[str, str]:
    """Return the parameters.

    An unknown one is refused, as ignoring it would change the question.
    """
    for key in request.query:
        if key not in known:
            raise web.HTTPBadRequest(text=f"There is no parameter {key!r}. {suggest(key, known)}")
    return dict(request.query)


def paging(given: dict[str, str]) -> tuple[int, int]:
    """Parse the `after` and `limit` parameters of a history route."""
    after = _whole_number(given, "after", 0, range(2**62))
    return after, page_limit(given)


def page_limit(given: dict[str, str]) -> int:
    return _whole_number(given, "limit", LARGEST_PAGE, range(1, LARGEST_PAGE + 1))


def idempotency_key(request: web.Request) -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None and not re.fullmatch(r"[ -~]{1,200}", key):
        raise web.HTTPBadRequest(text="Idempotency-Key must be 1 to 200 characters of ASCII.")
    return key


def require_ready(host: Host) -> None:
    if not host.ready:
        raise unavailable(host.why_unready)


def unavailable(text: str) -> web.HTTPError:
    return web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "1"})


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        response = reply({"error": error.text}, error.status)
        for header in ("Retry-After", "Allow", "WWW-Authenticate"):
            if header in error.headers:
                response.headers[header] = error.headers[header]
        return response


def _whole_number(given: dict[str, str], key: str, default: int, allowed: range) -> int:
    text = given.get(key, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) in allowed):
        message = f"{key} must be a whole number from {allowed[0]} to {allowed[-1]}."
        raise web.HTTPBadRequest(text=message)
    return int(text)
