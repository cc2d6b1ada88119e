"""Deliver the log's alerts to one subscriber, at least once. `_round` is the whole guarantee."""

import asyncio
import itertools
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable

import msgspec

from streams.core.messages import Alert
from streams.core.state import codec
from streams.delivery.digest import Digest, make_digest
from streams.delivery.log import AlertLog
from streams.delivery.pacing import Pacing
from streams.delivery.subscriber import DeliveryError, Subscriber
from streams.errors import TailgaugeError

BOOKMARK_KEY = "subscriber/"
LONGEST_BACKOFF_SECONDS = 300.0
LONGEST_RETRY_AFTER_SECONDS = 3600.0
REST_SECONDS = 5.0

log = logging.getLogger("tailgauge")

Save = Callable[[str, bytes], Awaitable[None]]


class Bookmark(msgspec.Struct, frozen=True):
    delivered: int
    """The subscriber has received every alert that it wants up to this log position."""
    sending: int | None = None
    """The message in flight ends at this position, so a restart resends the same message."""


class DeliveryWorker:
    def __init__(
        self, subscriber: Subscriber, alerts: AlertLog, stored: bytes | None, save: Save
    ) -> None:
        self.subscriber, self._alerts, self._save = subscriber, alerts, save
        self.messages = self.failures = self.lost = 0
        self.error: str | None = None
        """This says why the latest attempt failed, until one succeeds."""
        self.bookmark = Bookmark(alerts.opened_at or 0)
        if stored is not None:
            self.bookmark = codec.decode(stored, Bookmark, f"subscriber {subscriber.name}")
        self._pacing = Pacing(subscriber.group_wait, subscriber.group_max)
        self._most = subscriber.most_alerts

    def record(self, bookmark: Bookmark) -> tuple[str, bytes]:
        return BOOKMARK_KEY + self.subscriber.name, codec.encode(bookmark)

    async def run(self) -> None:
        while not self._alerts.closed:
            try:
                await self._round()
                self._note_success()
            except TailgaugeError as error:  # The disk or the broker, which may yet come back.
                self._note_failure(str(error).rstrip("."))
                await asyncio.sleep(REST_SECONDS)

    async def _round(self) -> None:
        # 1. Gather what the subscriber wants, until a message is due.
        alerts, lost, through = await self._gather()
        if len(alerts) < self._most:  # The backlog is gone, and perhaps the cause of a 413 too.
            self._most = self.subscriber.most_alerts
        if alerts or lost:
            # 2. Store where the message ends.
            await self._mark(Bookmark(self.bookmark.delivered, through))
            # 3. Send it until it is accepted.
            if not await self._send(make_digest(alerts, lost)):
                self._most, through = len(alerts) // 2, self.bookmark.delivered
            else:
                self._pacing.sent(time.monotonic())
                self.messages, self.lost = self.messages + 1, self.lost + lost
        # 4. Only then advance the bookmark.
        await self._mark(Bookmark(through))

    async def _gather(self) -> tuple[list[Alert], int, int]:
        """Return the next message's alerts, how many had expired, and the position reached."""
        source, (position, last) = self._alerts, await self._bounds()
        wanted: dict[str, Alert] = {}  # By id, since a worker's recovery repeats some.
        lost, rest_until = 0, time.monotonic() + REST_SECONDS
        while not source.closed:
            page = await source.read(position)
            lost += page.lost
            for position, alert in page.entries:
                if position > last:
                    break
                if self.subscriber.wants(alert):
                    wanted[alert.id] = alert
                    self._pacing.note(alert, time.monotonic())
                    if len(wanted) >= self._most:
                        return list(wanted.values()), lost, position
            position = page.through
            if position >= last:
                return list(wanted.values()), lost, max(int(last), self.bookmark.delivered + lost)
            left = (self._pacing.due if wanted else rest_until) - time.monotonic()
            if (lost or left <= 0) and last == math.inf:
                if wanted:  # The rest of a burst may be written, and not yet seen here.
                    await source.catch_up()
                last = source.end
            else:
                await source.wait(position, left)
        return [], 0, self.bookmark.delivered

    async def _bounds(self) -> tuple[int, float]:
        delivered, sending = self.bookmark.delivered, self.bookmark.sending
        if (sending or delivered) > self._alerts.end:
            await self._alerts.catch_up()
            if (sending or delivered) > self._alerts.end:
                log.warning(f"The alerts were made anew. {self.subscriber.name} gets them all.")
                await self._mark(Bookmark(0))
                return 0, math.inf
        return delivered, math.inf if sending is None else sending

    async def _send(self, digest: Digest) -> bool:
        """Retry until the message is accepted.

        Return False if it is too large and must be split.
        """
        for attempt in itertools.count():
            try:
                await self.subscriber.channel.send(digest)
                break
            except DeliveryError as error:
                if error.too_large and len(digest.alerts) > 1:
                    return False
                self._note_failure(str(error))
                backoff = min(2.0 ** min(attempt, 10), LONGEST_BACKOFF_SECONDS)
                asked = min(error.retry_after, LONGEST_RETRY_AFTER_SECONDS)
                await asyncio.sleep(max(backoff * random.uniform(0.75, 1.0), asked))
        return True

    def _note_success(self) -> None:
        if self.error:
            log.info(f"Subscriber {self.subscriber.name} takes alerts again.")
        self.error = None

    def _note_failure(self, cause: str) -> None:
        if cause != self.error:
            log.warning(
                f"Subscriber {self.subscriber.name} has not had its alerts: {cause}. They are "
                "kept, and sent again."
            )
        self.error, self.failures = cause, self.failures + 1

    async def _mark(self, bookmark: Bookmark) -> None:
        if bookmark != self.bookmark:
            await self._save(*self.record(bookmark))
            self.bookmark = bookmark
