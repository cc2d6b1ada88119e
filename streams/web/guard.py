"""Control who may use the HTTP interface."""

import hmac
import ipaddress
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streams.core.ingest.roles import Role

CHALLENGE = {"WWW-Authenticate": 'Bearer realm="tailgauge"'}
_ROLE = web.RequestKey[Role]("role")


class Access(NamedTuple):
    token: str | None = None
    open_to_all: bool = False
    """True if the user lets a monitor with no token be reached under any host name."""

    def admits(self, request: web.Request) -> bool:
        if self.token is None:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode(errors="replace")
        return scheme.lower() == "bearer" and hmac.compare_digest(offered, self.token.encode())


def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")


def guard(access: Access, unguarded: frozenset[str]) -> Middleware:
    """Build the access middleware. The `unguarded` paths show no risk figures, so need no token."""

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in unguarded:
            if access.token is None:
                _refuse_other_sites(request, access)
            elif not access.admits(request):
                text = (
                    "The token is missing or wrong. Send it as `Authorization: Bearer TOKEN`. "
                    "tailgauge's commands take it from TAILGAUGE_TOKEN or --token-file."
                )
                raise web.HTTPUnauthorized(text=text, headers=CHALLENGE)
        request[_ROLE] = "anonymous" if access.token is None else "admin"
        return await handler(request)

    return middleware


def role_of(request: web.Request) -> Role:
    return request[_ROLE]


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
