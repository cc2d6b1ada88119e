"""The jumps of the same weekday some quarters ago, since companies report on a calendar.

Unlike a count of trading days, a count of calendar days is not put out by holidays.
"""

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import inlined_kernel, lean_kernel

_SHARES = {
    **{364: 0.11 / 2, 728: 0.11 / 3, 1092: 0.11 / 6},  # Whole years.
    **dict.fromkeys((91, 182, 273, 455), 0.23 / 4),  # Quarters.
    **dict.fromkeys((357, 371, 735, 1099), 0.04 / 4),  # A week off.
}
_LAGS = np.array(list(_SHARES))
_WEIGHTS = np.array(list(_SHARES.values())) / sum(_SHARES.values())

RING = 1104
"""Days. An entry is 0 for a day with no bar, and otherwise 1 plus the jump in `_STEPS`."""
_STEPS = 50.0
_LONGEST_WEEKEND = 2

Ring = NDArray[np.uint8]


@lean_kernel
def note_jump(ring: Ring, last_day: int, day: int, jump: float) -> None:
    """`last_day` is that of the bar before."""
    for skipped in range(max(last_day + 1, day - RING), day):
        ring[skipped % RING] = 0
    ring[day % RING] = 1 + round(jump * _STEPS)


@inlined_kernel
def due_after(ring: Ring, day: int, usual_jump: float) -> float:
    """How far jumps stood out at those lags before the next trading day.

    That is taken to be the next day of the week that had a bar in one of the last two weeks.
    """
    coming = day + 1
    while coming <= day + _LONGEST_WEEKEND and not (
        ring[(coming - 7) % RING] or ring[(coming - 14) % RING]
    ):
        coming += 1
    due = 0.0
    for k in range(len(_LAGS)):
        entry = ring[(coming - _LAGS[k]) % RING]
        if entry:
            due += _WEIGHTS[k] * ((entry - 1) / _STEPS - usual_jump)
    return due
