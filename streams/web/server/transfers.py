"""Bound the time and the memory that bodies and replies take on their way.

A transfer may last as long as it needs, if it keeps moving. When memory runs short, the one that
has stood still the longest is ended. So the cost of a slow client falls on that client.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streams.web.server.connections import Connection

PIECE_BYTES = 64 * 2**10
STALL_SECONDS = 60.0
"""The time allowed for each piece. Less than a piece is not progress, so a trickle is a stall."""


class CrowdedOutError(TimeoutError):
    """A transfer was ended early, as others needed its memory."""


class Transfer:
    def __init__(
        self, data: bytes | bytearray, connection: Connection, deadline: asyncio.Timeout
    ) -> None:
        self.data, self.connection, self._deadline = data, connection, deadline
        self.is_crowded_out = False
        connection.active_at = time.monotonic()

    def note_piece(self) -> None:
        self.connection.active_at = time.monotonic()
        if not self.is_crowded_out:
            self._end_in(STALL_SECONDS)

    def crowd_out(self) -> None:
        self.is_crowded_out = True
        self._end_in(0)

    def _end_in(self, seconds: float) -> None:
        if not self._deadline.expired():
            self._deadline.reschedule(asyncio.get_running_loop().time() + seconds)


class Transfers:
    """Those under way in one direction, which share `most_bytes` of memory."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._open = most_bytes, set[Transfer]()

    @asynccontextmanager
    async def start(
        self, data: bytes | bytearray, connection: Connection
    ) -> AsyncIterator[Transfer]:
        """The block ends in TimeoutError if it stalls, or in CrowdedOutError."""
        deadline = asyncio.timeout(STALL_SECONDS)
        self._open.add(transfer := Transfer(data, connection, deadline))
        try:
            async with deadline:
                yield transfer
        except TimeoutError:
            if transfer.is_crowded_out:
                raise CrowdedOutError from None
            raise
        finally:
            self._open.remove(transfer)

    def make_room(self) -> None:
        """End the transfers that have stood still the longest, until the rest fit."""
        large = [x for x in self._open if len(x.data) > PIECE_BYTES and not x.is_crowded_out]
        while _bytes_counted(large) > self._most_bytes:
            large.remove(slowest := min(large, key=lambda each: each.connection.active_at))
            slowest.crowd_out()


def _bytes_counted(transfers: list[Transfer]) -> int:
    """Data that several share counts once. The largest is free, so that any size can be served."""
    sizes = {id(each.data): len(each.data) for each in transfers}.values()
    return sum(sizes) - max(sizes, default=0)
