"""The symbols fed by one ordered log of messages: a Kafka partition, or the embedded journal.

Every stored record carries the offset of the last message that it reflects. So records may be
written one at a time, and a message that is delivered again changes nothing.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import msgspec

from streams.core.config import Config
from streams.core.forecasting.runner import describe
from streams.core.ingest.batch import Batch, Lines
from streams.core.ingest.conflation import Routine, SymbolClock, Waiting, Woken
from streams.core.ingest.lines import Line, Message, Run
from streams.core.ingest.quota import Place
from streams.core.ingest.ticks import Kind, Ticks
from streams.core.ingest.validator import Share, TickValidator
from streams.core.messages import Alert, Outputs, Rejection
from streams.core.quarantine import REMEDY, resumption
from streams.core.state import codec
from streams.core.state.counters import Counters
from streams.core.symbol import SymbolView
from streams.core.symbol_state import AFRESH, Resident, ResidentState
from streams.core.times import parse_time
from streams.errors import TailgaugeError

SYMBOL_KEY = "symbol/"
PARTITION_KEY = "ledger"
SLICE_BYTES = 2**21
"""Of a checkpoint, so that memory stays flat and no tick waits for the whole."""


class Checkpoint(NamedTuple):
    """Records to store. The ledger must not be stored before the symbols are."""

    symbols: dict[str, bytes]
    ledger: dict[str, bytes]
    """Empty but in a checkpoint's last slice."""
    offset: int


class _PartitionRecord(msgspec.Struct):
    partitions: int
    ledger: Counters = msgspec.field(default_factory=Counters)
    latest_stamp: int = 0
    places: dict[str, Place] = {}
    waiting: dict[str, Waiting] = {}
    halted: dict[str, list[Alert]] = {}
    """The open alarms of each."""
    stored: dict[str, int] = {}
    """The offset that each symbol's record must have reached, so that a lost write shows."""


