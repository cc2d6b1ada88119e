"""Merge the ticks of several partitions, so that one's backlog does not make another's ticks late.

A tick is held until every other partition has passed it, and so should have nothing earlier to
come. A partition passes a tick if it has been read to its end since HOLD_SECONDS after the tick was
fetched, or if it is full, and well past the tick in both event time and Kafka timestamp. Either
time alone misleads: event time when history is written symbol by symbol, and the timestamp when
partitions are written one after another.

Only a prefix of each partition is released, so one offset for each says where to resume.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Flags, Floats, Ints
from streams.core.times import BEFORE_ALL

HOLD_SECONDS = 0.25
"""A producer's writes to different partitions may arrive this far apart."""
MOST_SYMBOLS = 200_000
"""Beyond this many, the symbols that have no tick held are forgotten."""

Key = TypeVar("Key")


class Arrivals(NamedTuple):
    """The ticks of one fetch from one partition, in its order."""

    ticks: Sequence[bytes]
    symbols: Sequence[str]
    offsets: Ints
    times: Ints
    """BEFORE_ALL where the event time is of no use."""
    stamps: Ints


class Release(NamedTuple):
    """Ticks in the order in which to forward them."""

    ticks: NDArray[Any]
    symbols: Ints
    """For each tick, the index of its symbol in `names`."""
    names: Sequence[str]


class _Held(NamedTuple):
    ticks: NDArray[Any]
    symbols: Ints
    offsets: Ints
    times: Ints
    """Each is the latest so far of its symbol, so a sort keeps the partition's own order."""
    stamps: Ints
    fetched: Floats

    def part(self, rows: slice) -> "_Held":
        columns: list[Any] = [column[rows] for column in self]
        return _Held(*columns)


class _Lane:
    """One partition's held ticks, and what is known of how far it has got."""

    def __init__(self, position: int, capacity: int) -> None:
        self._capacity, none = capacity, np.empty(0, np.int64)
        self.held = _Held(np.empty(0, object), none, none, none, none, np.empty(0))
        self.position = position
        self.last = BEFORE_ALL, BEFORE_ALL
        """The event time and the timestamp of its last tick that had a time."""
        self.ends = deque[tuple[int, float]](maxlen=100)
        """End offsets that it has yet to reach, each with the moment at which it was the end."""
        self.read_through = -math.inf
        """All that was written before this moment has been fetched."""

    def __len__(self) -> int:
        return len(self.held.offsets)

    @property
    def is_full(self) -> bool:
        return len(self) >= self._capacity

    @property
    def mark(self) -> tuple[int, int]:
        """The times of a tick well before the last, so that slight disorder is among those held."""
        i = 3 * len(self) // 4
        return self.held.times.item(i), self.held.stamps.item(i)

    def note_progress(self) -> None:
        while self.ends and self.ends[0][0] <= self.position:
            self.read_through = self.ends.popleft()[1]

    def passes(self, held: _Held) -> Flags:
        has_waited = held.fetched + HOLD_SECONDS <= self.read_through
        if not self.is_full:
            return has_waited
        time, stamp = self.mark
        return has_waited | ((held.times < time) & (held.stamps < stamp))

    def passes_weakly(self, held: _Held) -> Flags:
        (time, stamp), is_live = self.last, held.fetched - HOLD_SECONDS <= self.read_through
        return (held.times <= time) | (held.stamps <= stamp) | is_live


_Passes = Callable[[_Lane, _Held], Flags]
_Cuts = dict[_Lane, int]
"""How many ticks of each partition to release."""


