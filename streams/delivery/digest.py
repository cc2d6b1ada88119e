"""Summarise a group of alerts as one message that a person can read."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from streams.core.messages import RANKS, TOLD_ONCE, Alert, Severity

MOST_SPELT_OUT = 5
MOST_NAMED = 6

_NAMES = {
    "breach": "VaR breach",
    "limit": "Limit",
    "kupiec": "Kupiec test",
    "christoffersen": "Christoffersen test",
    "traffic_light": "Red traffic light",
    "drift": "Drift",
    "stale_feed": "Stale feed",
    "stale_position": "Stale position",
    "bad_price": "Bad price",
    "suspect_price": "Suspect price",
    "frozen_price": "Frozen price",
    "model_failing": "Model failing",
    "symbol_halted": "Symbol halted",
    "correction": "Correction",
    "split": "Split",
    "challenger": "Better challenger",
    "test": "Test alert",
}


class Digest(NamedTuple):
    id: str
    """This is the same whenever the same alerts are sent."""
    title: str
    text: str
    severity: Severity | None
    """This is the highest among the alerts, or None if they all say that something has resolved."""
    alerts: Sequence[Alert]
    lost: int


class _Section(NamedTuple):
    is_over: bool
    heading: str
    alerts: list[Alert]

    @property
    def worst(self) -> Alert:
        return max(self.alerts, key=lambda alert: (RANKS[alert.severity], alert.size))

    @property
    def symbols(self) -> list[str]:
        """Return the symbols, worst first."""
        ranked = sorted(self.alerts, key=lambda alert: alert.size, reverse=True)
        return list(dict.fromkeys(alert.symbol for alert in ranked))


def make_digest(alerts: Sequence[Alert], lost: int = 0) -> Digest:
    """Build the message. `lost` counts the alerts that expired before they could be sent."""
    sections = sorted(
        _sections(alerts), key=lambda s: (s.is_over, -RANKS[s.worst.severity], -len(s.alerts))
    )
    if sum(len(section.alerts) for section in sections) <= MOST_SPELT_OUT:
        lines = [f"{s.heading}: {alert.message}" for s in sections for alert in s.alerts]
    else:
        lines = [_summary(section) for section in sections]
    if lost:
        lines.insert(0, f"Up to {lost:,} earlier alerts expired before they could be sent to you.")

    news = {alert.severity for alert in alerts if not alert.is_relief}
    if lost:
        news.add("warning")
    severity = max(news, key=RANKS.__getitem__, default=None)
    subject = "alerts were lost"
    if sections:
        first, others = sections[0], sum(len(section.alerts) for section in sections[1:])
        symbols = first.symbols
        where = f"{len(symbols):,} symbols" if len(symbols) > 1 else symbols[0]
        subject = f"{first.heading} on {where}" + (
            f", and {others:,} other alerts" if others else ""
        )
    identity = hashlib.sha256(" ".join([str(lost), *(a.id for a in alerts)]).encode())
    title = f"[tailgauge {severity or 'resolved'}] {subject}"
    return Digest(
        f"msg_{identity.hexdigest()[:32]}", title, "\n\n".join(lines), severity, alerts, lost
    )


def _sections(alerts: Iterable[Alert]) -> list[_Section]:
    """Group each alarm's latest alert only, so a resolved alarm is never shown as firing."""
    latest: dict[tuple[str, str], Alert] = {}
    fired: dict[str, Alert] = {}
    for alert in alerts:
        occasion = alert.id if alert.kind in TOLD_ONCE else alert.time * (alert.kind == "breach")
        latest[alert.alarm_id, occasion] = alert
        if alert.status == "firing":
            fired[alert.alarm_id] = alert
    groups = defaultdict(list)
    for alert in latest.values():
        passed = alert.is_relief and alert.alarm_id in fired
        state = "fired, and has resolved" if passed else alert.status
        heading = _NAMES[alert.kind] + ("" if alert.kind in TOLD_ONCE else f" {state}")
        # If an alarm fired and resolved within one message, its firing alert has the numbers.
        groups[alert.is_relief, heading].append(fired[alert.alarm_id] if passed else alert)
    return [_Section(*key, members) for key, members in groups.items()]


def _summary(section: _Section) -> str:
    if len(section.alerts) == 1:
        return f"{section.heading}: {section.alerts[0].message}"
    symbols = section.symbols
    named = ", ".join(symbols[:MOST_NAMED])
    if len(symbols) > MOST_NAMED:
        named = f"{len(symbols):,} symbols ({named}, ...)"
    line = f"{section.heading}: {len(section.alerts):,} alerts on {named}."
    if section.worst.is_relief:
        return line
    return f"{line} {'The worst' if section.worst.size else 'For one'}: {section.worst.message}"
