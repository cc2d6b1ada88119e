"""Resolve the hour that repeats when daylight saving ends, from the order of the rows."""

import numpy as np

from forecasters.protocol import Ints
from streams.core.times import HOUR, MINUTE

_DISORDER = 5 * MINUTE
"""A step back that is shorter than this is an out-of-order tick, not a clock change."""


class RepeatedHour:
    """Resolves one symbol's ambiguous local times, a block at a time and in file order."""

    def __init__(self, *, newest_first: bool) -> None:
        self._sign = -1 if newest_first else 1
        self._last: int | None = None
        self._rows = 0
        self._is_second_pass = False

    def resolve(self, early: Ints, late: Ints) -> Ints:
        times = early.copy()
        for row in np.flatnonzero(early != late).tolist():
            time = int(early[row])
            if self._last is None or abs(time - self._last) > 2 * HOUR:
                self._rows, self._is_second_pass = 0, False
            else:
                back = self._sign * (self._last - time)
                # Hourly bars show the change as one time, twice.
                is_hourly = back == 0 and self._rows == 1 and time % HOUR == 0
                self._is_second_pass |= back >= _DISORDER or is_hourly
            self._last, self._rows = time, self._rows + 1
            if self._is_second_pass == (self._sign > 0):
                times[row] = late[row]
        return times
