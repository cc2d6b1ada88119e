"""Keep the last minutes' actionable alerts, so that none falls between two scrapes."""

import time
from collections.abc import Iterable

from streams.core.messages import Alert

KEPT_SECONDS = 300.0
MOST_KEPT = 20_000


class RecentAlerts:
    """One thread adds to it, and any may read it."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[float, Alert]] = {}
        """By id, the oldest first, each with when it expires."""

    def note(self, alerts: Iterable[Alert]) -> None:
        if not (news := [x for x in alerts if x.actionable and not x.is_relief]):
            return
        now = time.monotonic()
        kept = [*self._kept.values(), *((now + KEPT_SECONDS, alert) for alert in news)]
        self._kept = {x[1].id: x for x in kept[-MOST_KEPT:] if x[0] > now}

    def besides(self, standing: list[Alert]) -> list[Alert]:
        """Those that are over. One that was handled while it stood does not come back."""
        kept, now = self._kept, time.monotonic()
        for alert in (x for x in standing if x.is_handled and x.id in kept):
            kept[alert.id] = now, alert
        ids = {alert.id for alert in standing}
        return [x for until, x in list(kept.values()) if until > now and x.id not in ids]
