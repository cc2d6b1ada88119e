"""The symbols fed by one ordered log of messages: a Kafka partition, or the embedded journal.

Every stored record carries the offset of the last message that it reflects. So records may be
written one at a time, and a message that is delivered again changes nothing.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import dropwhile, groupby
from typing import NamedTuple

import msgspec
import numpy as np

from streams.core import codec
from streams.core.answers import decode_answer
from streams.core.bars import Fate
from streams.core.messages import Outputs, Reason, Rejection, Risk
from streams.core.reports import decode_report
from streams.core.rules import Rules
from streams.core.splits import Split
from streams.core.symbol import SymbolMonitor, SymbolState, SymbolView
from streams.core.ticks import EXAMPLE, Kind, Ticks, decode_tick
from streams.core.times import AFTER_ALL, format_time
from streams.errors import TailgaugeError

SYMBOL_KEY = "symbol/"
LEDGER_KEY = "partition/"
LONGEST_QUOTE = 500
MOST_LINES = 200_000
"""A rejection is a hundred times the size of the shortest bad line."""

_LATE_SPLIT = (
    "A bar after this split has closed, and its return stands. Send a split before its first close."
)
_NEED_STATE = (Kind.ANSWER, Kind.REPORT, Kind.RETIRE)
_OWN_RECORDS = (*_NEED_STATE, Kind.SPLIT)
"""They are about a symbol's monitor, and are no ticks."""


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


class Ledger(msgspec.Struct):
    """How far the input has been applied, and what became of it."""

    offset: int = -1
    accepted: int = 0
    rejected: dict[Reason, int] = {}

    def count(self, offset: int, accepted: int, rejections: list[Rejection]) -> "Ledger":
        rejected = Counter(self.rejected) + Counter(rejection.reason for rejection in rejections)
        return Ledger(offset, self.accepted + accepted, dict(rejected))


class _SymbolRecord(msgspec.Struct):
    terms: dict[str, str]
    ledger: Ledger
    state: SymbolState | None
    """None once it is retired. Its ledger stays, so that nothing is applied twice."""


class _PartitionRecord(msgspec.Struct):
    ledger: Ledger
    latest_stamp: int


class _Line(NamedTuple):
    offset: int
    number: int
    text: bytes


class _Entry(NamedTuple):
    time: int
    price: float
    kind: Kind
    line: _Line


