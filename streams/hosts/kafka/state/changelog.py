"""Store one partition's state, fenced against a zombie worker that has lost the partition.

Kafka fences writers only inside transactions. So no two owners share a key: each writes under its
own term, and if two records have one name, the later term wins. A zombie's writes are then either
hidden, or describe a later offset than the ledger's, which recovery allows for.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from streams.core.state.codec import damaged
from streams.hosts.kafka.state.parts import is_part, joined, split, whole_name

_KEY = re.compile(r"([0-9]+)/([0-9]+)\.([0-9]+)/(.+)", re.DOTALL)


class StateWriter(Protocol):
    """Writes records to the state topic."""

    @property
    def largest(self) -> int:
        """Return the largest size of one record's value, in bytes."""

    async def write(self, partition: int, records: Mapping[str, bytes | None]) -> None:
        """Return once the broker has acknowledged every record. A value of None deletes its key."""


class Term(NamedTuple):
    """Identifies one owner's tenure of a partition, and acts as its fencing token."""

    number: int
    """This is one more than the highest that the owner found in the topic."""
    generation: int
    """The consumer group's generation breaks a tie. It starts again if the group expires."""


Found = dict[Term, dict[str, bytes]]


def by_term(records: Mapping[str, bytes], partition: int) -> Found:
    """Group records by term. They are what compaction would leave of one state partition."""
    found: Found = defaultdict(dict)
    for key, value in records.items():
        if not (match := _KEY.fullmatch(key)):
            raise damaged("the state topic", f"the key {key[:40]!r} is not one of tailgauge's")
        if int(match[1]) != partition:
            raise damaged("the state topic", f"the key {key[:40]!r} is on partition {partition}")
        found[Term(int(match[2]), int(match[3]))][match[4]] = value
    return found


def latest_records(found: Found) -> dict[str, bytes]:
    terms = {name: term for term in sorted(found) for name in found[term] if not is_part(name)}
    return {name: joined(found[term], name) for name, term in terms.items()}


class Changelog:
    def __init__(self, writer: StateWriter, partition: int, generation: int, found: Found) -> None:
        self._writer, self._partition = writer, partition
        self._term = Term(max((term.number for term in found), default=0) + 1, generation)
        self._sides: dict[str, str] = {}
        self._earlier: dict[str, list[str]] = defaultdict(list)
        """This maps a name to its keys in other terms, which are deleted once this term writes it.
        """
        for term, records in found.items():
            for name in records:
                self._earlier[whole_name(name)].append(self._key(term, name))

    async def write(self, records: Mapping[str, bytes]) -> None:
        for group in split(records, self._sides, self._writer.largest):
            keyed = {self._key(self._term, name): value for name, value in group.items()}
            await self._writer.write(self._partition, keyed)
        replaced = [key for name in records for key in self._earlier.pop(name, ())]
        await self._writer.write(self._partition, dict.fromkeys(replaced))

    def _key(self, term: Term, name: str) -> str:
        return f"{self._partition}/{term.number}.{term.generation}/{name}"