class Merge(Generic[Key]):
    """It has no clock. All moments are the caller's, in seconds."""

    def __init__(self, positions: Mapping[Key, int], capacity: int) -> None:
        """A partition that holds `capacity` ticks is full, and is not to be read meanwhile."""
        self._lanes = {key: _Lane(position, capacity) for key, position in positions.items()}
        self._ids: dict[str, int] = {}

    @property
    def is_holding(self) -> bool:
        return any(map(len, self._lanes.values()))

    def with_room(self) -> list[Key]:
        return [key for key, lane in self._lanes.items() if not lane.is_full]

    def offsets(self) -> dict[Key, int]:
        """Where to resume each partition, once all that has been released is forwarded."""
        return {
            key: lane.held.offsets.item(0) if len(lane) else lane.position
            for key, lane in self._lanes.items()
        }

    def add(self, key: Key, new: Arrivals, moment: float) -> None:
        if not (count := len(new.ticks)):
            return
        lane, ticks = self._lanes[key], np.fromiter(new.ticks, object, count)
        columns = (ticks, self._ids_of(new.symbols), *new[2:], np.full(count, moment))
        lane.held = held = _Held(*map(np.concatenate, zip(lane.held, columns, strict=True)))
        held.times[:] = _running_maximum(held.times, held.symbols)
        if len(timed := np.flatnonzero(new.times > BEFORE_ALL)):
            last = timed[-1] - count
            lane.last = held.times.item(last), held.stamps.item(last)

    def advance(self, key: Key, position: int) -> None:
        """All the partition's ticks before this offset have been added."""
        self._lanes[key].position = position
        self._lanes[key].note_progress()

    def note_end(self, key: Key, end: int, moment: float) -> None:
        """All that was written to the partition before `moment` is before the offset `end`."""
        self._lanes[key].ends.append((end, moment))
        self._lanes[key].note_progress()

    def release(self) -> Release | None:
        if len(self._ids) > MOST_SYMBOLS:
            names, self._ids = list(self._ids), {}
            for lane in self._lanes.values():
                lane.held.symbols[:] = self._ids_of([names[i] for i in lane.held.symbols.tolist()])
        cuts = self._passed(_Lane.passes)
        if not any(cuts.values()) and self._is_stuck():
            cuts = self._best_guess()
        if not any(cuts.values()):
            return None
        if len(cuts) > 1:
            self._add_earlier_ticks(cuts)
        parts = [lane.held.part(slice(cut)) for lane, cut in cuts.items() if cut]
        for lane, cut in cuts.items():
            lane.held = lane.held.part(slice(cut, None))
        if len(parts) == 1:
            return Release(parts[0].ticks, parts[0].symbols, list(self._ids))
        whole = _Held(*map(np.concatenate, zip(*parts, strict=True)))
        rising = np.concatenate([np.maximum.accumulate(part.stamps) for part in parts])
        order = np.lexsort((rising, whole.times))
        return Release(whole.ticks[order], whole.symbols[order], list(self._ids))

    def _passed(self, passes: _Passes) -> _Cuts:
        """The whole messages at the head of each partition that all the others have passed."""
        cuts = {}
        for lane in filter(len, self._lanes.values()):
            held = lane.held
            for other in self._lanes.values():
                if (
                    other is not lane
                    and len(held.ticks)
                    and not (flags := passes(other, held)).all()
                ):
                    first = held.offsets.searchsorted(held.offsets[flags.argmin()])
                    held = held.part(slice(first))
            cuts[lane] = len(held.ticks)
        return cuts

    def _add_earlier_ticks(self, cuts: _Cuts) -> None:
        """Grow the cuts until no tick stays behind a later one of its symbol.

        Only within what is weakly passed, or one stray old tick would drag its whole partition.
        """
        limits, counted = self._passed(_Lane.passes_weakly), dict.fromkeys(cuts, 0)
        latest = np.full(len(self._ids), BEFORE_ALL)
        while counted != cuts:
            for lane, cut in cuts.items():
                new, counted[lane] = lane.held.part(slice(counted[lane], cut)), cut
                np.maximum.at(latest, new.symbols, new.times)
            for lane, cut in cuts.items():
                rest = lane.held.part(slice(cut, limits[lane]))
                is_earlier = (rest.times > BEFORE_ALL) & (rest.times <= latest[rest.symbols])
                if len(offsets := rest.offsets[is_earlier]):
                    cuts[lane] = int(lane.held.offsets.searchsorted(offsets[-1], "right"))

    def _is_stuck(self) -> bool:
        """Whether neither reading on nor waiting can release a tick of a full partition."""
        full = [lane for lane in self._lanes.values() if lane.is_full]
        due = max((lane.held.fetched[-1] for lane in full), default=math.inf) + HOLD_SECONDS
        return all(lane.is_full or lane.read_through >= due for lane in self._lanes.values())

    def _best_guess(self) -> _Cuts:
        """Go by the timestamps, or else by event time, or else take the earliest full partition."""
        full = [lane for lane in self._lanes.values() if lane.is_full]
        latest = {lane: np.full(len(self._ids), BEFORE_ALL) for lane in full}
        for lane in full:
            np.maximum.at(latest[lane], lane.held.symbols, lane.held.times)

        def by_stamp(other: _Lane, held: _Held) -> Flags:
            if not other.is_full:
                return other.passes(held)
            theirs = latest[other][held.symbols]
            is_ahead = (theirs > BEFORE_ALL) & (theirs < held.times)
            return (held.stamps <= other.mark[1]) & ~is_ahead

        def by_time(other: _Lane, held: _Held) -> Flags:
            return held.times <= other.mark[0] if other.is_full else other.passes(held)

        for passes in (by_stamp, by_time):
            if any((cuts := self._passed(passes)).values()):
                return cuts
        first = min(full, key=lambda lane: lane.mark[::-1])
        return cuts | {first: len(first)}

    def _ids_of(self, symbols: Sequence[str]) -> Ints:
        for symbol in set(symbols).difference(self._ids):
            self._ids[symbol] = len(self._ids)
        return np.fromiter(map(self._ids.__getitem__, symbols), np.int64, len(symbols))


def _running_maximum(times: Ints, symbols: Ints) -> Ints:
    """For each tick, the latest time of its symbol up to there."""
    if (times[1:] >= times[:-1]).all():
        return times
    order = np.argsort(symbols.astype(np.min_scalar_type(symbols.max())), kind="stable")
    grouped, groups = times[order], symbols[order]
    if ((grouped[1:] >= grouped[:-1]) | (groups[1:] != groups[:-1])).all():
        return times
    values, ranks = np.unique(grouped, return_inverse=True)
    floors, latest = groups * len(values), np.empty_like(times)
    latest[order] = values[np.maximum.accumulate(floors + ranks) - floors]
    return latest
