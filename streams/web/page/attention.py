"""What needs a person now, with the alarms that many symbols share gathered into one item."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from streams.core.alarms.present import measured, standing_alerts
from streams.core.messages import RANKS, Alert
from streams.core.views import SymbolView

GROUPED_FROM = 4
"""With fewer symbols than this, each has a line of its own."""

_BACKTESTS = ("traffic_light", "christoffersen", "kupiec")
# Within a severity, from the most urgent.
_KINDS = (
    *("symbol_halted", "suspect_price", "limit", "drift", "breach"),
    *("frozen_price", "stale_feed", "stale_position", "bad_price", "model_failing"),
    *_BACKTESTS,
)
_STATES = ("open", "held", "acknowledged", "silenced")


class Standing(msgspec.Struct, frozen=True):
    """An alarm that stands."""

    alert: Alert
    depth: int | None = None
    """How many parents its portfolio has. None for a symbol."""
    now: str = ""
    """A sentence that gives its present state, if that differs from the alert's."""

    @classmethod
    def of(cls, alert: Alert, view: SymbolView) -> "Standing":
        depth = len(view.book.figures.positions.parents) if view.book else None
        return cls(alert, depth, measured(alert, view).news)

    @property
    def state(self) -> str:
        """It is `held` if it would need a person, but for the portfolios that hold its symbol."""
        if not self.alert.actionable:
            return "held"
        if self.alert.acknowledged:
            return "acknowledged"
        return "silenced" if self.alert.silenced_by else "open"


def for_attention(view: SymbolView) -> Iterator[Standing]:
    """Its actionable alarms, and a held symbol's breach, which explains those of its portfolios."""
    config = view.table.config
    primary = "breach", config.columns.labels[config.primary], config.alert_level
    for alert in standing_alerts(view):
        if alert.actionable or (
            not view.book and (alert.kind, alert.model, alert.level) == primary
        ):
            yield Standing.of(alert, view)


def by_urgency(alarms: Iterable[Standing]) -> list[Standing]:
    return sorted(alarms, key=_urgency)


def items(alarms: Iterable[Standing]) -> list[dict[str, Any]]:
    """The most urgent first. Each has its worst alarm in full, and names all that it stands for."""
    ranked = [(_likeness(alarm), alarm) for alarm in by_urgency(alarms)]
    sharers = Counter(like for like, _ in {(like, x.alert.symbol) for like, x in ranked})
    groups = defaultdict[tuple[object, ...], list[Standing]](list)
    for like, alarm in ranked:
        is_shared = sharers[like] >= GROUPED_FROM or alarm.state == "held"
        groups[like if is_shared else (*like, alarm.alert.symbol)].append(alarm)
    return [
        {
            "key": repr(key),
            "state": group[0].state,
            "worst": group[0],
            "members": [(x.alert.symbol, x.alert.id) for x in group],
            "kinds": sorted({x.alert.kind for x in group}),
        }
        for key, group in groups.items()
    ]


def _likeness(alarm: Standing) -> tuple[object, ...]:
    """A model's failed backtests are alike. No alarm of a portfolio is like another name's."""
    alert = alarm.alert
    kind = "backtest" if alert.kind in _BACKTESTS else alert.kind
    whose = None if alarm.depth is None else alert.symbol
    limit = alert.threshold if kind == "limit" else None
    what = whose, kind, alert.status, alert.severity, alert.model, alert.level, limit
    handled = alert.acknowledged, alert.silenced_by if alert.actionable else None
    bar = alert.time if alert.kind == "breach" else None
    return alarm.state, *what, alert.measure, *handled, bar


def _urgency(alarm: Standing) -> tuple[int, int, bool, int, int, float, str, str]:
    alert = alarm.alert
    gravity = _STATES.index(alarm.state), -RANKS[alert.severity], alarm.depth is None
    kind = _KINDS.index(alert.kind)
    return *gravity, kind, alarm.depth or 0, -alert.size, alert.symbol, alert.id
