"""The symbols fed by one ordered log of messages: a Kafka partition, or the embedded journal.

Every stored record carries the offset of the last message that it reflects. So records may be
written one at a time, and a message that is delivered again changes nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import msgspec

from streams.core import codec
from streams.core.lines import Entry, Line
from streams.core.messages import Outputs, Rejection
from streams.core.resident import Ledger, Resident, ResidentState
from streams.core.rules import Rules
from streams.core.symbol import SymbolView
from streams.core.ticks import EXAMPLE, Kind, Ticks, decode_tick
from streams.core.times import format_time

SYMBOL_KEY = "symbol/"
LEDGER_KEY = "partition/"
MOST_LINES = 200_000
"""A rejection is a hundred times the size of the shortest bad line."""

_NEED_STATE = (Kind.ANSWER, Kind.REPORT, Kind.RETIRE)


class Message(NamedTuple):
    offset: int
    received: int
    """When it arrived, against which a tick is judged to be in the future."""
    body: bytes
    stamp: int = 0
    """The log's own timestamp, by which a host can tell a redelivery from a reused offset."""


class Checkpoint(NamedTuple):
    """Records to store. The ledger must not be stored before the symbols are."""

    symbols: dict[str, bytes]
    ledger: dict[str, bytes]
    offset: int


class _PartitionRecord(msgspec.Struct):
    ledger: Ledger
    latest_stamp: int


class Partition:
    """One thread drives it. Others may read `views`, `waiting`, `ledgers` and `ledger`."""

    def __init__(
        self,
        rules: Rules,
        records: Mapping[str, bytes],
        index: int = 0,
        home_of: Callable[[str], int] = lambda symbol: 0,
    ) -> None:
        """Take up this partition's share of the stored `records`, and of the portfolios."""
        self.index, self._rules, self._home_of = index, rules, home_of
        self.views: dict[str, SymbolView] = {}
        self.waiting: dict[str, SymbolView] = {}
        """The views in which a batched model awaits an answer."""
        self.ledgers: dict[str, Ledger] = {}
        self.ledger = Ledger()
        """Counts only the rejections that reached no symbol."""
        self.latest_stamp = 0
        self._residents: dict[str, Resident] = {}
        self._unsaved: set[str] = set()
        for key, stored in records.items():
            symbol = key.removeprefix(SYMBOL_KEY)
            if key == f"{LEDGER_KEY}{index}":
                record = codec.decode(stored, _PartitionRecord, key)
                self.ledger, self.latest_stamp = record.ledger, record.latest_stamp
            elif key.startswith(SYMBOL_KEY) and home_of(symbol) == index:
                self._resident(symbol).restore(codec.decode(stored, ResidentState, symbol))
                self._show(symbol)
        for book in rules.portfolios.books:
            if home_of(book) == index:
                self._show(book)
        self._saved_offset = self.ledger.offset

    def apply(self, messages: Iterable[Message]) -> Outputs:
        """Run messages through their symbols. A bad line is rejected, and its neighbours kept."""
        fresh = [message for message in messages if message.offset > self.ledger.offset]
        outputs = Outputs.none()
        if not fresh:
            return outputs
        entries: dict[str, list[Entry]] = defaultdict(list)
        for message in fresh:
            self._sort_out(message, entries, outputs.rejections)
        self.ledger = self.ledger.count(fresh[-1].offset, 0, outputs.rejections)
        self.latest_stamp = max(self.latest_stamp, *(message.stamp for message in fresh))
        for symbol, own in entries.items():
            self._resident(symbol).feed(own, outputs)
            self._show(symbol)
            self._unsaved.add(symbol)
        outputs.rejections.sort(key=lambda rejection: (rejection.offset, rejection.line))
        return outputs

    def warm_up(
        self, symbol: str, blocks: Iterable[Ticks], outputs: Outputs, *, is_index: bool = False
    ) -> None:
        """Train a symbol that has no state yet, scoring nothing."""
        if self._home_of(symbol) == self.index and self._resident(symbol).is_new:
            self._resident(symbol).warm_up(blocks, outputs, is_index=is_index)
            self._show(symbol)
            self._unsaved.add(symbol)

    def checkpoint(self) -> Checkpoint | None:
        """What has changed since the last checkpoint. The host must store it, or end."""
        if not self._unsaved and self._saved_offset == self.ledger.offset:
            return None
        symbols = {
            SYMBOL_KEY + symbol: codec.encode(self._residents[symbol].save())
            for symbol in sorted(self._unsaved)
        }
        ledger = codec.encode(_PartitionRecord(self.ledger, self.latest_stamp))
        self._unsaved, self._saved_offset = set(), self.ledger.offset
        return Checkpoint(symbols, {f"{LEDGER_KEY}{self.index}": ledger}, self.ledger.offset)

    def _sort_out(
        self, message: Message, entries: dict[str, list[Entry]], rejections: list[Rejection]
    ) -> None:
        lines = message.body.removeprefix(b"\xef\xbb\xbf").splitlines()
        offset, received = message.offset, message.received
        if len(lines) > MOST_LINES:
            why = f"All {len(lines):,} lines are rejected. A message holds at most {MOST_LINES:,}."
            rejections.append(
                Line(self.index, offset, 1, lines[0], received).rejected("malformed", why)
            )
            return
        numbered = [(n, text) for n, text in enumerate(lines, start=1) if text.strip()]
        for number, text in numbered or [(1, b"")]:
            line = Line(self.index, offset, number, text, received)
            try:
                symbol, time, price, kind = decode_tick(text)
            except ValueError as error:
                why = f"This is not a tick: {error}. Send one a line, such as {EXAMPLE}."
                rejections.append(line.rejected("malformed", why))
                continue
            is_known = symbol in self._residents
            if time > received + self._rules.max_future and kind != Kind.SPLIT:
                why = (
                    f"It is dated {format_time(time)}, after it arrived. Check the sender's clock "
                    "and time zone, or raise max_future."
                )
                rejections.append(line.rejected("future", why))
            elif not is_known and self._home_of(symbol) != self.index:
                why = (
                    f"{symbol} belongs on partition {self._home_of(symbol)}. Key each message by "
                    "its symbol, with Kafka's murmur2 partitioner (murmur2_random in librdkafka)."
                )
                rejections.append(line.rejected("wrong_partition", why))
            elif kind in _NEED_STATE and not is_known and symbol not in entries:
                rejections.append(line.unusable("its symbol has had no tick"))
            else:
                entries[symbol].append(Entry(time, price, kind, line))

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
