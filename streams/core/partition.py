"""The symbols fed by one ordered log of messages: a Kafka partition, or the embedded journal.

Every stored record carries the offset of the last message that it reflects. So records may be
written one at a time, and a message that is delivered again changes nothing.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import msgspec

from streams.core import codec
from streams.core.guarded import describe
from streams.core.halt import REMEDY, resumption
from streams.core.lines import Entry, Line, Message, lines_of
from streams.core.messages import Alert, Outputs, Rejection
from streams.core.places import Places
from streams.core.resident import AFRESH, Ledger, Resident, ResidentState
from streams.core.rules import Rules
from streams.core.symbol import SymbolView
from streams.core.ticks import EXAMPLE, Kind, Ticks, decode_tick
from streams.core.times import format_time, parse_time
from streams.errors import TailgaugeError

SYMBOL_KEY = "symbol/"
LEDGER_KEY = "ledger"


class Checkpoint(NamedTuple):
    """Records to store. The ledger must not be stored before the symbols are."""

    symbols: dict[str, bytes]
    ledger: dict[str, bytes]
    offset: int


class Share(NamedTuple):
    """Which of the partitions this is, and where each symbol belongs."""

    number: int = 0
    of: int = 1
    home_of: Callable[[str], int] = lambda symbol: 0


class _PartitionRecord(msgspec.Struct):
    partitions: int
    ledger: Ledger = msgspec.field(default_factory=Ledger)
    latest_stamp: int = 0
    places: dict[str, bool] = {}
    stored: dict[str, int] = {}
    """The offset that each symbol's record must have reached, so that a lost write shows."""
    halted: dict[str, list[Alert]] = {}
    """The open alarms of each."""


