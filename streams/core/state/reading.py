"""Read what a partition's stored records hold of each name. It takes no settings, and no models."""

import re
import zlib
from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import msgspec

from streams.core.alarms.prices import suspects
from streams.core.ingest.quota import Place
from streams.core.portfolio.inputs import decode_input
from streams.core.portfolio.records import Delivery
from streams.core.state import codec, format_1
from streams.core.state.bar_log import Archive, BarLog
from streams.core.state.counters import Counters
from streams.core.state.schema import (
    LEDGER_KEY,
    PREFIXES,
    Ledger,
    LoggedAnswers,
    LoggedStatus,
    LogRecord,
    Retired,
    StoredSymbol,
    audit_key,
    log_key,
    retired_key,
)
from streams.core.times import AFTER_ALL


@dataclass(slots=True)
class Changes:
    """What the log records add to a name's snapshot."""

    entries: bytearray = field(default_factory=bytearray)
    inputs: list[msgspec.Raw] = field(default_factory=list)
    status: LoggedStatus | None = None
    answers: LoggedAnswers | None = None

    def suspect_from(self, snapshot: StoredSymbol) -> int:
        """The bar from which the name's figures are suspect, or AFTER_ALL."""
        if snapshot.row:
            return min(suspects((self.status or snapshot.row).alarms.firing), default=AFTER_ALL)
        sent = (x for x in map(decode_input, self.inputs) if isinstance(x, Delivery))
        legs = snapshot.portfolio.legs.values() if snapshot.portfolio else ()
        bars = [*(x.suspect_from for x in sent), *(leg.suspect_from for leg in legs)]
        return min((bar for bar in bars if bar is not None), default=AFTER_ALL)


class _Logged:
    """All that the log records have of one name.

    It is gathered in a few large objects. Python could not give back the memory of many small ones.
    """

    def __init__(self) -> None:
        self._all = Changes()
        self._numbers, self._entries_before, self._inputs_before = (array("q") for _ in range(3))
        self._status, self._status_in, self._answers_in = b"", -1, -1

    def add(self, name: str, number: int, record: LogRecord, status: msgspec.Raw | None) -> None:
        self._numbers.append(number)
        self._entries_before.append(len(self._all.entries))
        self._inputs_before.append(len(self._all.inputs))
        self._all.entries += record.entries.get(name, b"")
        self._all.inputs += (x.copy() for x in record.inputs.get(name, ()))
        if status is not None:
            self._status, self._status_in = bytes(status), number
        if name in record.answers:
            self._all.answers, self._answers_in = record.answers[name], number

    def since(self, number: int) -> tuple[int | None, Changes]:
        """What this record and the later ones have, and the first of them that has anything."""
        if (k := bisect_left(self._numbers, number)) == len(self._numbers):
            return None, Changes()
        has_status = self._status_in >= number
        return self._numbers[k], Changes(
            self._all.entries[self._entries_before[k] :],
            self._all.inputs[self._inputs_before[k] :],
            msgspec.msgpack.decode(self._status, type=LoggedStatus) if has_status else None,
            self._all.answers if self._answers_in >= number else None,
        )


