"""Admit connections. At the limit, those who crowd the monitor make room for a newcomer."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Literal

import msgspec
from aiohttp import web

from streams.web.server.refusals import note_refusal

Kind = Literal["unknown", "reader", "sender"]
"""A connection is unknown until a request on it has passed the guard. It is a sender from its
first change on."""

MOST_CONNECTIONS = 800
"""This stays under the usual limit of 1,024 open files."""
SHARES: dict[Kind, int] = {"unknown": 100, "reader": 600, "sender": 100}
"""Each kind may have more while there is room. Only the one furthest over its share loses any."""
MOST_HEADER_BYTES = 32 * 2**10
UNSENT_KERNEL_BYTES = 128 * 2**10
IDLE_SECONDS = 75.0
LINGER_SECONDS = 0.5


class Connection(web.RequestHandler):
    """aiohttp's end of one socket, which also knows how long it has waited for its client."""

    def __init__(
        self, server: web.Server, peers: set["Connection"], refusals: Counter[str]
    ) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=loop,
            access_log=None,  # type: ignore[arg-type]  # As aiohttp documents, this turns it off.
            keepalive_timeout=IDLE_SECONDS,
        )
        self._peers, self.refusals = peers, refusals
        self._serving: web.Request | None = None
        self._headers: bytearray | None = bytearray()
        self.kind: Kind = "unknown"
        self.active_at = time.monotonic()
        self.owes_answer = False
        """True while a change is being made, whose sender must learn the outcome."""
        self.was_dropped = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        # With little in the buffers, a write ends when the client has read, so its pace shows.
        transport.set_write_buffer_limits(0)
        with suppress(AttributeError, OSError):  # Not every system has this option.
            option = (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_KERNEL_BYTES)
            transport.get_extra_info("socket").setsockopt(*option)
        self._peers.add(self)
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._peers.discard(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Cap an unknown client's unfinished headers, of which aiohttp would hold a megabyte."""
        if self._headers is not None:
            self._headers += data
            if b"\r\n\r\n" in self._headers[-len(data) - 3 :]:
                self._headers = None
            elif len(self._headers) > MOST_HEADER_BYTES:
                text = f"A request's headers hold at most {MOST_HEADER_BYTES:,} bytes. Send fewer."
                self.drop("too_large", text, HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
                return
        super().data_received(data)

    @contextmanager
    def serving(self, request: web.Request) -> Iterator[None]:
        self._serving, self._headers, self.active_at = request, None, time.monotonic()
        try:
            yield
        finally:
            self._serving, self.owes_answer, self.active_at = None, False, time.monotonic()
            if self.kind == "unknown" and request.content.is_eof():
                self._headers = bytearray()

    def drop(self, reason: str, text: str, status: HTTPStatus | None = None) -> None:
        """Close at once. A `status` is sent first, unless it would land inside a reply."""
        self._peers.discard(self)
        if self.transport is None or self.was_dropped:
            return
        self.was_dropped = True
        client = (self.transport.get_extra_info("peername") or ["a client"])[0]
        note_refusal(self.refusals, reason, f"Closed a connection from {client}. {text}")
        if status and not (self._serving and self._serving.writer.output_size):
            self.transport.write(_last_reply(status, text))
        self.transport.abort()


def connection_of(request: web.Request) -> Connection:
    assert isinstance(request.protocol, Connection)
    return request.protocol


class Admission(asyncio.Protocol):
    """Hands a new socket to the server, or answers 503 if no room can be made for it."""

    def __init__(self, server: web.Server, peers: set[Connection], refusals: Counter[str]) -> None:
        self._server, self._peers, self._refusals = server, peers, refusals

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if len(self._peers) < MOST_CONNECTIONS or self._make_room():
            transport.set_protocol(Connection(self._server, self._peers, self._refusals))
            transport.get_protocol().connection_made(transport)
            return
        assert isinstance(transport, asyncio.WriteTransport)
        text = f"The monitor has {MOST_CONNECTIONS} connections, which is its limit. Close some."
        note_refusal(self._refusals, "connections", text)
        transport.write(_last_reply(HTTPStatus.SERVICE_UNAVAILABLE, text))
        # Closing on a request that is still coming would reset it before the answer is read.
        asyncio.get_running_loop().call_later(LINGER_SECONDS, transport.close)

    def _make_room(self) -> bool:
        counts = Counter(peer.kind for peer in self._peers)
        crowd = max(SHARES, key=lambda kind: counts[kind] - SHARES[kind])
        if not (spare := [x for x in self._peers if x.kind == crowd and not x.owes_answer]):
            return False
        text = (
            f"The monitor has {MOST_CONNECTIONS} connections, which is its limit, and this one had "
            "been quiet the longest. Close those that are not in use, and send this again."
        )
        quietest = min(spare, key=lambda peer: peer.active_at)
        quietest.drop("connections", text, HTTPStatus.SERVICE_UNAVAILABLE)
        return True


def _last_reply(status: HTTPStatus, text: str) -> bytes:
    body = msgspec.json.encode({"error": text})
    retry = "Retry-After: 1\r\n" if status == HTTPStatus.SERVICE_UNAVAILABLE else ""
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nConnection: close\r\n{retry}"
        f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body
