"""The bar log: each name's closed bars, and the snapshots from which they can be applied again.

Bars gather in an open segment. Every SNAPSHOT_BARS or so it is sealed, with a snapshot of the state
at its end. Only open segments stay in memory. Sealed ones are the history, and an older snapshot is
where a correction starts from.
"""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from streams.core.portfolio.inputs import PortfolioInput, encode_input
from streams.core.state import codec
from streams.core.state.entries import Entries, Segment, Setup, past_forecasts_of
from streams.core.state.schema import (
    AuditEntry,
    SegmentLink,
    Snapshot,
    StoredSymbol,
    segment_key,
    snapshot_key,
)
from streams.core.times import AFTER_ALL, BEFORE_ALL

SNAPSHOT_BARS = 256
"""More would write less, and make a recovery longer."""
CORRECTABLE_BARS = 250
SYMBOL_REACH, PORTFOLIO_REACH = CORRECTABLE_BARS + 5, 4 * CORRECTABLE_BARS
"""A snapshot is kept from this many bars back. A portfolio may have more bars than its symbols."""
MOST_INPUT_BYTES, MOST_PORTFOLIO_SNAPSHOTS = 2**25, 16
"""These bound the state of a portfolio whose positions change far more often than it closes."""

Record = TypeVar("Record")


@dataclass(slots=True)
class Archive:
    """What the bar log has of one name."""

    setup: Setup
    snapshot: int = 0
    """The serial of the latest."""
    segments: list[SegmentLink] = field(default_factory=list)
    sealed: int = 0
    audit: list[AuditEntry] = field(default_factory=list)
    unsealed: bytearray = field(default_factory=bytearray)
    inputs: list[msgspec.Raw] = field(default_factory=list)
    """A portfolio's, which led to the bars of the open segment."""
    input_bytes: int = 0
    stored: tuple[int, int] = (0, 0)
    """How much of the open segment and of the inputs is in the snapshot or in log records."""
    first_log: int | None = None
    """The oldest log record that it needs."""
    full_at: int = 0
    """The length of the open segment at which it is to be sealed."""

    @property
    def entries(self) -> Entries:
        return np.frombuffer(bytes(self.unsealed), self.setup.entry_type)

    @property
    def is_full(self) -> bool:
        return len(self.unsealed) >= self.full_at or self.input_bytes >= MOST_INPUT_BYTES

    def schedule(self, name: str) -> None:
        """Names are staggered, so that symbols which close together are not stored together."""
        bars = SNAPSHOT_BARS - (self.sealed + zlib.crc32(name.encode())) % SNAPSHOT_BARS
        self.full_at = bars * self.setup.entry_type.itemsize

    def keys(self, name: str) -> set[str]:
        serials = {self.snapshot, *(each.serial for each in self.segments if each.has_snapshot)}
        snapshots = (snapshot_key(name, serial) for serial in serials if serial)
        return {*snapshots, *(segment_key(name, each.serial) for each in self.segments)}


