"""An alarm, which is one thing that can be wrong, and the ids of the alerts that tell of it."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from backtest.running import Span
from streams.core.messages import Alert, AlertKind, Measure, Severity, Status
from streams.core.times import format_time, parse_time


class Alarm(NamedTuple):
    kind: AlertKind
    severity: Severity
    symbol: str
    model: str | None = None
    level: float | None = None
    window: Span | None = None
    measure: Measure | None = None
    limit: float | None = None
    bar: int | None = None
    """Each suspect close is an alarm of its own."""

    @classmethod
    def of(cls, alert: Alert) -> "Alarm":
        whose = (alert.symbol, alert.model, alert.level, alert.window, alert.measure)
        limit = alert.threshold if alert.kind == "limit" else None
        bar = parse_time(alert.time) if alert.kind == "suspect_price" else None
        return cls(alert.kind, alert.severity, *whose, limit, bar)

    def alert(
        self,
        status: Status,
        time: int,
        message: str,
        value: float | None = None,
        threshold: float | None = None,
        occasion: str = "",
    ) -> Alert:
        """`occasion` tells apart two alerts of one alarm with the same status and time."""
        (kind, severity, symbol, model, level, window, measure, *_), alarm_id = self, id_of(self)
        return Alert(
            blake2b(f"{alarm_id} {status} {time} {occasion}".encode(), digest_size=16).hexdigest(),
            kind,
            severity,
            status,
            symbol,
            model,
            level,
            window,
            _stamp(time),
            message,
            measure,
            value,
            threshold,
            alarm_id,
        )


@lru_cache(maxsize=4096)
def id_of(alarm: Alarm) -> str:
    fields = alarm[:-1] if alarm.bar is None else alarm[:]  # Released ids stay as they are.
    return blake2b(msgspec.json.encode(fields), digest_size=10).hexdigest()


_stamp = lru_cache(maxsize=16_384)(format_time)


def ended(was: Alert, time: int, message: str, occasion: str) -> Alert:
    """The alert that ends an open alarm whose symbol or model has gone."""
    if was.kind == "breach":
        return Alarm.of(was).alert("withdrawn", parse_time(was.time), message, occasion=occasion)
    return Alarm.of(was).alert("resolved", time, message, occasion=occasion)


def reissued(alert: Alert, time: int, occasion: str) -> Alert:
    """The same news under an id that no bar could have given it."""
    words = (alert.message, alert.value, alert.threshold)
    return Alarm.of(alert).alert(alert.status, time, *words, occasion)


def repeated(alert: Alert, message: str, value: float | None, occasion: str) -> Alert:
    """The alert with which an open alarm speaks again. With no `value`, it keeps its own."""
    words = message, alert.value if value is None else value, alert.threshold
    again = Alarm.of(alert).alert(alert.status, parse_time(alert.time), *words, occasion)
    return msgspec.structs.replace(again, actionable=alert.actionable)


def retirement(symbol: str, firing: Sequence[Alert], clock: int) -> list[Alert]:
    time = max([clock, *(parse_time(alert.time) for alert in firing)])
    message = f"{symbol} has been retired, which ends its alarms."
    return [ended(was, time, message, "retired") for was in firing]


def status_of(firing: bool) -> Status:
    return "firing" if firing else "resolved"


def share(fraction: float) -> str:
    """A return or a VaR, as a percentage."""
    return f"{fraction * 100:.3g}%" if abs(fraction) < 1 else f"{fraction:,.0%}"
