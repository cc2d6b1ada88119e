"""What people have done about alarms, and the records of the input by which they do it.

A record is a whole message, and is for a partition and not for one symbol. A silence is written to
every partition. So each one marks its own alerts, and a recovery marks the very same ones.
"""

from typing import Annotated

import msgspec

from streams.core.messages import RANKS, Acknowledgement, Alert, AlertKind, Severity
from streams.core.patterns import matches
from streams.core.times import AFTER_ALL, parse_time

LONGEST_NOTE = 500
MOST_SILENCES = 100
MOST_PATTERNS = 200

Note = Annotated[str, msgspec.Meta(max_length=LONGEST_NOTE)]
Patterns = Annotated[
    tuple[Annotated[str, msgspec.Meta(min_length=1, max_length=200)], ...],
    msgspec.Meta(max_length=MOST_PATTERNS),
]


class Silence(msgspec.Struct, frozen=True):
    """It keeps the alerts that pass all its filters from people, for a time."""

    id: str
    symbols: Patterns
    models: Patterns
    levels: tuple[float, ...]
    kinds: tuple[AlertKind, ...]
    severity: Severity | None
    """The highest that it covers."""
    note: Note
    since: str
    until: str
    role: str

    def covers(self, alert: Alert) -> bool:
        """Unlike a subscription's, its filter on models or levels passes no alert that has none.

        Otherwise silencing one model would hide a stale feed.
        """
        return (
            alert.kind != "test"
            and (not self.kinds or alert.kind in self.kinds)
            and (not self.levels or alert.level in self.levels)
            and RANKS[alert.severity] <= RANKS[self.severity or "critical"]
            and matches(self.symbols, alert.symbol)
            and (not self.models or (alert.model is not None and matches(self.models, alert.model)))
        )


class Seen(msgspec.Struct, frozen=True, array_like=True):
    """An alarm as it stood when a person acknowledged it."""

    symbol: str
    alert: str
    """The id of its alert."""
    gauge: float | None
    """How bad it was, as `PresentAlarm` measures that."""


class Handling(msgspec.Struct, frozen=True, omit_defaults=True):
    """One partition's. It is replaced and never changed, so any thread may read it."""

    silences: tuple[Silence, ...] = ()
    acknowledged: dict[str, tuple[Seen, Acknowledgement]] = {}
    """By the id of the alert. So any later alert of the alarm is news again."""
    repeated: dict[str, Alert] = {}
    """By the id of an open alarm's own alert, the one with which it has since spoken again."""

    def silence_of(self, alert: Alert) -> str | None:
        return next((each.id for each in self.silences if each.covers(alert)), None)

    def next_end(self) -> int:
        return min((parse_time(each.until) for each in self.silences), default=AFTER_ALL)


class Acknowledge(msgspec.Struct, tag="acknowledge", tag_field="action"):
    alarms: list[Seen]
    note: Note


class Worsened(msgspec.Struct, tag="worsened", tag_field="action"):
    """A host's finding that an acknowledged alarm has become worse."""

    seen: Seen
    figure: float | None
    words: str


class StartSilence(msgspec.Struct, tag="silence", tag_field="action"):
    silence: Silence


class EndSilence(msgspec.Struct, tag="end_silence", tag_field="action"):
    id: str


class Wake(msgspec.Struct, tag="wake", tag_field="action"):
    """A silence ends with the first message after its time. A host writes this if none comes."""


HandlingRecord = Acknowledge | Worsened | StartSilence | EndSilence | Wake


class _HandlingLine(msgspec.Struct):
    handling: HandlingRecord


def is_handling(body: bytes) -> bool:
    return body.startswith(b'{"handling":')


def encode(record: HandlingRecord) -> bytes:
    return msgspec.json.encode(_HandlingLine(record))


def decode(body: bytes) -> HandlingRecord:
    """A ValueError says what is wrong with it."""
    try:
        record = msgspec.json.decode(body, type=_HandlingLine).handling
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    if isinstance(record, StartSilence):
        parse_time(record.silence.until)
    return record
