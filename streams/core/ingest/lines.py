"""A message of input, its lines, and where each was."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streams.core.ingest.roles import Role
from streams.core.messages import Reason, Rejection

LONGEST_QUOTE = 500
LONGEST_REASON = 2000
"""Characters in a rejection's message, which may quote a field of any length."""
LARGEST_MESSAGE = 8 * 2**20
MOST_LINES = 200_000
"""A rejection is a hundred times the size of the shortest bad line."""


class Message(NamedTuple):
    offset: int
    received: int
    """When it arrived, against which a tick is judged to be in the future."""
    body: bytes
    stamp: int = 0
    """The log's own timestamp, by which a host can tell a redelivery from a reused offset."""
    role: Role = "monitor"


class Line(NamedTuple):
    partition: int
    offset: int
    number: int
    text: bytes
    received: int
    role: Role = "monitor"

    def rejected(self, reason: Reason, message: str) -> Rejection:
        if len(message) > LONGEST_REASON:  # Its end has the remedy.
            message = f"{message[: LONGEST_REASON // 2]}...{message[3 - LONGEST_REASON // 2 :]}"
        return Rejection(
            id=f"{self.partition}/{self.offset}/{self.number}",
            reason=reason,
            message=message,
            partition=self.partition,
            offset=self.offset,
            line=self.number,
            text=self.text[:LONGEST_QUOTE].decode(errors="backslashreplace"),
        )

    def unusable(self, cause: str) -> Rejection:
        """For a record that is no tick."""
        return self.rejected(
            "malformed", f"This record cannot be used: {cause}. A tick needs a ts."
        )


def bodies_of(lines: Iterable[bytes], largest: int = LARGEST_MESSAGE) -> Iterator[bytes]:
    """The lines in as few messages as the limits allow."""
    held, size = list[bytes](), 0
    for line in lines:
        if held and (size + len(line) > largest or len(held) == MOST_LINES):
            yield b"\n".join(held)
            held, size = [], 0
        held.append(line)
        size += len(line) + 1
    if held:
        yield b"\n".join(held)


def oversized(whole: Line, lines: int | None) -> Rejection:
    """`lines` are not counted in a message of too many bytes."""
    size = f"{len(whole.text):,} bytes" if lines is None else f"{lines:,} lines"
    why = (
        f"All {size} are rejected. A message holds at most {LARGEST_MESSAGE:,} bytes and "
        f"{MOST_LINES:,} lines: send the ticks in several."
    )
    return whole.rejected("too_large", why)