class BarLog:
    def __init__(self, records: Mapping[str, bytes], history_bars: int) -> None:
        """`records` must have each record by the time that the next ones are taken."""
        self._records, self.history_bars = records, history_bars
        self.archives: dict[str, Archive] = {}
        self.serial = self.next_log = 0
        self.unlogged: dict[str, Archive] = {}
        """Those with entries or inputs that no record has yet."""
        self.obsolete: set[str] = set()
        """The keys that the next ledger will not lead to."""
        self.unwritten_bytes = 0
        self._unwritten: dict[str, bytes] = {}
        self._taken: dict[str, bytes] = {}

    def add(self, names: Iterable[str], counts: Iterable[int], entries: Entries) -> None:
        """The names have that many of the entries each, in turn."""
        data, size, start = memoryview(entries.view(np.uint8).data), entries.itemsize, 0
        for name, count in zip(names, counts, strict=True):
            self.unlogged[name] = archive = self.archives[name]
            archive.unsealed += data[start : (start := start + count * size)]

    def add_input(self, name: str, given: PortfolioInput) -> None:
        self.unlogged[name] = archive = self.archives[name]
        archive.inputs.append(encoded := encode_input(given))
        archive.input_bytes += len(encoded)

    def forget_prices(self, name: str) -> None:
        """The open segment's bars were made from returns, and have no real prices."""
        archive = self.archives[name]
        np.frombuffer(archive.unsealed, archive.setup.entry_type)["price"] = np.nan

    def rewind(self, name: str, setup: Setup, segments: int = 0) -> Archive:
        """Keep only a name's first `segments`, and its corrections. A snapshot must follow."""
        archive = self.archives.setdefault(name, Archive(setup))
        before = archive.keys(name)
        archive.sealed -= sum(each.bars for each in archive.segments[segments:])
        del archive.segments[segments:]
        archive.setup, archive.unsealed = setup, bytearray()
        archive.inputs, archive.input_bytes = [], 0
        self.drop(before - archive.keys(name))
        return archive

    def snapshot(self, name: str, state: StoredSymbol, *, seals: bool) -> None:
        """Store the state that the open segment has led to. If it `seals`, a new segment begins."""
        archive, serial = self.archives[name], self.next_serial()
        before, entries, inputs = archive.keys(name), archive.entries, archive.inputs
        if seals:
            segment, last = Segment.of(archive.setup, entries), state.series
            self.put(segment_key(name, serial), codec.encode(segment, compress=True))
            end = last.last_bar.time if last and last.last_bar else BEFORE_ALL
            archive.segments.append(SegmentLink(serial, len(entries), end, has_snapshot=True))
            archive.sealed += len(entries)
            archive.unsealed, archive.inputs, archive.input_bytes = bytearray(), [], 0
            self._trim(archive, is_portfolio=state.portfolio is not None)
            entries = entries if segment.has_forecasts else entries[:0]
        state, omitted = _without_past(state, entries)
        snapshot = Snapshot(
            archive.setup,
            state,
            omitted,
            archive.segments,
            archive.sealed,
            bytes(archive.unsealed),
            inputs,
            archive.audit,
            self.next_log,
        )
        # A clean stop stores every symbol and seals none, and must not wait for the compressor.
        self.put(snapshot_key(name, serial), codec.encode(snapshot, compress=seals))
        archive.snapshot, archive.first_log = serial, None
        archive.stored = len(archive.unsealed), len(archive.inputs)
        archive.schedule(name)
        self.unlogged.pop(name, None)
        self.drop(before - archive.keys(name))

    def load(self, name: str, serial: int) -> Snapshot:
        """Read a snapshot, and make its state whole."""
        snapshot = self.read(snapshot_key(name, serial), Snapshot, name)
        if snapshot.omitted and snapshot.state.series:
            entries = np.frombuffer(snapshot.entries, snapshot.setup.entry_type)
            past = past_forecasts_of(
                entries if len(entries) else self.segment(name, serial).entries
            )
            models, omitted = snapshot.state.series.models, slice(-snapshot.omitted, None)
            kept = codec.unpack(models.history)
            models.history = codec.pack(
                {key: np.concatenate((kept[key], x[omitted])) for key, x in past._asdict().items()}
            )
        return snapshot

    def segment(self, name: str, serial: int) -> Segment:
        return self.read(segment_key(name, serial), Segment, name)

    def history(
        self, name: str, first: int = BEFORE_ALL, last: int = AFTER_ALL
    ) -> Iterator[tuple[Setup, Entries]]:
        """Of the last `history_bars`, those that start from `first` to `last`, oldest first."""
        archive = self.archives[name]
        links, unsealed = archive.segments, archive.entries
        expired = sum(link.bars for link in links) + len(unsealed) - self.history_bars
        for link in (*links, None):
            if link is None or (link.bars > max(expired, 0) and link.last >= first):
                segment = self.segment(name, link.serial) if link else None
                entries = (segment.entries if segment else unsealed)[max(expired, 0) :]
                is_wanted = (first <= entries["bar"]) & (entries["bar"] <= last)
                yield (segment or archive).setup, entries[is_wanted]
            if link is None or link.last >= last:
                return
            expired -= link.bars

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def read(self, key: str, kind: type[Record], whose: str) -> Record:
        record = self._unwritten.get(key) or self._taken.get(key) or self._records.get(key)
        if record is None:
            raise codec.damaged(whose, f"the record {key} is missing")
        return codec.decode(record, kind, whose)

    def put(self, key: str, record: bytes) -> None:
        self._unwritten[key] = record
        self.unwritten_bytes += len(record)

    def drop(self, keys: Iterable[str]) -> None:
        for key in keys:
            if key in self._unwritten:
                self.unwritten_bytes -= len(self._unwritten.pop(key))
            else:
                self.obsolete.add(key)

    def take(self, most_bytes: float) -> dict[str, bytes]:
        """Give records to write. The last may exceed `most_bytes`."""
        self._taken, before = {}, self.unwritten_bytes
        while self._unwritten and before - self.unwritten_bytes < most_bytes:
            key = next(iter(self._unwritten))
            self._taken[key] = self._unwritten.pop(key)
            self.unwritten_bytes -= len(self._taken[key])
        return self._taken

    def _trim(self, archive: Archive, *, is_portfolio: bool) -> None:
        """Keep the snapshots that a correction may need, and the segments of the history."""
        links, reach = archive.segments, PORTFOLIO_REACH if is_portfolio else SYMBOL_REACH
        bars_after = list(accumulate((link.bars for link in links[:0:-1]), initial=0))[::-1]
        bases = [i for i, link in enumerate(links) if link.has_snapshot]
        bases = bases[-MOST_PORTFOLIO_SNAPSHOTS:] if is_portfolio else bases
        oldest = max((i for i in bases if bars_after[i] >= reach), default=bases[0])
        archive.segments = [
            link if i >= oldest else replace(link, has_snapshot=False)
            for i, link in enumerate(links)
            if i >= oldest or (link.bars and bars_after[i] < self.history_bars)
        ]


def _without_past(state: StoredSymbol, entries: Entries) -> tuple[StoredSymbol, int]:
    """The forecast history is a third of a snapshot, and the entries have most of it."""
    if (series := state.series) is None or not len(entries):
        return state, 0
    past = codec.unpack(series.models.history)
    omitted = min(len(past["time"]), int(np.count_nonzero(~np.isnan(entries["change"]))))
    kept = codec.pack({key: column[: len(column) - omitted] for key, column in past.items()})
    series = replace(series, models=replace(series.models, history=kept))
    if state.portfolio:
        return replace(state, portfolio=replace(state.portfolio, series=series)), omitted
    return replace(state, row=series), omitted
