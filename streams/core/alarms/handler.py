"""Apply acknowledgements and silences to a partition, and let alarms speak again after them."""

from collections.abc import Iterable, Iterator

import msgspec
from msgspec.structs import replace

from streams.core.alarms import handling
from streams.core.alarms.alarm import repeated
from streams.core.alarms.handling import Handling, Seen, Silence
from streams.core.alarms.present import last_breaches
from streams.core.audit import AuditEvent
from streams.core.ingest.lines import Line
from streams.core.messages import Acknowledgement, Alert, Outputs
from streams.core.symbols import Symbols
from streams.core.times import SECOND, format_time, parse_time, show_time
from streams.core.views import SymbolView

AUDITING_PARTITION = 0
"""Every partition has each silence, and this one enters it in the audit trail."""


class Handler:
    """Its state is `symbols.handling`."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols

    def apply(self, line: Line, outputs: Outputs) -> list[AuditEvent]:
        """Give the entries for the audit trail."""
        try:
            record = handling.decode(line.text)
        except ValueError as error:
            outputs.rejections.append(line.unusable(str(error)))
            return []
        is_ours = isinstance(record, handling.Worsened | handling.Wake)
        if line.role not in (("monitor",) if is_ours else ("monitor", "admin", "anonymous")):
            why = "Use `tailgauge acknowledge` or `tailgauge silence`, with the main token."
            outputs.rejections.append(line.rejected("forbidden", why))
        elif isinstance(record, handling.Acknowledge):
            return self._acknowledge(record, line, outputs)
        elif isinstance(record, handling.Worsened):
            self._speak_of_worse(record, line, outputs)
        elif isinstance(record, handling.StartSilence):
            return self._start(record.silence, line, outputs)
        elif isinstance(record, handling.EndSilence):
            self._end(ended := [x for x in self._state.silences if x.id == record.id], outputs)
            if ended and line.partition == AUDITING_PARTITION:
                return [AuditEvent.of(line, "end_of_silence", None, silence=record.id)]
        return []

    def pass_time(self, now: int, outputs: Outputs) -> None:
        """End the silences whose time is up."""
        self._end([x for x in self._state.silences if parse_time(x.until) <= now], outputs)

    def forget_ended(self) -> None:
        """Drop what is kept of alarms that no longer stand."""
        state = self._state
        if not (state.acknowledged or state.repeated):
            return
        names = {x.symbol for x, _ in state.acknowledged.values()}
        own = {x.id for x in self._standing(names | {x.symbol for x in state.repeated.values()})}
        again = {key: alert for key, alert in state.repeated.items() if key in own}
        own |= {alert.id for alert in again.values()}
        kept = {key: x for key, x in state.acknowledged.items() if key in own}
        self._symbols.handling = replace(state, acknowledged=kept, repeated=again)

    @property
    def _state(self) -> Handling:
        return self._symbols.handling

    def _acknowledge(
        self, record: handling.Acknowledge, line: Line, outputs: Outputs
    ) -> list[AuditEvent]:
        """One that has ended meanwhile, or has spoken again, is left alone."""
        time = format_time(line.received - line.received % SECOND)
        made, added, audited = Acknowledgement(record.note, time, line.role), {}, []
        for k, (seen, _, alert) in enumerate(self._found(record.alarms)):
            added[alert.id] = seen, made
            what = {"alarm_id": alert.alarm_id, "alert": alert.id, "kind": alert.kind}
            event = AuditEvent.of(
                line._replace(number=k + 1),
                "acknowledgement",
                alert.symbol,
                **what,
                message=alert.message,
                note=record.note,
            )
            audited.append(event)
            outputs.corrected.add(alert.symbol)
        self._symbols.handling = replace(self._state, acknowledged=self._state.acknowledged | added)
        return audited

    def _speak_of_worse(self, record: handling.Worsened, line: Line, outputs: Outputs) -> None:
        known = self._state.acknowledged.get(record.seen.alert)
        if known is None or known[0] != record.seen:  # It has been acknowledged anew since.
            return
        for _, own, _ in self._found([record.seen]):
            rest = {k: x for k, x in self._state.acknowledged.items() if k != record.seen.alert}
            self._symbols.handling = replace(self._state, acknowledged=rest)
            words = f"{own.message} It has got worse since it was acknowledged. {record.words}"
            occasion = f"worse-{line.offset}"
            self._repeat({own.id: repeated(own, words, record.figure, occasion)}, outputs)

    def _start(self, silence: Silence, line: Line, outputs: Outputs) -> list[AuditEvent]:
        silences = self._state.silences
        if any(each.id == silence.id for each in silences):
            return []
        if len(silences) >= handling.MOST_SILENCES:
            outputs.rejections.append(line.unusable(f"there are {len(silences)} silences already"))
            return []
        silence = replace(silence, role=line.role)
        self._symbols.handling = replace(self._state, silences=(*silences, silence))
        outputs.corrected |= {alert.symbol for alert in self._firing() if silence.covers(alert)}
        if line.partition != AUDITING_PARTITION:
            return []
        shown = msgspec.to_builtins(silence)
        terms = {key: shown[key] for key in shown if key not in ("id", "role", "since")}
        return [AuditEvent.of(line, "silence", None, silence=silence.id, **terms)]

    def _end(self, ended: list[Silence], outputs: Outputs) -> None:
        """What still needs a person speaks again, since it may have fired unheard."""
        for silence in ended:
            left = tuple(each for each in self._state.silences if each is not silence)
            self._symbols.handling = replace(self._state, silences=left)
            covered, triage = list(filter(silence.covers, self._firing())), self._symbols.triage()
            outputs.corrected |= {alert.symbol for alert in covered}
            since = show_time(parse_time(silence.since))
            words = (
                f"That was when it fired. The silence that began at {since} is over, and this "
                "alarm is not."
            )
            again = {
                own.id: repeated(own, f"{own.message} {words}", None, f"after-{silence.id}")
                for own in covered
                if (alert := triage.standing(own)).actionable and not alert.is_handled
            }
            self._repeat(again, outputs)

    def _repeat(self, again: dict[str, Alert], outputs: Outputs) -> None:
        self._symbols.handling = replace(self._state, repeated=self._state.repeated | again)
        outputs.add(alerts=list(again.values()))

    def _found(self, alarms: list[Seen]) -> Iterator[tuple[Seen, Alert, Alert]]:
        """Each that still stands, with its own alert and the latest that it has spoken with."""
        wanted = {seen.alert: seen for seen in alarms}
        for own in self._standing({seen.symbol for seen in alarms}):
            latest = self._state.repeated.get(own.id, own)
            if seen := wanted.get(latest.id):
                yield seen, own, latest

    def _firing(self) -> list[Alert]:
        return self._symbols.firing(list(self._symbols.watched))

    def _standing(self, names: Iterable[str]) -> list[Alert]:
        """Their alarms' own alerts, with no marks."""
        alerts = self._symbols.firing(names := sorted(names))
        for table in self._symbols.table_views(names, with_scores=False):
            for k in range(len(table.symbols)):
                alerts += last_breaches(SymbolView(table, k))
        return alerts
