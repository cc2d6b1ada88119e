"""A message of input, its lines, where each was, and what it was read as."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from streams.core.messages import Reason, Rejection
from streams.core.ticks import Kind

LONGEST_QUOTE = 500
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


class Line(NamedTuple):
    partition: int
    offset: int
    number: int
    text: bytes
    received: int

    def rejected(self, reason: Reason, message: str) -> Rejection:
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


class Entry(NamedTuple):
    time: int
    price: float
    kind: Kind
    line: Line


def bodies_of(lines: Iterable[bytes]) -> Iterator[bytes]:
    """The lines in as few messages as the limits allow."""
    held, size = list[bytes](), 0
    for line in lines:
        if held and (size + len(line) > LARGEST_MESSAGE or len(held) == MOST_LINES):
            yield b"\n".join(held)
            held, size = [], 0
        held.append(line)
        size += len(line) + 1
    if held:
        yield b"\n".join(held)


def lines_of(message: Message, partition: int, rejections: list[Rejection]) -> list[Line]:
    """Blank lines are skipped, unless there is nothing else. Too large a message is rejected."""
    offset, received, body, _ = message
    texts = (
        body.removeprefix(b"\xef\xbb\xbf").splitlines() if len(body) <= LARGEST_MESSAGE else None
    )
    if texts is None or len(texts) > MOST_LINES:
        size = f"{len(body):,} bytes" if texts is None else f"{len(texts):,} lines"
        why = (
            f"All {size} are rejected. A message holds at most {LARGEST_MESSAGE:,} bytes and "
            f"{MOST_LINES:,} lines: send the ticks in several."
        )
        rejections.append(Line(partition, offset, 1, body, received).rejected("too_large", why))
        return []
    numbered = [(number, text) for number, text in enumerate(texts, start=1) if text.strip()]
    return [Line(partition, offset, *each, received) for each in numbered or [(1, b"")]]
