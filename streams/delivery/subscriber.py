"""Define a configured subscriber, and the interface of its channel."""

from dataclasses import dataclass
from typing import Protocol

from msgspec.structs import replace

from streams.core.alarms.alarm import Alarm
from streams.core.messages import Alert
from streams.core.times import format_time
from streams.delivery.digest import Digest
from streams.delivery.selection import Selection

TIMEOUT_SECONDS = 20.0


class DeliveryError(Exception):
    """A delivery failed. The text says why, and never holds the address, which may be secret."""

    def __init__(self, cause: str, *, retry_after: float = 0.0, too_large: bool = False) -> None:
        super().__init__(cause)
        self.retry_after, self.too_large = retry_after, too_large


class Channel(Protocol):
    async def send(self, digest: Digest) -> None:
        """Return once the receiver has accepted the message, or raise a DeliveryError."""


@dataclass(frozen=True)
class Subscriber:
    name: str
    channel: Channel
    selection: Selection
    resolved: bool
    """True if the subscriber is also told when an alarm resolves."""
    group_wait: float
    group_max: float
    most_alerts: int
    """One message holds at most this many alerts."""

    def wants(self, alert: Alert) -> bool:
        return (self.resolved or not alert.is_relief) and self.selection.wants(alert)


def make_test_alert(now: int) -> Alert:
    """Build a test alert. It is critical, so it is routed like a real page."""
    message = f"This is a test, sent at {format_time(now)}. Nothing is wrong."
    return replace(Alarm("test", "critical", "TEST").alert("firing", now, message), actionable=True)