class Partition:
    """One thread drives it. Others may read `views`, `waiting`, `ledgers` and `ledger`."""

    def __init__(
        self,
        rules: Rules,
        records: Mapping[str, bytes],
        index: int = 0,
        home_of: Callable[[str], int] = lambda symbol: 0,
    ) -> None:
        """Take up this partition's share of the stored `records`."""
        self.index, self._rules, self._home_of = index, rules, home_of
        self.views: dict[str, SymbolView] = {}
        self.waiting: dict[str, SymbolView] = {}
        """The views in which a batched model awaits an answer."""
        self.ledgers: dict[str, Ledger] = {}
        self.ledger = Ledger()
        """Counts only the rejections that reached no symbol."""
        self.latest_stamp = 0
        self._monitors: dict[str, SymbolMonitor] = {}
        self._unsaved: set[str] = set()
        for key, stored in records.items():
            symbol = key.removeprefix(SYMBOL_KEY)
            if key == f"{LEDGER_KEY}{index}":
                record = codec.decode(stored, _PartitionRecord, key)
                self.ledger, self.latest_stamp = record.ledger, record.latest_stamp
            elif key.startswith(SYMBOL_KEY) and home_of(symbol) == index:
                self._restore(symbol, codec.decode(stored, _SymbolRecord, symbol))
        self._saved_offset = self.ledger.offset

    def apply(self, messages: Iterable[Message]) -> Outputs:
        """Run messages through their symbols. A bad line is rejected, and its neighbours kept."""
        fresh = [message for message in messages if message.offset > self.ledger.offset]
        outputs = Outputs([], [], [], {})
        if not fresh:
            return outputs
        entries: dict[str, list[_Entry]] = defaultdict(list)
        for message in fresh:
            self._sort_out(message, entries, outputs.rejections)
        self.ledger = self.ledger.count(fresh[-1].offset, 0, outputs.rejections)
        self.latest_stamp = max(self.latest_stamp, *(message.stamp for message in fresh))
        for symbol, own in entries.items():
            self._feed(symbol, own, outputs)
        outputs.rejections.sort(key=lambda rejection: (rejection.offset, rejection.line))
        return outputs

    def warm_up(
        self, symbol: str, blocks: Iterable[Ticks], *, is_index: bool = False
    ) -> list[Risk]:
        """Train a symbol that has no state yet, scoring nothing. Give its standing forecast."""
        if symbol in self.ledgers or self._home_of(symbol) != self.index:
            return []
        monitor, risk = self._monitor(symbol), list[Risk]()
        for ticks in blocks:
            step = monitor.feed(ticks, score_from=AFTER_ALL)
            risk = step.risk(max(len(step.time) - 1, 0)) or risk
        if is_index:
            monitor.forget_price()
        self._keep(symbol, Ledger())
        self._unsaved.add(symbol)
        return risk

    def checkpoint(self) -> Checkpoint | None:
        """What has changed since the last checkpoint. The host must store it, or end."""
        if not self._unsaved and self._saved_offset == self.ledger.offset:
            return None
        symbols = {
            SYMBOL_KEY + symbol: codec.encode(
                _SymbolRecord(
                    self._rules.terms(symbol),
                    self.ledgers[symbol],
                    monitor.save() if monitor else None,
                )
            )
            for symbol in sorted(self._unsaved)
            for monitor in [self._monitors.get(symbol)]
        }
        ledger = codec.encode(_PartitionRecord(self.ledger, self.latest_stamp))
        self._unsaved, self._saved_offset = set(), self.ledger.offset
        return Checkpoint(symbols, {f"{LEDGER_KEY}{self.index}": ledger}, self.ledger.offset)

    def _sort_out(
        self, message: Message, entries: dict[str, list[_Entry]], rejections: list[Rejection]
    ) -> None:
        lines = message.body.removeprefix(b"\xef\xbb\xbf").splitlines()
        if len(lines) > MOST_LINES:
            why = f"All {len(lines):,} lines are rejected. A message holds at most {MOST_LINES:,}."
            rejections.append(self._reject(_Line(message.offset, 1, lines[0]), "malformed", why))
            return
        numbered = [(n, text) for n, text in enumerate(lines, start=1) if text.strip()]
        for number, text in numbered or [(1, b"")]:
            line = _Line(message.offset, number, text)
            try:
                symbol, time, price, kind = decode_tick(text)
            except ValueError as error:
                why = f"This is not a tick: {error}. Send one a line, such as {EXAMPLE}."
                rejections.append(self._reject(line, "malformed", why))
                continue
            if time > message.received + self._rules.max_future and kind != Kind.SPLIT:
                why = (
                    f"It is dated {format_time(time)}, after it arrived. Check the sender's clock "
                    "and time zone, or raise max_future."
                )
                rejections.append(self._reject(line, "future", why))
            elif symbol not in self._monitors and self._home_of(symbol) != self.index:
                why = (
                    f"{symbol} belongs on partition {self._home_of(symbol)}. Key each message by "
                    "its symbol, with Kafka's murmur2 partitioner (murmur2_random in librdkafka)."
                )
                rejections.append(self._reject(line, "wrong_partition", why))
            elif kind in _NEED_STATE and symbol not in self.ledgers and symbol not in entries:
                rejections.append(self._reject_own_record(line, "its symbol has had no tick"))
            else:
                entries[symbol].append(_Entry(time, price, kind, line))

    def _feed(self, symbol: str, entries: list[_Entry], outputs: Outputs) -> None:
        applied = self.ledgers.get(symbol, Ledger()).offset
        fresh = (entry for entry in entries if entry.line.offset > applied)
        for are_own, run in groupby(fresh, key=lambda entry: entry.kind in _OWN_RECORDS):
            (self._feed_own_records if are_own else self._feed_ticks)(symbol, list(run), outputs)
            self._unsaved.add(symbol)

    def _feed_own_records(self, symbol: str, entries: list[_Entry], outputs: Outputs) -> None:
        """They are left out of `outputs.accepted`, since they do not end a market's silence."""
        rejections = []
        for time, ratio, kind, line in entries:
            monitor = self._monitor(symbol) if kind == Kind.SPLIT else self._monitors.get(symbol)
            if monitor is None:
                continue  # It has been retired, and a host wrote this before it knew.
            try:
                if kind == Kind.SPLIT:
                    if not monitor.add_split(Split(time, ratio)):
                        rejections.append(self._reject(line, "late", _LATE_SPLIT))
                    continue
                if kind == Kind.RETIRE:
                    outputs.alerts.extend(self._monitors.pop(symbol).retire())
                    continue
                if kind == Kind.REPORT:
                    outputs.alerts.extend(monitor.hear(decode_report(line.text)))
                    continue
                risk, alerts = monitor.accept(decode_answer(line.text))
                outputs.risk.extend(risk)
                outputs.alerts.extend(alerts)
            except ValueError as error:
                rejections.append(self._reject_own_record(line, str(error)))
        ledger = self.ledgers.get(symbol, Ledger())
        self._keep(symbol, ledger.count(entries[-1].line.offset, 0, rejections))
        outputs.rejections.extend(rejections)

    def _feed_ticks(self, symbol: str, entries: list[_Entry], outputs: Outputs) -> None:
        if symbol in self.ledgers and symbol not in self._monitors:
            # Only a price brings a retired symbol back.
            entries = list(dropwhile(lambda entry: entry.kind != Kind.PRICE, entries))
            if not entries:
                return
        ledger = self.ledgers.get(symbol, Ledger())
        times, prices, kinds, lines = zip(*entries, strict=True)
        ticks = Ticks(np.array(times, np.int64), np.array(prices), np.array(kinds, np.uint8))
        step = self._monitor(symbol).feed(ticks)

        rejections = []
        for i in np.flatnonzero(step.fates).tolist():
            if step.fates[i] == Fate.LATE:
                why = (
                    f"The bar that holds {format_time(times[i])} has closed. Send each symbol's "
                    "ticks in time order, or raise grace."
                )
                rejections.append(self._reject(lines[i], "late", why))
            else:
                why = f"The price {prices[i]:g} gives no return. It must be from 1e-30 to 1e30."
                rejections.append(self._reject(lines[i], "bad_price", why))
        accepted = kinds.count(Kind.PRICE) - len(rejections)
        self._keep(symbol, ledger.count(lines[-1].offset, accepted, rejections))
        outputs.risk.extend(step.risk())
        outputs.alerts.extend(step.alerts)
        outputs.rejections.extend(rejections)
        outputs.accepted[symbol] = outputs.accepted.get(symbol, 0) + accepted

    def _reject_own_record(self, line: _Line, cause: str) -> Rejection:
        why = f"This record cannot be used: {cause}. A tick needs a ts."
        return self._reject(line, "malformed", why)

    def _reject(self, line: _Line, reason: Reason, message: str) -> Rejection:
        return Rejection(
            id=f"{self.index}/{line.offset}/{line.number}",
            reason=reason,
            message=message,
            partition=self.index,
            offset=line.offset,
            line=line.number,
            text=line.text[:LONGEST_QUOTE].decode(errors="backslashreplace"),
        )

    def _monitor(self, symbol: str) -> SymbolMonitor:
        if symbol not in self._monitors:
            self._monitors[symbol] = SymbolMonitor(symbol, self._rules)
        return self._monitors[symbol]

    def _keep(self, symbol: str, ledger: Ledger) -> None:
        self.ledgers[symbol] = ledger
        if symbol in self._monitors:
            self.views[symbol] = view = self._monitors[symbol].view()
            if any(track.request for track in view.tracks):
                self.waiting[symbol] = view
                return
        else:
            self.views.pop(symbol, None)
        self.waiting.pop(symbol, None)

    def _restore(self, symbol: str, record: _SymbolRecord) -> None:
        for term, now in self._rules.terms(symbol).items():
            if record.terms.get(term) != now:
                flag = f" (--bar {record.terms[term]})" if term == "bar" else ""
                raise TailgaugeError(
                    f"The stored state of {symbol} was built with {term} = "
                    f"{record.terms.get(term)}, and this run has {now}. Go back to that "
                    f"value{flag}, or start afresh with another --state or --topic-prefix, and "
                    "--warm-up."
                )
        if record.state:
            self._monitor(symbol).restore(record.state)
        self._keep(symbol, record.ledger)
