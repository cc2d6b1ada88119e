"""Write a partition's state: the snapshots that are due, one log record, and last the ledger."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

from streams.core.ingest.quota import Place
from streams.core.state import codec
from streams.core.state.audit_trail import AuditTrail
from streams.core.state.bar_log import BarLog
from streams.core.state.open_bars import save_open_bars, select_open_bars
from streams.core.state.schema import (
    LEDGER_KEY,
    Ledger,
    LoggedAnswers,
    LogRecord,
    OpenBars,
    Retired,
    log_key,
    retired_key,
    retired_list_of,
)
from streams.core.symbols import Symbols

SLICE_BYTES = 2**20
"""Of a checkpoint, so that memory stays flat and no tick waits for the whole."""
SPARE_LOG_BYTES = 2**16
"""For each name: how far the log may outgrow twice the open segments, before it is cut."""
LEAST_LOG_BYTES = 2**10
"""What a small log record counts as, which bounds their number."""


class Checkpoint(NamedTuple):
    """One slice, to be stored in this order. Only the last has a ledger, and keys to delete."""

    records: dict[str, bytes]
    ledger: dict[str, bytes]
    obsolete: list[str]
    offset: int


class Checkpointer:
    def __init__(
        self,
        symbols: Symbols,
        log: BarLog,
        ledger: Ledger,
        places: Mapping[str, Place],
        log_sizes: dict[int, int],
    ) -> None:
        """`ledger` is kept up to date. `log_sizes` are of the stored log records, by number."""
        self._symbols, self._log, self._ledger, self._places = symbols, log, ledger, places
        self.trail = AuditTrail(log, ledger.audit)
        self._log_sizes = {n: max(size, LEAST_LOG_BYTES) for n, size in sorted(log_sizes.items())}
        self._saved_offset = None if ledger.quarantined else ledger.counters.offset
        self._statuses: dict[str, int] = {}
        """A hash of each name's latest in the log."""
        self._frozen: dict[str, tuple[range, list[OpenBars]]] = {}
        """Of each quarantined name, the log records that it needs and its last open bars."""
        self._retired = set(symbols.retired if ledger.retired else ())
        """The names in the stored lists of the retired."""

    def checkpoint(self, *, is_final: bool) -> Iterator[Checkpoint]:
        """What has changed since the last, in slices. The host must store each in turn, or end.

        Messages may be applied between slices. If it `is_final`, no log is left to apply.
        """
        symbols, log = self._symbols, self._log
        symbols.unsaved -= symbols.quarantined
        due = self._due(is_final=is_final)
        is_still = self._saved_offset == self._ledger.counters.offset and not log.unwritten_bytes
        is_still = is_still and not (self.trail.unwritten or log.obsolete)
        if is_still and not (due or symbols.unsaved or log.unlogged.keys() - symbols.quarantined):
            return
        while due or log.unwritten_bytes > SLICE_BYTES:
            if log.unwritten_bytes > SLICE_BYTES:
                yield Checkpoint(log.take(SLICE_BYTES), {}, [], self._ledger.counters.offset)
            elif (name := due.pop()) not in symbols.quarantined:
                symbols.snapshot(name, seals=name in symbols.watched and log.archives[name].is_full)
        # From here on no message is applied, so the records are all of one moment.
        changed = symbols.unsaved - symbols.quarantined
        symbols.unsaved.clear()
        for name in sorted(changed - symbols.watched.keys()):
            symbols.snapshot(name, seals=False)
        self._freeze_quarantined()
        self._write_log([name for name in sorted(changed) if name in symbols.watched])
        self._write_retired(changed)
        self.trail.write()
        ledger = codec.encode(self._update_ledger(), compress=True)
        self._saved_offset = offset = self._ledger.counters.offset
        obsolete, log.obsolete = sorted(log.obsolete), set()
        yield Checkpoint(log.take(math.inf), {LEDGER_KEY: ledger}, obsolete, offset)

    def _due(self, *, is_final: bool) -> list[str]:
        """The names whose open segments are full, and those that hold up old log records."""
        symbols, log = self._symbols, self._log
        due = {name for name, archive in log.unlogged.items() if archive.is_full}
        archives = {name: log.archives[name] for name in symbols.watched if name in log.archives}
        if is_final:
            due |= log.unlogged.keys() | (symbols.unsaved & archives.keys())
        unsealed = sum(len(archive.unsealed) + archive.input_bytes for archive in archives.values())
        room = 0 if is_final else 2 * unsealed + SPARE_LOG_BYTES * len(archives)
        oldest = log.next_log
        for number, size in reversed(self._log_sizes.items()):
            if (room := room - size) < 0:
                break
            oldest = number
        due.update(
            x for x, a in archives.items() if a.first_log is not None and a.first_log < oldest
        )
        return sorted(due - symbols.quarantined, reverse=True)

    def _freeze_quarantined(self) -> None:
        """A quarantined name keeps what the last ledger had of it."""
        symbols, log = self._symbols, self._log
        self._frozen = {x: kept for x, kept in self._frozen.items() if x in symbols.quarantined}
        for name in sorted(symbols.quarantined & log.archives.keys()):
            archive = log.archives[name]
            log.unlogged.pop(name, None)
            first = log.next_log if archive.first_log is None else archive.first_log
            logs = self._frozen[name][0] if name in self._frozen else range(first, log.next_log)
            earlier = self._frozen[name][1] if name in self._frozen else self._ledger.open_bars
            self._frozen[name] = logs, [select_open_bars(x, [archive.snapshot]) for x in earlier]

    def _write_log(self, changed: list[str]) -> None:
        symbols, log, statuses = self._symbols, self._log, dict[str, msgspec.Raw]()
        for name in changed:
            status = msgspec.msgpack.encode(symbols.status(name))
            # A snapshot in between may have had another status, so its serial is hashed too.
            if self._statuses.get(name) != (mark := hash((status, log.archives[name].snapshot))):
                self._statuses[name], statuses[name] = mark, msgspec.Raw(status)
        answers: dict[str, LoggedAnswers] = {}
        if symbols.table.has_answers:
            names = (name for name in (*changed, *log.unlogged) if name in symbols.table.rows)
            answers = {name: symbols.answers(name) for name in dict.fromkeys(names)}
        if not (log.unlogged or statuses or answers):
            return
        entries, inputs = dict[str, bytes](), dict[str, list[msgspec.Raw]]()
        for name, archive in log.unlogged.items():
            entries[name] = bytes(archive.unsealed[archive.stored[0] :])
            if archive.inputs:
                inputs[name] = archive.inputs[archive.stored[1] :]
            archive.stored = len(archive.unsealed), len(archive.inputs)
        for name in (*entries, *statuses, *answers):
            if (archive := log.archives[name]).first_log is None:
                archive.first_log = log.next_log
        packed = zlib.compress(msgspec.msgpack.encode(statuses), 1)
        record = codec.encode(LogRecord(entries, inputs, answers, packed))
        log.put(log_key(log.next_log), record)
        self._log_sizes[log.next_log] = max(len(record), LEAST_LOG_BYTES)
        log.next_log, log.unlogged = log.next_log + 1, {}

    def _write_retired(self, changed: set[str]) -> None:
        """Retired names are in lists of their own, which are written only when they change."""
        log, retired, lists = self._log, self._symbols.retired, self._ledger.retired
        moved = (changed & retired) | (self._retired ^ retired)
        if not (stale := set(map(retired_list_of, moved))):
            return
        self._retired, members = set(retired), defaultdict(list)
        for name in sorted(retired):
            members[retired_list_of(name)].append(name)
        for index in sorted(stale):
            if index in lists:
                log.drop([retired_key(lists.pop(index))])
            if names := {
                x: (log.archives[x].snapshot, self._places.get(x)) for x in members[index]
            }:
                lists[index] = log.next_serial()
                log.put(retired_key(lists[index]), codec.encode(Retired(names), compress=True))

    def _update_ledger(self) -> Ledger:
        symbols, log, ledger, frozen = self._symbols, self._log, self._ledger, self._frozen
        ledger.names = names = [name for name in symbols.names if name not in symbols.retired]
        archives = list(map(log.archives.get, names))
        ledger.snapshots = [archive.snapshot if archive else 0 for archive in archives]
        ledger.places = {x: self._places.get(x) for x in names if self._places.get(x) != "watched"}
        pairs = zip(names, ledger.snapshots, strict=True)
        sound = {name: serial for name, serial in pairs if serial and name not in frozen}
        kept = (part for _, parts in frozen.values() for part in parts)
        ledger.open_bars = [save_open_bars(symbols, sound), *kept]
        ledger.quarantined = {name: symbols.firing([name]) for name in sorted(symbols.quarantined)}

        firsts = (log.archives[name].first_log for name in sound)
        oldest = min((first for first in firsts if first is not None), default=log.next_log)
        for number in [number for number in self._log_sizes if number < oldest]:
            if not any(number in logs for logs, _ in frozen.values()):
                del self._log_sizes[number]
                log.drop([log_key(number)])
        kept_logs = self._log_sizes.keys()
        starts = (number for number in kept_logs if number - 1 not in kept_logs)
        stops = (number + 1 for number in kept_logs if number + 1 not in kept_logs)
        ledger.logs = list(zip(starts, stops, strict=True))
        ledger.serial, ledger.next_log = log.serial, log.next_log
        ledger.history_bars, ledger.handling = log.history_bars, symbols.handling
        return ledger
