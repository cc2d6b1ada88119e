"""A subscriber from the settings, and what its channel must do."""

from dataclasses import dataclass
from typing import Protocol

from streams.core.alarms.alarm import Alarm
from streams.core.messages import Alert
from streams.core.times import format_time
from streams.delivery.digest import Digest
from streams.delivery.selection import Selection

TIMEOUT_SECONDS = 20.0


class DeliveryError(Exception):
    """Its text says why, and never holds the address, which may be a secret."""

    def __init__(self, cause: str, *, retry_after: float = 0.0, too_large: bool = False) -> None:
        super().__init__(cause)
        self.retry_after, self.too_large = retry_after, too_large


class Channel(Protocol):
    async def send(self, digest: Digest) -> None:
        """Return once it has been taken, or raise a DeliveryError."""


@dataclass(frozen=True)
class Subscriber:
    name: str
    channel: Channel
    selection: Selection
    resolved: bool
    """Whether it is also told when something is over."""
    group_wait: float
    group_max: float
    most_alerts: int
    """In one message."""

    def wants(self, alert: Alert) -> bool:
        return (self.resolved or not alert.is_relief) and self.selection.wants(alert)


def make_test_alert(now: int) -> Alert:
    """It is critical, so that it takes the way of a real page."""
    message = f"This is a test, sent at {format_time(now)}. Nothing is wrong."
    return Alarm("test", "critical", "TEST").alert("firing", now, message)
