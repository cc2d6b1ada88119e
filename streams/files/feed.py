"""Describe where the recorded messages of a feed hold their ticks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streams.core.ingest.json_paths import JsonPath
from streams.files.hints import Hints

Sent = tuple[list[bytes], list[bytes | None]]
"""Holds some messages as they were sent, and their Kafka keys."""


class Where(NamedTuple):
    """Only records with this value in this column are read."""

    column: str
    value: str


@dataclass
class Feed:
    hints: Hints
    """These are the user's, and the columns that headers alone would not settle."""
    records: JsonPath | None = None
    where: Where | None = None
    needed: frozenset[str] = frozenset()
    """A record with none of these columns is a heartbeat or the like. Empty keeps every record."""
    paths: dict[str, JsonPath] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    topic: str | None = None
    bodies: Callable[[], Iterator[Sent]] = lambda: iter(())
    """This reads the file again."""

    def path(self, column: str) -> JsonPath:
        return self.paths.get(column) or JsonPath(tuple(column.split(".")))
