"""A line of input, where it was, and what it was read as."""

from typing import NamedTuple

from streams.core.messages import Reason, Rejection
from streams.core.ticks import Kind

LONGEST_QUOTE = 500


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