class StoredPartition:
    def __init__(self, records: Mapping[str, bytes], index: int, blank: Ledger | None) -> None:
        """If there are no records, it has the ledger `blank`, or one with nothing in it."""
        self._records, self._whose = records, f"partition {index}"
        self.claim = records.get(LEDGER_KEY)
        self.old_ledger: format_1.OldLedger | None = None
        """Given if the records are of format 1."""
        if self.claim is None:
            if any(key.startswith(PREFIXES) for key in records):
                raise codec.damaged(self._whose, "its ledger is missing")
            self.ledger = blank or Ledger(1, Counters())
        elif codec.version_of(self.claim, self._whose) == 1:
            self.old_ledger = codec.decode(self.claim, format_1.OldLedger, self._whose)
            self.ledger = self.old_ledger.upgraded()
        else:
            self.ledger = codec.decode(self.claim, Ledger, self._whose)
        self.log = log = BarLog(records, self.ledger.history_bars)
        # A checkpoint that was cut off has left keys, which must not be used again.
        log.serial = max(
            self.ledger.serial, _highest(records, ("snapshot/", "history/", "retired-", "audit-"))
        )
        log.next_log = max(self.ledger.next_log, _highest(records, ("log-",)) + 1)
        self.serials = dict(zip(self.ledger.names, self.ledger.snapshots, strict=True))
        places = dict.fromkeys(self.serials, "watched") | self.ledger.places
        for serial in self.ledger.retired.values():
            retired = log.read(retired_key(serial), Retired, self._whose).names
            for name, (snapshot, place) in retired.items():
                self.serials[name], places[name] = snapshot, place
        self.places: dict[str, Place] = {name: x for name, x in places.items() if x}  # type: ignore[misc]
        self.log_sizes: dict[int, int] = {}

    def names(
        self, is_wanted: Callable[[str], bool] = bool
    ) -> Iterator[tuple[str, StoredSymbol, Changes]]:
        """Give each name's snapshot and what came after it, as its archive joins the `log`."""
        if self.old_ledger:
            for name, state in format_1.read_symbols(self._records, self.old_ledger):
                if is_wanted(name):
                    self.log.archives[name] = format_1.archive_of(state)
                    yield name, state, Changes()
            return
        logged, keys = self._read_log(cache(is_wanted)), set(self._records)
        for name, serial in self.serials.items():
            if not (serial and is_wanted(name)):
                continue
            snapshot = self.log.load(name, serial)
            archive = Archive(
                snapshot.setup, serial, snapshot.segments, snapshot.sealed, snapshot.audit
            )
            if missing := archive.keys(name) - keys:
                raise codec.damaged(name, f"the record {min(missing)} is missing")
            archive.first_log, changes = logged.pop(name, _Logged()).since(snapshot.next_log)
            is_sealed = bool(archive.segments) and archive.segments[-1].serial == serial
            archive.unsealed = bytearray(snapshot.entries) + changes.entries
            unsealed = [] if is_sealed else snapshot.inputs
            archive.inputs = [*(x.copy() for x in unsealed), *changes.inputs]
            archive.input_bytes = sum(map(len, archive.inputs))
            archive.stored = len(archive.unsealed), len(archive.inputs)
            archive.schedule(name)
            self.log.archives[name] = archive
            yield name, snapshot.state, changes

    def unused_keys(self) -> set[str]:
        """Of the records that the ledger does not lead to, such as a cut-off checkpoint's."""
        used = {key for name, archive in self.log.archives.items() for key in archive.keys(name)}
        used |= {*map(log_key, self.log_sizes), *map(retired_key, self.ledger.retired.values())}
        used |= {audit_key(link.serial) for link in self.ledger.audit}
        return {key for key in self._records if key.startswith(PREFIXES)} - used

    def _read_log(self, is_wanted: Callable[[str], bool]) -> dict[str, _Logged]:
        logged: dict[str, _Logged] = defaultdict(_Logged)
        for number in (n for start, stop in self.ledger.logs for n in range(start, stop)):
            record = self.log.read(log_key(number), LogRecord, self._whose)
            statuses = msgspec.msgpack.decode(
                zlib.decompress(record.statuses), type=dict[str, msgspec.Raw]
            )
            sizes = (*record.entries.values(), *(x for xs in record.inputs.values() for x in xs))
            self.log_sizes[number] = sum(map(len, sizes)) + len(record.statuses)
            for name in filter(is_wanted, {*record.entries, *record.answers, *statuses}):
                logged[name].add(name, number, record, statuses.get(name))
        return logged


def _highest(keys: Iterable[str], prefixes: tuple[str, ...]) -> int:
    ends = (re.search(r"[0-9]*\Z", key) for key in keys if key.startswith(prefixes))
    return max((int(end[0] or 0) for end in ends if end), default=0)
