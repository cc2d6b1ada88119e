"""How far a worker is behind the tick topic, and what it may claim while it is."""

import time

DRAINED_SECONDS = 5.0
"""A transaction's marker counts towards the end offset but is never delivered. So a partition that
has delivered nothing for this long, and is one short, is at its end."""


class Progress:
    """Of one partition. Offsets here are the next to be applied."""

    def __init__(self, start: int, applied: int, end: int) -> None:
        self.start, self.applied, self.end = start, max(applied, start), end
        self._end_at_recovery = self._end_before = end
        self._moved = time.monotonic()
        self._recovered = False

    def advance(self, applied: int) -> None:
        self.applied, self._moved = max(self.applied, applied), time.monotonic()

    def observe(self, end: int | None) -> None:
        self._end_before, self.end = self.end, self.end if end is None else end

    @property
    def lag(self) -> int:
        return max(self.end - self.applied, 0)

    @property
    def recovered(self) -> bool:
        """Whether it is back where its last owner may have been, so no figure goes backwards."""
        self._recovered = self._recovered or self._has_reached(self._end_at_recovery)
        return self._recovered

    @property
    def current(self) -> bool:
        """Whether a symbol's silence is the market's, and not a backlog's.

        It is judged against the end as seen one look earlier, which a busy feed can reach.
        """
        return self._has_reached(self._end_before)

    def _has_reached(self, end: int) -> bool:
        drained = time.monotonic() - self._moved >= DRAINED_SECONDS
        return end - self.applied <= (1 if drained else 0)
