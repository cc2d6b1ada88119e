"""The metric series of what needs a person, on which the shipped rules and dashboards rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import get_args

from streams.core.alarms.present import standing_alerts
from streams.core.config import Config
from streams.core.messages import RANKS, Alert, Severity
from streams.core.views import SymbolView, TableView
from streams.hosts.recent_alerts import RecentAlerts
from streams.web.exposition import Exposition, Labels

STATES = ("open", "acknowledged", "silenced")


def add_actionable_series(
    text: Exposition, tables: Sequence[TableView], recent: RecentAlerts, room: int
) -> tuple[int, int]:
    """Give how many were added, and how many more there are. The most urgent go first."""
    views = {name: SymbolView(x, k) for x in tables for k, name in enumerate(x.symbols)}
    standing = [x for view in views.values() for x in standing_alerts(view) if x.actionable]
    counts = Counter((_state(alert), alert.severity) for alert in standing)
    for state in STATES:
        for severity in get_args(Severity):
            labels = {"state": state, "severity": severity}
            text.add("actionable_alerts", labels, counts[state, severity])
    alerts = standing + [
        alert if alert.silenced_by or not (triage := view.table.triage) else triage(alert)
        for alert in recent.besides(standing)
        if (view := views.get(alert.symbol))
    ]
    alerts.sort(key=lambda x: (x.is_handled, -RANKS[x.severity], not views[x.symbol].book))
    for alert in alerts[:room]:
        text.add("actionable_alert", _labels(alert, views[alert.symbol]), 1)
    return min(len(alerts), room), max(len(alerts) - room, 0)


def primary_samples(config: Config) -> Iterator[tuple[Labels, bool]]:
    for of, each in (("symbol", config), ("portfolio", config.for_portfolios())):
        cells = zip(each.columns.every_label, each.columns.every_level, strict=True)
        for j, (model, level) in enumerate(cells):
            yield {"of": of, "model": model, "level": str(level)}, j == each.alert_column


def _state(alert: Alert) -> str:
    return "acknowledged" if alert.acknowledged else "silenced" if alert.silenced_by else "open"


def _labels(alert: Alert, view: SymbolView) -> Labels:
    fields = ("symbol", "severity", "status", "id", "model", "level", "window", "measure")
    own = {name: str(value) for name in fields if (value := getattr(alert, name)) is not None}
    of = "portfolio" if view.book else "symbol"
    return own | {"alarm": alert.kind, "state": _state(alert), "of": of}
