"""Track how far a worker has read one partition of the ticks, and whether it has caught up."""

import time

from streams.core.times import SECOND
from streams.hosts.host import now
from streams.hosts.idle import SETTLE, STALL
from streams.hosts.kafka.consumer.fetcher import Cursor, Fetch


class Progress:
    """Tracks the consumer's position, since not every offset holds a tick."""

    def __init__(self, last_applied: int) -> None:
        self._applied = self._end = last_applied + 1
        # The last tick is read again. Its timestamp shows whether the topic is still the same.
        self.position = max(last_applied, 0)
        self.cursor: Cursor | None = None
        """This is None while nothing is being fetched."""
        self.recovered = False
        """True once it is as far as the last owner can have been, so no figure goes backwards."""
        self.silence = 0.0
        """The partition's leader has not answered for this many seconds."""
        self._end_at_recovery: int | None = None
        self._caught_up_at, self._trusted_from = 0.0, 0

    @property
    def lag(self) -> int:
        return max(self._end - self._applied, 0)

    @property
    def is_current(self) -> bool:
        """Return whether a quiet symbol is really quiet, and not behind a backlog or an outage.

        An open transaction is no backlog: some feeds always have one, and would never be stale.
        """
        is_recent = time.time() - self._caught_up_at <= STALL / SECOND
        return self.cursor is not None and is_recent and now() >= self._trusted_from

    def seek(self) -> None:
        self._applied = max(self._applied, self.position)
        self.cursor, self.silence, self._caught_up_at = Cursor(self.position), 0.0, 0.0

    def observe(self, end: int) -> None:
        self._end = max(self._end, end)

    def advance(self, fetched: Fetch) -> None:
        """Move past a fetch that has been applied, and whose outputs have been sent."""
        self.position, self._applied = fetched.end, max(self._applied, fetched.end)
        self.silence = fetched.silence
        if fetched.silence > STALL / SECOND:  # Producers need a while to find the next leader too.
            self._trusted_from = now() + SETTLE
        if fetched.answer is None:
            return
        if self._end_at_recovery is None:
            self._end_at_recovery = fetched.answer.stable
        self.recovered = self.recovered or fetched.end >= self._end_at_recovery
        if fetched.end >= fetched.answer.stable:
            self._caught_up_at = fetched.answer.time
