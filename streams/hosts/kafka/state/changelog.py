"""Store one partition's state, fenced against a zombie worker that has lost the partition.

Kafka fences writers only inside transactions. So no two owners share a key: each writes under its
own term, and if two records have one name, the later term wins. A zombie's ledger is then hidden,
and no ledger leads to its other records. What it must not do is delete: see `Changelog.delete`.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Protocol

from streams.core.state.codec import damaged
from streams.hosts.kafka.state.parts import is_part, joined, split, whole_name

_KEY = re.compile(r"([0-9]+)/([0-9]+)\.([0-9]+)/(.+)", re.DOTALL)
_SERIES = re.compile(r"((?:part/[^/]+/)?(?:snapshot|history)/.+)/[0-9]+", re.DOTALL)


class StateWriter(Protocol):
    """Writes records to the state topic."""

    @property
    def largest(self) -> int:
        """Return the largest size of one record's value, in bytes."""

    async def write(self, partition: int, records: Mapping[str, bytes | None]) -> int:
        """Return once the broker has acknowledged every record. A value of None deletes its key.

        None of them is at a lower offset than the one returned.
        """


class Term(NamedTuple):
    """Identifies one owner's tenure of a partition, and acts as its fencing token."""

    number: int
    """This is one more than the highest that the owner found in the topic."""
    generation: int
    """The consumer group's generation breaks a tie. It starts again if the group expires."""


class TopicRecords(Mapping[str, bytes]):
    """The records of one partition of the state topic, by name.

    History would not fit in memory. So it keeps where each record is, and fetches it when asked.
    """

    def __init__(self, partition: int, fetch: Callable[[str, int], bytes]) -> None:
        """`fetch` gives the value of the first record with a key, from an offset on."""
        self.partition, self._fetch = partition, fetch
        self._offsets: dict[str, dict[tuple[Term, str], int]] = {}
        """By whole name, then by term and the name of each part."""
        self._values: dict[str, bytes] = {}
        """By key, those that a recovery is about to ask for."""
        self._latest: dict[str, str] = {}
        """The key of each symbol's last snapshot, and of its last segment."""
        self.highest_term = 0

    def take(self, key: str, value: bytes | None, offset: int) -> None:
        """Take each record of the topic in turn."""
        if not (match := _KEY.fullmatch(key)):
            if value is None:
                return
            raise damaged("the state topic", f"the key {key[:40]!r} is not one of tailgauge's")
        if int(match[1]) != self.partition and value is not None:
            raise damaged(
                "the state topic", f"the key {key[:40]!r} is on partition {self.partition}"
            )
        term, name = Term(int(match[2]), int(match[3])), match[4]
        self.note(term, name, None if value is None else offset)
        self._values.pop(key, None)
        if value is not None:
            if series := _SERIES.fullmatch(name):
                self._values.pop(self._latest.get(series[1], ""), None)
                self._latest[series[1]] = key
            self._values[key] = value

    def note(self, term: Term, name: str, offset: int | None) -> None:
        """A record has been written at or after this offset, or deleted."""
        whole = whole_name(name)
        places = dict(self._offsets.get(whole, {}))  # Another thread may be reading the old one.
        if offset is None:
            places.pop((term, name), None)
        else:
            places[term, name], self.highest_term = offset, max(self.highest_term, term.number)
        if places:
            self._offsets[whole] = places
        else:
            self._offsets.pop(whole, None)

    def places(self, name: str) -> list[tuple[Term, str]]:
        """The term and name of each record that has all or a part of this one."""
        return list(self._offsets.get(name, ()))

    def forget_values(self) -> None:
        self._values, self._latest = {}, {}

    def key(self, term: Term, name: str) -> str:
        return f"{self.partition}/{term.number}.{term.generation}/{name}"

    def __getitem__(self, name: str) -> bytes:
        offsets = self._offsets[name]
        if (term := max((term for term, x in offsets if x == name), default=None)) is None:
            raise KeyError(name)

        def value_of(part: str) -> bytes:
            key = self.key(term, part)
            return (
                self._values[key] if key in self._values else self._fetch(key, offsets[term, part])
            )

        return joined(value_of, name)

    def __iter__(self) -> Iterator[str]:
        """With the names that have only parts left, so that those are deleted too."""
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


class Changelog:
    def __init__(self, writer: StateWriter, generation: int, records: TopicRecords) -> None:
        self._writer, self._records = writer, records
        self._term = Term(records.highest_term + 1, generation)
        self._sides: dict[str, str] = {}

    async def write(self, records: Mapping[str, bytes]) -> None:
        """What earlier terms have under these names is then deleted."""
        for group in split(records, self._sides, self._writer.largest):
            await self._send({(self._term, name): value for name, value in group.items()})
        places = (place for name in records for place in self._records.places(name))
        await self._send(dict.fromkeys(place for place in places if place[0] != self._term))

    async def delete(self, names: Iterable[str]) -> None:
        """Call it only if the partition was still ours after the ledger that lacks them was stored.

        Any later owner then starts from that ledger or a later one, and needs none of them.
        """
        places = [place for name in names for place in self._records.places(name)]
        for _, name in places:
            self._sides.pop(name, None)
        await self._send(dict.fromkeys(sorted(places, key=lambda place: is_part(place[1]))))

    async def _send(self, values: Mapping[tuple[Term, str], bytes | None]) -> None:
        if values:
            keyed = {self._records.key(*place): value for place, value in values.items()}
            offset = await self._writer.write(self._records.partition, keyed)
            for place, value in values.items():
                self._records.note(*place, None if value is None else offset)
