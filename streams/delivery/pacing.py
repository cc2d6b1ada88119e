"""Decide when a subscriber's next message is due, backing off during an alert storm."""

import math

from streams.core.messages import Alert

GROWTH = 4
LONGEST_CRITICAL_PAUSE = 600.0


class _Lane:
    def __init__(self, wait: float, longest: float) -> None:
        self._wait, self._longest = wait, longest
        self._pause, self._sent = 0.0, -math.inf
        self.waiting_since = math.inf

    @property
    def due(self) -> float:
        return max(self.waiting_since + self._wait, self._sent + self._pause)

    def sent(self, now: float) -> None:
        if self.waiting_since < math.inf:
            was_calm = self.waiting_since - self._sent >= self._longest
            self._pause = min(GROWTH * (self._wait if was_calm else self._pause), self._longest)
            self._sent, self.waiting_since = now, math.inf


class Pacing:
    """Schedules messages. Critical alerts have their own pace, so warnings never delay them.

    Times are in seconds. A message waits `wait` for more alerts to group with it. The pause before
    the next grows with each message up to `longest`, and is reset after a quiet period of that
    length.
    """

    def __init__(self, wait: float, longest: float) -> None:
        self._ordinary = _Lane(wait, longest)
        self._critical = _Lane(wait, min(longest, LONGEST_CRITICAL_PAUSE))
        self._at_once = False

    @property
    def due(self) -> float:
        """Return when the next message is due, or infinity if no alert is waiting."""
        return -math.inf if self._at_once else min(self._ordinary.due, self._critical.due)

    def note(self, alert: Alert, now: float) -> None:
        if alert.kind == "test":
            self._at_once = True
            return
        urgent = alert.severity == "critical" and not alert.is_relief
        lane = self._critical if urgent else self._ordinary
        lane.waiting_since = min(lane.waiting_since, now)

    def sent(self, now: float) -> None:
        """Record that a message was sent. It carried every waiting alert, critical or not."""
        self._at_once = False
        self._ordinary.sent(now)
        self._critical.sent(now)
