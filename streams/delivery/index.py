"""Gather the alert log into events, by date and by symbol, so that people can browse it.

An event is one thing that happened to a symbol in a bar, such as a fall, with the alerts of every
model and level that told of it.
"""

import heapq
import struct
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import Literal, NamedTuple, get_args

import msgspec

from streams.core.messages import RANKS, Alert
from streams.delivery.log import Entry

Scope = Literal["actionable", "critical", "all"]
SCOPES: tuple[Scope, ...] = get_args(Scope)

MOST_RARE = MOST_ROUTINE = 125_000
"""Alerts that are actionable or critical have room of their own, and so reach much further back."""

Place = tuple[str, int]
"""Events are ordered by their time, and then by their first position in the log."""

_COVERAGE_TESTS = ("kupiec", "christoffersen", "traffic_light")
# An alert is kept as this header and then its fields, in less than half the memory of the object.
# The header has its position, a hash of its id, and whether it is rare. It sorts by position.
_HEADER = struct.Struct(">Qq?")
_ID, _IS_RARE = slice(8, 16), 16
_FIELDS = msgspec.msgpack.Decoder(tuple[*(x.type for x in msgspec.structs.fields(Alert))])  # type: ignore[misc]


class Line(msgspec.Struct, frozen=True):
    date: str
    symbol: str
    alert: Alert
    """The one that tells most."""
    others: list[Alert]
    """The event's other alerts, as they came."""


class Listing(NamedTuple):
    dates: list[tuple[str, int]]
    """Every date of the scope and the symbol with its number of lines, the newest first."""
    lines: list[Line]
    total: int
    after: Place | None
    """Where the next page begins, if there is one."""


class _Event(msgspec.Struct, eq=False, gc=False):
    symbol: str
    date: str
    time: str
    """It has no Z, so that a whole second sorts before its fractions."""
    subject: str
    position: int
    alerts: tuple[bytes, ...] = ()


_place = attrgetter("time", "position")