class Partition:
    """One thread drives it. Others may read `views`, `waiting`, `ledgers` and `ledger`."""

    def __init__(
        self, rules: Rules, records: Mapping[str, bytes], share: Share | None = None
    ) -> None:
        """Take up this partition's stored `records`, and its share of the portfolios."""
        self._rules, self._share = rules, share or Share()
        self.index = self._share.number
        self.views: dict[str, SymbolView] = {}
        self.waiting: dict[str, SymbolView] = {}
        """The views in which a batched model awaits an answer."""
        self.ledgers: dict[str, Ledger] = {}
        self._opening = Outputs.none()
        self.changes: Counter[str] = Counter()
        """Each change of model in words, with the number of symbols that it touched."""
        self._residents: dict[str, Resident] = {}
        self._unsaved: set[str] = set()
        self._halted: set[str] = set()

        record = self._own_record(records)
        self.ledger, self.latest_stamp = record.ledger, record.latest_stamp
        """The ledger counts only the rejections that reached no symbol."""
        self.claim = {LEDGER_KEY: codec.encode(record)}
        """The ledger as it was found, for a host to store as the sign that it has taken over."""
        books = rules.portfolios
        exempt = set(books.books).union(*books.symbols.values())
        self._places = Places(-(-rules.max_symbols // self._share.of), exempt, record.places)
        self._stored = record.stored
        self._restore(records, record.halted)
        self._saved_offset = None if record.halted else self.ledger.offset

    def take_opening(self) -> Outputs:
        """What there is to say of a change of settings, or of the end of a halt. Given once."""
        opening, self._opening = self._opening, Outputs.none()
        return opening

    def apply(self, messages: Iterable[Message]) -> Outputs:
        """Run messages through their symbols. A bad line is rejected, and its neighbours kept."""
        fresh = [message for message in messages if message.offset > self.ledger.offset]
        outputs = Outputs.none()
        if not fresh:
            return outputs
        entries: dict[str, list[Entry]] = defaultdict(list)
        unplaced: list[Rejection] = []
        for message in fresh:
            self._sort_out(message, entries, unplaced)
        for symbol, own in entries.items():
            unplaced += self._feed(symbol, own, outputs)
        self.ledger = self.ledger.count(fresh[-1].offset, unplaced)
        self.latest_stamp = max(self.latest_stamp, *(message.stamp for message in fresh))
        outputs.rejections.extend(unplaced)
        outputs.rejections.sort(key=lambda rejection: (rejection.offset, rejection.line))
        return outputs

    def warm_up(
        self, symbol: str, blocks: Iterable[Ticks], outputs: Outputs, *, is_index: bool = False
    ) -> None:
        """Train a symbol that has no state yet, scoring nothing."""
        if self._share.home_of(symbol) == self.index and self._resident(symbol).is_new:
            if not self._places.admit(symbol, Kind.PRICE):
                raise TailgaugeError(f"The warm-up has too many symbols. {self._no_room(symbol)}")
            self._resident(symbol).warm_up(blocks, outputs, is_index=is_index)
            self._show(symbol)
            self._unsaved.add(symbol)

    def checkpoint(self) -> Checkpoint | None:
        """What has changed since the last checkpoint. The host must store it, or end."""
        if not self._unsaved and self._saved_offset == self.ledger.offset:
            return None
        symbols = {}
        for symbol in sorted(self._unsaved):
            resident = self._residents[symbol]
            symbols[SYMBOL_KEY + symbol] = codec.encode(resident.save())
            self._stored[symbol] = min(resident.ledger.offset, self.ledger.offset)
        halted = {symbol: self.views[symbol].firing for symbol in sorted(self._halted)}
        known = (self._places.names, self._stored, halted)
        record = _PartitionRecord(self._share.of, self.ledger, self.latest_stamp, *known)
        self._unsaved, self._saved_offset = set(), self.ledger.offset
        return Checkpoint(
            symbols, {LEDGER_KEY: codec.encode(record, ordered=True)}, self.ledger.offset
        )

    def _own_record(self, records: Mapping[str, bytes]) -> _PartitionRecord:
        if LEDGER_KEY not in records:
            return _PartitionRecord(self._share.of)
        record = codec.decode(records[LEDGER_KEY], _PartitionRecord, f"partition {self.index}")
        if record.partitions != self._share.of:
            raise TailgaugeError(
                f"The stored state was built on {record.partitions} partitions, and there are now "
                f"{self._share.of}, which would part symbols from their state. Kafka cannot take "
                f"partitions away, so {AFRESH}."
            )
        return record

    def _restore(self, records: Mapping[str, bytes], halted: dict[str, list[Alert]]) -> None:
        for key, stored in records.items():
            if key.startswith(SYMBOL_KEY):
                symbol = key.removeprefix(SYMBOL_KEY)
                state = codec.decode(stored, ResidentState, symbol)
                if changes := self._resident(symbol).restore(state, self._opening):
                    self.changes.update(changes)
                    self._unsaved.add(symbol)
                if state.ledger.offset < 0:  # It came by a warm-up, and not by the input.
                    self._places.take(symbol)
                self._show(symbol)
        for symbol, offset in self._stored.items():
            if symbol not in self.ledgers or self.ledgers[symbol].offset < offset:
                raise codec.damaged(symbol, "its latest record is missing")
        for book in self._rules.portfolios.books:
            if self._share.home_of(book) == self.index:
                self._show(book)
        for symbol, told in halted.items():
            firing = self.views[symbol].firing if symbol in self.views else []
            self._opening.alerts.extend(resumption(told, firing, parse_time(told[-1].time)))

    def _sort_out(
        self, message: Message, entries: dict[str, list[Entry]], rejections: list[Rejection]
    ) -> None:
        places, home_of = self._places, self._share.home_of
        for line in lines_of(message, self.index, rejections):
            try:
                symbol, time, price, kind = decode_tick(line.text)
            except ValueError as error:
                why = f"This is not a tick: {error}. Send one a line, such as {EXAMPLE}."
                rejections.append(line.rejected("malformed", why))
                continue
            if time > line.received + self._rules.max_future and kind != Kind.SPLIT:
                why = (
                    f"It is dated {format_time(time)}, after it arrived. Check the sender's clock "
                    "and time zone, or raise max_future."
                )
                rejections.append(line.rejected("future", why))
            elif symbol not in places.names and home_of(symbol) != self.index:
                why = (
                    f"{symbol} belongs on partition {home_of(symbol)}. Key each message by "
                    "its symbol, with Kafka's murmur2 partitioner (murmur2_random in librdkafka)."
                )
                rejections.append(line.rejected("wrong_partition", why))
            elif places.lacks_state(symbol, kind) and symbol not in self._rules.portfolios.books:
                rejections.append(line.unusable("its symbol has had no tick"))
            elif not places.admit(symbol, kind):
                rejections.append(line.rejected("too_many_symbols", self._no_room(symbol)))
            else:
                entries[symbol].append(Entry(time, price, kind, line))

    def _no_room(self, symbol: str) -> str:
        share = f", or {self._places.most:,} on each partition" * (self._share.of > 1)
        return (
            f"There is no room for {symbol}: max_symbols is {self._rules.max_symbols:,}{share}. "
            "Raise it, or retire other symbols."
        )

    def _feed(self, symbol: str, entries: list[Entry], outputs: Outputs) -> list[Rejection]:
        """Give the rejections of a halted symbol, whose own counts are not stored."""
        resident, own, refused = self._resident(symbol), Outputs.none(), list[Line]()
        if resident.is_halted:
            refused, entries = resident.feed_halted(entries, outputs)
        try:
            if entries:
                resident.feed(entries, own)
                self._show(symbol)
            outputs.take(own)
        except MemoryError:
            raise
        except Exception as error:
            before = self.views.get(symbol)
            outputs.alerts.append(resident.halt(before, entries[0].line.received, describe(error)))
            refused += [entry.line for entry in entries]
        if resident.is_halted or not entries:
            self._show(symbol)
        (self._halted.add if resident.is_halted else self._halted.discard)(symbol)
        (self._unsaved.discard if resident.is_halted else self._unsaved.add)(symbol)
        return [line.rejected("halted", f"{symbol} is halted. {REMEDY}") for line in refused]

    def _resident(self, symbol: str) -> Resident:
        if symbol not in self._residents:
            self._residents[symbol] = Resident(symbol, self._rules)
        return self._residents[symbol]

    def _show(self, symbol: str) -> None:
        resident = self._resident(symbol)
        self.ledgers[symbol] = resident.ledger
        if view := resident.view():
            self.views[symbol] = view
        else:
            self.views.pop(symbol, None)
        if view and any(track.request for track in view.tracks):
            self.waiting[symbol] = view
        else:
            self.waiting.pop(symbol, None)
