"""Control who may use the HTTP interface, and for what."""

import hmac
import ipaddress
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streams.core.ingest.roles import Role
from streams.web.replies import WHAT_IF, is_read, route_of
from streams.web.server.refusals import note_refusal

CHALLENGE = {"WWW-Authenticate": 'Bearer realm="tailgauge"'}
_ROLE = web.RequestKey[Role]("role")
_ONLY = {
    "feed": "This is the feed_token, which may only POST /v1/ticks. To read, use the read_token. "
    "For anything else, use the main token.",
    "read": "This is the read_token, which may only read. To send ticks, use the feed_token. For "
    "any other change, use the main token.",
}


class Access(NamedTuple):
    tokens: Mapping[Role, str] = {}
    """With none, everyone may do everything."""
    open_to_all: bool = False
    """True if the user lets a monitor with no token be reached under any host name."""

    def identify(self, request: web.Request) -> Role | None:
        """Return the sender's role, or None if its token is missing or wrong."""
        if not self.tokens:
            return "anonymous"
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        for role, token in self.tokens.items():
            if hmac.compare_digest(offered, token.encode()):
                return role
        return None

    def admits(self, request: web.Request) -> bool:
        return _may(self.identify(request), request)


def _may(role: Role | None, request: web.Request) -> bool:
    """What is not granted here is denied, so a new route that changes something is the admin's."""
    if role == "feed":
        return route_of(request) == "POST /v1/ticks"
    if role == "read":
        return is_read(request) or route_of(request) == f"POST {WHAT_IF}"
    return role in ("admin", "anonymous")


def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")


def guard(access: Access, unguarded: frozenset[str], refusals: Counter[str]) -> Middleware:
    """Build the access middleware. The `unguarded` paths show no risk figures, so need no token."""

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not (request.path in unguarded and is_read(request)):
            try:
                request[_ROLE] = _check(request, access)
            except web.HTTPError as error:
                reason = "unauthorized" if error.status == 401 else "forbidden"
                words = f"Refused {route_of(request)} from {request.remote}. {error.text}"
                note_refusal(refusals, reason, words)
                raise
        return await handler(request)

    return middleware


def role_of(request: web.Request) -> Role:
    return request[_ROLE]


def has_role(request: web.Request) -> bool:
    """False for a request that was refused, or whose path is unguarded."""
    return _ROLE in request


def _check(request: web.Request, access: Access) -> Role:
    if (role := access.identify(request)) is None:
        text = (
            "The token is missing or wrong. Send it as `Authorization: Bearer TOKEN`. "
            "tailgauge's commands take it from TAILGAUGE_TOKEN or --token-file."
        )
        raise web.HTTPUnauthorized(text=text, headers=CHALLENGE)
    if role == "anonymous":
        _refuse_other_sites(request, access)
    if not _may(role, request):
        raise web.HTTPForbidden(text=_ONLY[role])
    return role


def _refuse_other_sites(request: web.Request, access: Access) -> None:
    """Refuse cross-site requests and DNS rebinding.

    A browser lets any site post to 127.0.0.1, and read from it under a host name that the site
    controls.
    """
    host, origin = request.headers.get("Host"), request.headers.get("Origin")
    if origin is not None and origin.partition("://")[2] != host:
        raise web.HTTPForbidden(text="A page of another site may not use a monitor with no token.")
    try:
        is_local = host is None or is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        is_local = False
    if not (is_local or access.open_to_all):
        raise web.HTTPForbidden(
            text="With no token, the monitor answers only as localhost or 127.0.0.1. Set token, or "
            "allow_unauthenticated."
        )