class AlertIndex:
    """It takes alerts in both directions from some point of the log, and keeps the latest."""

    def __init__(self, primaries: Collection[str]) -> None:
        """Where no alert of an event is actionable, those of the `primaries` tell most."""
        self._primaries = primaries
        self._by_symbol: dict[str, dict[tuple[str, str], _Event]] = {}
        self._by_date: dict[Scope, dict[str, set[_Event]]] = {scope: {} for scope in SCOPES}
        self._queues = deque[_Event](), deque[_Event]()
        """The event of each routine alert, and of each rare one, in the order of the log."""
        self.left_out = ["", ""]
        """The latest date of a routine alert that there was no room for, and of a rare one."""

    def add_later(self, entries: Iterable[Entry]) -> None:
        for position, alert in entries:
            queue = self._queues[is_rare := _is_rare(alert)]
            if event := self._add(position, alert):
                queue.append(event)
            if len(queue) > (MOST_RARE if is_rare else MOST_ROUTINE):
                self._drop_oldest(queue.popleft(), is_rare)

    def add_earlier(self, entries: list[Entry]) -> None:
        for position, alert in reversed(entries):
            queue = self._queues[is_rare := _is_rare(alert)]
            if len(queue) >= (MOST_RARE if is_rare else MOST_ROUTINE):
                self.left_out[is_rare] = max(self.left_out[is_rare], alert.time[:10])
            elif event := self._add(position, alert):
                queue.appendleft(event)

    def listing(
        self, scope: Scope, symbol: str | None, date: str | None, after: Place | None, limit: int
    ) -> Listing:
        by_date = self._by_date[scope] if symbol is None else self._of_symbol(symbol, scope)
        dates = sorted(((day, len(events)) for day, events in by_date.items()), reverse=True)
        wanted = [(day, count) for day, count in dates if date in (None, day)]
        found: list[_Event] = []
        for day, _ in wanted:
            if len(found) > limit:
                break
            if after is None:
                found += heapq.nlargest(limit + 1, by_date[day], key=_place)
            elif day <= after[0]:
                earlier = (event for event in by_date[day] if _place(event) < after)
                found += heapq.nlargest(limit + 1, earlier, key=_place)
        lines = [self._line(event, scope) for event in found[:limit]]
        following = _place(found[limit - 1]) if len(found) > limit else None
        return Listing(dates, lines, sum(count for _, count in wanted), following)

    def _add(self, position: int, alert: Alert) -> _Event | None:
        """Give its event, or None for a repeat. Of two with one id, the earlier is kept."""
        symbol, time, subject = map(_shared, (alert.symbol, alert.time[:-1], _subject(alert)))
        own = self._by_symbol.setdefault(symbol, {})
        if (event := own.get((time, subject))) is None:
            event = _Event(symbol, _shared(time[:10]), time, subject, position)
            own[time, subject] = event
        packed = _HEADER.pack(position, hash(alert.id), _is_rare(alert))
        packed += msgspec.msgpack.encode(msgspec.structs.astuple(alert))
        twin = next((x for x in event.alerts if x[_ID] == packed[_ID]), None)
        if twin:
            # A recovery may have marked it otherwise, and it is counted as it first was.
            packed = min(twin, packed[:_IS_RARE] + twin[_IS_RARE:][:1] + packed[_HEADER.size :])
        event.position = min(event.position, position)
        event.alerts = tuple(sorted((packed, *(x for x in event.alerts if x is not twin))))
        for scope in SCOPES:
            if _is_in(scope, alert):
                self._by_date[scope].setdefault(event.date, set()).add(event)
        return None if twin else event

    def _drop_oldest(self, event: _Event, is_rare: bool) -> None:
        oldest = next(x for x in event.alerts if x[_IS_RARE] == is_rare)
        event.alerts = tuple(x for x in event.alerts if x is not oldest)
        self.left_out[is_rare] = max(self.left_out[is_rare], event.date)
        if event.alerts and not is_rare:
            return
        kept = list(map(_unpacked, event.alerts))
        for scope, by_date in self._by_date.items():
            if event.date in by_date and not any(_is_in(scope, alert) for alert in kept):
                by_date[event.date].discard(event)
                if not by_date[event.date]:
                    del by_date[event.date]
        if not kept:
            del self._by_symbol[event.symbol][event.time, event.subject]
            if not self._by_symbol[event.symbol]:
                del self._by_symbol[event.symbol]

    def _of_symbol(self, symbol: str, scope: Scope) -> Mapping[str, Collection[_Event]]:
        by_date, in_scope = defaultdict(list), self._by_date[scope]
        for event in self._by_symbol.get(symbol, {}).values():
            if event in in_scope.get(event.date, ()):
                by_date[event.date].append(event)
        return by_date

    def _line(self, event: _Event, scope: Scope) -> Line:
        """Each alarm's last word stands for it: a close, or a correction, outdates what came first.

        The alarm shown is an actionable one, or else the gravest that still stands.
        """
        alerts = list(map(_unpacked, event.alerts))
        in_turn = sorted(alerts, key=lambda alert: alert.status != "provisional")
        last_words = {alert.alarm_id: alert for alert in in_turn}
        in_scope = {alert.alarm_id for alert in alerts if _is_in(scope, alert)}
        actionable = {alert.alarm_id for alert in alerts if alert.actionable}

        def weight(alert: Alert) -> tuple[float, ...]:
            wanted = alert.alarm_id in in_scope, alert.alarm_id in actionable
            stands = alert.status != "provisional", not alert.is_relief
            gravity = RANKS[alert.severity], alert.level or 0.0
            return *wanted, *stands, *gravity, alert.model in self._primaries, alert.size

        shown = max(last_words.values(), key=weight)
        return Line(event.date, event.symbol, shown, [x for x in alerts if x is not shown])


def _subject(alert: Alert) -> str:
    """Alerts of one symbol and time that have the same subject are one event."""
    if alert.kind == "breach":
        return alert.kind
    if alert.kind == "correction":  # Each is news of its own, though of one close.
        return alert.id
    kind = "coverage" if alert.kind in _COVERAGE_TESTS else alert.kind
    return f"{kind} {alert.measure} {alert.is_relief}"


@lru_cache(maxsize=16_384)
def _shared(text: str) -> str:
    """Give one copy of a text that many events have."""
    return text


def _is_in(scope: Scope, alert: Alert) -> bool:
    if scope == "critical":
        return alert.severity == "critical"
    return scope == "all" or bool(alert.actionable)


def _is_rare(alert: Alert) -> bool:
    return bool(alert.actionable) or alert.severity == "critical"


def _unpacked(packed: bytes) -> Alert:
    return Alert(*_FIELDS.decode(packed[_HEADER.size :]))
