"""Limit the load on the HTTP server. Anything over a limit is refused at once, and counted."""

import asyncio
from collections import Counter

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from streams.core.ingest.lines import LARGEST_MESSAGE
from streams.errors import StoreError
from streams.web.replies import unavailable

MOST_CONNECTIONS = 800
"""This stays under the usual limit of 1,024 open files."""
MOST_WAITING_BYTES = 4 * LARGEST_MESSAGE
IDLE_SECONDS = 75.0
BODY_SECONDS = 60.0
LINGER_SECONDS = 0.5
REASONS = (
    *("too_large", "busy", "slow", "connections", "disk", "resent"),
    *("unauthorized", "forbidden"),
)


def limit_bodies(refusals: Counter[str]) -> Middleware:
    """Cap the bytes of pending bodies. Each counts from before it is read until it is answered."""
    waiting = 0

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal waiting
        is_sized = request.content_length is not None and "Content-Encoding" not in request.headers
        size = (request.content_length or 0) if is_sized else LARGEST_MESSAGE * request.body_exists
        if size <= LARGEST_MESSAGE and waiting + size > MOST_WAITING_BYTES:
            refusals["busy"] += 1
            raise unavailable(
                f"The monitor has {MOST_WAITING_BYTES:,} bytes of requests waiting, which is its "
                "limit. Send this again."
            )
        waiting += size
        try:
            if size:
                await _read(request, size, refusals)
            return await handler(request)
        except StoreError as error:
            refusals["disk"] += 1
            raise web.HTTPInsufficientStorage(text=str(error)) from None
        finally:
            waiting -= size

    return middleware


async def _read(request: web.Request, size: int, refusals: Counter[str]) -> None:
    try:
        if size > LARGEST_MESSAGE:
            raise web.HTTPRequestEntityTooLarge(LARGEST_MESSAGE, size)
        async with asyncio.timeout(BODY_SECONDS):
            await request.read()
    except web.HTTPRequestEntityTooLarge as error:
        refusals["too_large"] += 1
        error.text = f"A body holds at most {LARGEST_MESSAGE:,} bytes. Send the ticks in several."
        raise
    except TimeoutError:
        refusals["slow"] += 1
        text = f"The body took over {BODY_SECONDS:g} seconds, and none of it was used."
        raise web.HTTPRequestTimeout(text=text) from None
    except (ConnectionError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="The body is cut short, and none of it was used.") from None


class Admission(asyncio.Protocol):
    """Hands a new connection to the server, or answers 503 if the server has too many."""

    def __init__(self, server: web.Server, refusals: Counter[str]) -> None:
        self._server, self._refusals = server, refusals

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self._server.connections) < MOST_CONNECTIONS:
            transport.set_protocol(self._server())
            transport.get_protocol().connection_made(transport)
            return
        assert isinstance(transport, asyncio.WriteTransport)
        self._refusals["connections"] += 1
        text = f"The monitor has {MOST_CONNECTIONS} connections, which is its limit. Close some."
        body = msgspec.json.encode({"error": text})
        transport.write(
            b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n"
            b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        )
        # Closing on a request that is still coming would reset it before the answer is read.
        asyncio.get_running_loop().call_later(LINGER_SECONDS, transport.close)