class Partition:
    """One thread drives it. Others may read `views`, `waiting` and `totals`."""

    def __init__(
        self,
        config: Config,
        records: Mapping[str, bytes],
        share: Share | None = None,
        first_offset: int = 0,
    ) -> None:
        """Take up this partition's stored `records`, and its share of the portfolios.

        With no records, it begins at `first_offset`.
        """
        self._config, self._share = config, share or Share()
        self.index, self._has_batched = self._share.number, any(m.is_batched for m in config.models)
        self.views: dict[str, SymbolView] = {}
        self.waiting: dict[str, SymbolView] = {}
        """The views in which a batched model awaits an answer."""
        self.changes: Counter[str] = Counter()
        """Each change of model in words, with the number of symbols that it touched."""
        self._opening, self._routine = Outputs.none(), Routine()
        self._residents: dict[str, Resident] = {}
        self._unsaved: set[str] = set()
        self._halted: set[str] = set()
        self._inherited: set[str] = set()
        """Their records are an earlier owner's, who may yet change them: see `changelog`."""

        record = self._own_record(records, first_offset)
        self.claim = {PARTITION_KEY: codec.encode(record)}
        """The ledger as it was found, for a host to store as the sign that it has taken over."""
        self._ledger, self.latest_stamp = record.ledger, record.latest_stamp
        """The ledger counts only the rejections that reached no symbol."""
        self._validator, self._stored = (
            TickValidator(config, self._share, record.places, self._routine),
            record.stored,
        )
        self.totals = self._ledger
        self._restore(records, record)
        self._saved_offset = None if record.halted else self.offset

    @property
    def offset(self) -> int:
        """Of the last message applied, or the last offset skipped."""
        return self._ledger.offset

    def take_opening(self) -> Outputs:
        """What there is to say of a change of settings, or of the end of a halt. Given once."""
        opening, self._opening = self._opening, Outputs.none()
        return opening

    def apply(self, messages: Batch | Iterable[Message]) -> Outputs:
        """Run messages through their symbols. A bad line is rejected, and its neighbours kept."""
        batch = (messages if isinstance(messages, Batch) else Batch.of(messages)).after(self.offset)
        outputs, unplaced = Outputs.none(), list[Rejection]()
        if not batch.bodies:
            return outputs
        lines = Lines(batch, self.index, unplaced)
        woken = self._routine.sift(
            self._validator.sort_out(lines, unplaced), lines.ticks, lines.offsets
        )
        heard = list(map(self._routine.symbols.__getitem__, woken.heard.tolist()))
        routine = zip(heard, woken.routine[:, 0].tolist(), strict=True)
        outputs.accepted.update(pair for pair in routine if pair[1])
        self._unsaved.update(self._inherited and self._inherited.intersection(heard))
        used = woken.routine.sum(axis=0).tolist()
        for group in woken.groups:
            unplaced += self._wake(woken, group, lines, outputs, used)
        self._ledger = self._ledger.count(batch.offsets.item(-1), unplaced)
        self.latest_stamp = max(self.latest_stamp, int(batch.stamps.max()))
        outputs.rejections.extend(unplaced)
        outputs.rejections.sort(key=lambda rejection: (rejection.offset, rejection.line))
        self.totals = self.totals.using(*used).count(self.offset, outputs.rejections)
        return outputs

    def skip_to(self, offset: int) -> None:
        """Pass over the offsets up to this one, at which the log has no message to give."""
        self._ledger = self._ledger.count(max(offset, self.offset), [])

    def warm_up(
        self, symbol: str, blocks: Iterable[Ticks], outputs: Outputs, *, is_index: bool = False
    ) -> None:
        """Train a symbol that has no state yet, scoring nothing."""
        if self._share.home_of(symbol) == self.index and self._resident(symbol).is_new:
            if not self._validator.places.admit(symbol, Kind.PRICE):
                why = self._validator.no_room(symbol)
                raise TailgaugeError(f"The warm-up has too many symbols. {why}")
            self._resident(symbol).warm_up(blocks, outputs, is_index=is_index)
            self._show(self._resident(symbol))
            self._unsaved.add(symbol)

    def clocks(self) -> list[SymbolClock]:
        return self._routine.clocks()

    def checkpoint(self) -> Iterator[Checkpoint]:
        """What has changed since the last, in slices. The host must store each in turn, or end.

        Messages may be applied between slices. A symbol's record is then ahead of the ledger.
        """
        if not self._unsaved and self._saved_offset == self.offset:
            return
        halted = {symbol: self.views[symbol].firing for symbol in self._halted}
        known = dict(self._validator.places.names), self._routine.save(), halted, self._stored
        record = _PartitionRecord(self._share.of, self._ledger, self.latest_stamp, *known)
        symbols, size = dict[str, bytes](), 0
        for symbol in sorted(self._unsaved):
            if size >= SLICE_BYTES:
                yield Checkpoint(symbols, {}, record.ledger.offset)
                symbols, size = {}, 0
            if (resident := self._residents[symbol]).is_halted:
                record.waiting.pop(symbol, None)
                continue
            symbols[SYMBOL_KEY + symbol] = stored = codec.encode(resident.save())
            self._stored[symbol] = min(resident.ledger.offset, record.ledger.offset)
            self._unsaved.discard(symbol)
            self._inherited.discard(symbol)
            size += len(stored)
        self._saved_offset = record.ledger.offset
        yield Checkpoint(symbols, {PARTITION_KEY: codec.encode(record)}, record.ledger.offset)

    def _own_record(self, records: Mapping[str, bytes], first_offset: int) -> _PartitionRecord:
        name = f"partition {self.index}"
        if PARTITION_KEY not in records:
            if any(key.startswith(SYMBOL_KEY) for key in records):
                raise codec.damaged(name, "its ledger is missing")
            return _PartitionRecord(self._share.of, Counters(first_offset - 1))
        record = codec.decode(records[PARTITION_KEY], _PartitionRecord, name)
        if record.partitions != self._share.of:
            raise TailgaugeError(
                f"The stored state was built on {record.partitions} partitions, and there are now "
                f"{self._share.of}, which would part symbols from their state. Kafka cannot take "
                f"partitions away, so {AFRESH}."
            )
        return record

    def _restore(self, records: Mapping[str, bytes], own: _PartitionRecord) -> None:
        for key in records:
            if key.startswith(SYMBOL_KEY):
                self._restore_symbol(key.removeprefix(SYMBOL_KEY), records[key], own)
        for symbol, offset in self._stored.items():
            if symbol not in self._residents or self._residents[symbol].ledger.offset < offset:
                raise codec.damaged(symbol, "its latest record is missing")
        for book in self._config.portfolios.books:
            if self._share.home_of(book) == self.index:
                self._show(self._resident(book))
        for symbol, told in own.halted.items():
            view = self.views.get(symbol)
            self._opening.alerts.extend(resumption(told, view, parse_time(told[-1].time)))

    def _restore_symbol(self, symbol: str, stored: bytes, own: _PartitionRecord) -> None:
        resident, state = self._resident(symbol), codec.decode(stored, ResidentState, symbol)
        if changes := resident.restore(state, self._opening):
            self.changes.update(changes)
            self._unsaved.add(symbol)
        if state.ledger.offset < 0:  # It came by a warm-up, and not by the input.
            self._validator.places.give(symbol, "watched")
        self._show(resident)
        self._inherited.add(symbol)
        self.totals = self.totals.joined(state.ledger)
        # A later record has taken these ticks in.
        if (waiting := own.waiting.get(symbol)) and waiting.offset == state.ledger.offset:
            self._routine.restore(symbol, waiting)
            self.totals = self.totals.using(
                waiting.accepted, waiting.repeated, waiting.out_of_order
            )

    def _wake(
        self, woken: Woken, group: list[int], lines: Lines, outputs: Outputs, used: list[int]
    ) -> list[Rejection]:
        """Add to the counts in `used`. Give the rejections of a symbol that is halted."""
        row, start, end, offset, are_ticks, prices, *absorbed = group
        symbol, cut, (time, price, kind) = (
            self._routine.symbols[row],
            slice(start, end),
            woken.ticks,
        )
        ticks = Ticks(time[cut], price[cut], kind[cut])
        run = Run(ticks, woken.line[cut], lines.line, prices if are_ticks else None, offset)
        resident, refused = self._resident(symbol), list[Line]()
        if resident.is_halted:
            refused, run = resident.feed_halted(run, outputs)
        marks, before = outputs.marks(), resident.ledger
        try:
            if len(run.places):
                resident.feed(run, outputs)
                stood_in = int(run.places.item(0) < 0)
                after = resident.ledger
                if run.is_heard:
                    accepted = after.accepted - before.accepted - stood_in
                    outputs.accepted[symbol] = outputs.accepted.get(symbol, 0) + accepted
                    used[0] += accepted
                    used[1] += after.repeated - before.repeated
                    used[2] += after.out_of_order - before.out_of_order
                resident.ledger = after.using(*absorbed)
            self._show(resident)
        except MemoryError:
            raise
        except Exception as error:
            outputs.go_back(marks)
            refused += run.lines()
            outputs.alerts.append(
                resident.halt(self.views.get(symbol), refused[-1].received, describe(error))
            )
            self._show(resident)
        (self._halted.add if resident.is_halted else self._halted.discard)(symbol)
        (self._unsaved.discard if resident.is_halted else self._unsaved.add)(symbol)
        return [line.rejected("halted", f"{symbol} is halted. {REMEDY}") for line in refused]

    def _resident(self, symbol: str) -> Resident:
        if symbol not in self._residents:
            self._residents[symbol] = Resident(symbol, self._config)
        return self._residents[symbol]

    def _show(self, resident: Resident) -> None:
        symbol, view = resident.symbol, resident.view()
        self._routine.settle(self._routine.row_of(symbol), resident.ledger.offset, resident.zone())
        if view:
            self.views[symbol] = view
        else:
            self.views.pop(symbol, None)
        if self._has_batched and view and any(status.request for status in view.tracks.statuses):
            self.waiting[symbol] = view
        else:
            self.waiting.pop(symbol, None)
