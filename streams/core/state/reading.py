"""Read what a partition's stored records hold of each name. It takes no settings, and no models."""

import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from streams.core.ingest.quota import Place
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
    log_key,
    retired_key,
)


@dataclass(slots=True)
class Changes:
    """What the log records add to a name's snapshot."""

    entries: bytearray = field(default_factory=bytearray)
    inputs: list[msgspec.Raw] = field(default_factory=list)
    status: LoggedStatus | None = None
    answers: LoggedAnswers | None = None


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
            self.ledger.serial, _highest(records, ("snapshot/", "history/", "retired-"))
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
        logged, keys = self._read_log(), set(self._records)
        for name, serial in self.serials.items():
            if not (serial and is_wanted(name)):
                continue
            snapshot, changes = self.log.load(name, serial), Changes()
            archive = Archive(
                snapshot.setup, serial, snapshot.segments, snapshot.sealed, snapshot.audit
            )
            if missing := archive.keys(name) - keys:
                raise codec.damaged(name, f"the record {min(missing)} is missing")
            for number, record, statuses in logged.pop(name, ()):
                if number >= snapshot.next_log:
                    archive.first_log = number if archive.first_log is None else archive.first_log
                    changes.entries += record.entries.pop(name, b"")
                    changes.inputs += record.inputs.pop(name, ())
                    changes.answers = record.answers.pop(name, changes.answers)
                    changes.status = statuses.pop(name, changes.status)
            is_sealed = bool(archive.segments) and archive.segments[-1].serial == serial
            archive.unsealed = bytearray(snapshot.entries) + changes.entries
            unsealed = [] if is_sealed else snapshot.inputs
            archive.inputs = [x.copy() for x in (*unsealed, *changes.inputs)]
            archive.input_bytes = sum(map(len, archive.inputs))
            archive.stored = len(archive.unsealed), len(archive.inputs)
            archive.schedule(name)
            self.log.archives[name] = archive
            yield name, snapshot.state, changes

    def unused_keys(self) -> set[str]:
        """Of the records that the ledger does not lead to, such as a cut-off checkpoint's."""
        used = {key for name, archive in self.log.archives.items() for key in archive.keys(name)}
        used |= {*map(log_key, self.log_sizes), *map(retired_key, self.ledger.retired.values())}
        return {key for key in self._records if key.startswith(PREFIXES)} - used

    def _read_log(self) -> dict[str, list[tuple[int, LogRecord, dict[str, LoggedStatus]]]]:
        """By name, the log records that have anything of it."""
        logged = defaultdict(list)
        for number in (n for start, stop in self.ledger.logs for n in range(start, stop)):
            record = self.log.read(log_key(number), LogRecord, self._whose)
            statuses = msgspec.msgpack.decode(
                zlib.decompress(record.statuses), type=dict[str, LoggedStatus]
            )
            sizes = (*record.entries.values(), *(x for xs in record.inputs.values() for x in xs))
            self.log_sizes[number] = sum(map(len, sizes)) + len(record.statuses)
            found = number, record, statuses
            for name in record.entries.keys() | record.answers.keys() | statuses.keys():
                logged[name].append(found)
        return logged


def _highest(keys: Iterable[str], prefixes: tuple[str, ...]) -> int:
    ends = (re.search(r"[0-9]*\Z", key) for key in keys if key.startswith(prefixes))
    return max((int(end[0] or 0) for end in ends if end), default=0)
