"""Refuse a change that comes with a query parameter which its route does not know.

Ignoring one, such as `dry_run=true`, would make a change that the sender did not mean.
"""

from aiohttp import web
from aiohttp.typedefs import Handler

from forecasters.registry import suggest
from streams.web.replies import is_change, route_of

KNOWN = {"POST /v1/ticks": ("source",)}
"""A route that is not listed takes none."""


@web.middleware
async def check_parameters(request: web.Request, handler: Handler) -> web.StreamResponse:
    for key in request.query if is_change(request) else ():
        known = KNOWN.get(route_of(request), ())
        if key not in known:
            remedy = suggest(key, known) if known else "This route takes none, so drop it."
            text = f"There is no parameter {key!r}, and nothing was changed. {remedy}"
            raise web.HTTPBadRequest(text=text)
        if len(request.query.getall(key)) > 1:
            text = f"The parameter {key!r} is repeated, and nothing was changed. Give it once."
            raise web.HTTPBadRequest(text=text)
    return await handler(request)
