"""How large the next return is for its time of day, learned from past days alone.

A model is given each return over its scale, and its forecast is multiplied by the next scale. That
is chosen from the time of the bar that has just closed, so it is known when the forecast is made.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.compiled import inlined_kernel, kernel
from forecasters.protocol import Flags, Floats, Ints, State
from forecasters.rows import Rows

_MINUTE = 60_000_000
_HOUR, _DAY = 60 * _MINUTE, 1440 * _MINUTE

MEMORY_DAYS = 60
LEVEL_SPAN = 2 * _DAY
"""Of trading time. A return counts as a multiple of the mean size over this long."""
NEIGHBOURHOOD = 10 * _MINUTE
TRUST = 10.0
"""How many returns a slot's neighbourhood counts as, and the whole day for that neighbourhood."""
LARGEST_SURPRISE = 6.0
SMALLEST_SCALE = 0.2
PAUSE = 4 * _HOUR
"""This long without a bar is a closed market."""
NIGHT_SHARE, NIGHT_TRUST = 0.25, 2.0
"""Until nights have been seen, one is taken to have this share of a session's variance."""

OWN, NEXT, IS_NIGHT, OUTLOOK = range(4)
"""The rows that `Seasonal.update` gives. From OUTLOOK on, there is one for each horizon."""
_BEGAN, _LAST, _SLOT, _PAUSING, _OPENED, _SHIFT, _BARS, _PAUSES = range(8)
_LEVEL, _COUNT, _SCALE, _NIGHT_SUM, _NIGHTS, _NIGHT_GUESS = range(6)


class Sessions(NamedTuple):
    """What a calendar knows of each bar. All are empty if no bar has one."""

    has_calendar: Flags
    since_open: Ints
    is_last: Flags
    """Whether the market shuts for the night after it."""


NO_SESSIONS = Sessions(np.empty(0, np.bool_), np.empty(0, np.int64), np.empty(0, np.bool_))


class _Memory(NamedTuple):
    marks: Ints
    sizes: Floats
    slots: NDArray[np.float32]
    """For each time of day, the sum of the sizes seen after it, and how many."""
    closes: Ints
    """Of each of the last three sessions, the time of day of its last bar, and its length."""


class Seasonal:
    """Slots are a bar wide, and at least a minute. The return over a night has its own."""

    def __init__(self, bar: int, horizons: tuple[int, ...] = ()) -> None:
        self._bar, self._horizons = bar, np.array(horizons, np.int64)
        slots = np.zeros((2, -(-_DAY // max(bar, _MINUTE))), np.float32)
        sizes = np.zeros(_NIGHT_GUESS + 1)
        sizes[_SCALE] = 1.0
        marks, closes = np.zeros(_PAUSES + 1, np.int64), np.full((3, 2), -1, np.int64)
        self.state = Rows(marks=marks, sizes=sizes, slots=slots, closes=closes)

    def scale(self, row: int = 0) -> float:
        """The scale of the row's next return."""
        return float(self.state["sizes"][row, _SCALE])

    def outlook(self, row: int = 0) -> Floats:
        """For each horizon, the root mean square of its bars' scales over the first of them."""
        memory = _Memory._make(self.state[name][row] for name in _Memory._fields)
        return np.array([_outlook(memory, self._bar, h) for h in self._horizons.tolist()])

    def update(self, rows: Ints, time: Ints, returns: Floats, sessions: Sessions) -> Floats:
        """Give a column for each bar.

        It has the scale of the bar's return, as that was forecast, the scale of the next, 1 if the
        next is over a night, and then the `outlook` after the bar.
        """
        state = _Memory(**self.state)
        return _follow(rows, time, returns, sessions, self._bar, self._horizons, state)

    def scales(self, time: Ints, returns: Floats, sessions: Sessions = NO_SESSIONS) -> Floats:
        """For a single series: the scale of each return, and then of the next."""
        first = self.scale()
        return np.append(first, self.update(np.zeros_like(time), time, returns, sessions)[NEXT])


def ends_session(saved: State) -> bool:
    """Whether the next return is over a night, by one row of a `Seasonal`'s state."""
    return bool(saved["marks"][_PAUSING])


@kernel
def _follow(
    rows: Ints,
    time: Ints,
    returns: Floats,
    sessions: Sessions,
    bar: int,
    horizons: Ints,
    state: _Memory,
) -> Floats:
    width, scales = max(bar, _MINUTE), np.empty((OUTLOOK + len(horizons), len(time)))
    for t, row in enumerate(rows):
        now, marks, sizes = time[t], state.marks[row], state.sizes[row]
        memory = _Memory(marks, sizes, state.slots[row], state.closes[row])
        has_calendar = len(sessions.has_calendar) > 0 and sessions.has_calendar[t]
        scales[OWN, t] = sizes[_SCALE]
        if marks[_BARS] == 0:
            marks[_BEGAN] = marks[_OPENED] = now
        else:
            paused = now - marks[_LAST] - bar >= PAUSE or (has_calendar and marks[_PAUSING] > 0)
            _learn(memory, abs(returns[t]), paused, bar, width)
            if paused:
                _reopen(memory, now)
        marks[_LAST] = now
        marks[_BARS] += 1
        phase = sessions.since_open[t] if has_calendar else now + marks[_SHIFT]
        marks[_SLOT] = phase % _DAY // width
        marks[_PAUSING] = sessions.is_last[t] if has_calendar else _closes_now(memory, now)
        sizes[_NIGHT_GUESS] = math.sqrt(1.0 + NIGHT_SHARE * min(marks[_BARS], _DAY // bar))
        if marks[_PAUSING]:
            sizes[_SCALE] = _night(sizes)
        elif marks[_PAUSES] or now - marks[_BEGAN] >= _DAY:
            sizes[_SCALE] = _usual(memory.slots, marks[_SLOT], width)
        scales[NEXT, t], scales[IS_NIGHT, t] = sizes[_SCALE], marks[_PAUSING]
        for k, horizon in enumerate(horizons):
            scales[OUTLOOK + k, t] = _outlook(memory, bar, horizon)
    return scales


@kernel
def _outlook(memory: _Memory, bar: int, horizon: int) -> float:
    """Walk on through the usual session, over its night, and into the next."""
    marks, sizes, width = memory.marks, memory.sizes, max(bar, _MINUTE)
    if not (marks[_PAUSES] or marks[_PAUSING] or marks[_LAST] - marks[_BEGAN] >= _DAY):
        return 1.0
    since_open, is_last = marks[_LAST] - marks[_OPENED], marks[_PAUSING] > 0
    first_slot, variance = marks[_SLOT] - since_open // width, sizes[_SCALE] ** 2
    for _ in range(1, horizon):
        since_open = 0 if is_last else since_open + bar
        is_last = _closes_now(memory, marks[_OPENED] + since_open)
        usual = _usual(
            memory.slots, (first_slot + since_open // width) % memory.slots.shape[1], width
        )
        variance += (_night(sizes) if is_last else usual) ** 2
    return float(math.sqrt(variance / horizon) / sizes[_SCALE])


@inlined_kernel
def _learn(memory: _Memory, size: float, paused: bool, bar: int, width: int) -> None:
    sizes, slots, slot = memory.sizes, memory.slots, memory.marks[_SLOT]
    if paused:
        if sizes[_LEVEL] > 0.0:
            seen = min(size / sizes[_LEVEL], LARGEST_SURPRISE * _night(sizes))
            sizes[_NIGHT_SUM] += seen - sizes[_NIGHT_SUM] / MEMORY_DAYS
            sizes[_NIGHTS] += 1.0 - sizes[_NIGHTS] / MEMORY_DAYS
        return
    sizes[_COUNT] += 1.0
    sizes[_LEVEL] += (size - sizes[_LEVEL]) / min(sizes[_COUNT], LEVEL_SPAN / bar)
    if sizes[_LEVEL] > 0.0:
        span = MEMORY_DAYS * width / bar
        seen = min(size / sizes[_LEVEL], LARGEST_SURPRISE * max(sizes[_SCALE], 1.0))
        slots[0, slot] += seen - slots[0, slot] / span
        slots[1, slot] += 1.0 - slots[1, slot] / span


@inlined_kernel
def _night(sizes: Floats) -> float:
    mean = (sizes[_NIGHT_SUM] + NIGHT_TRUST * sizes[_NIGHT_GUESS]) / (sizes[_NIGHTS] + NIGHT_TRUST)
    return float(max(mean, SMALLEST_SCALE))


@inlined_kernel
def _usual(slots: NDArray[np.float32], slot: int, width: int) -> float:
    reach, total, count = max(NEIGHBOURHOOD // width, 1), TRUST, TRUST
    for near in range(slot - reach, slot + reach + 1):
        total += slots[0, near % slots.shape[1]]
        count += slots[1, near % slots.shape[1]]
    mean = (slots[0, slot] + TRUST * total / count) / (slots[1, slot] + TRUST)
    return float(max(mean, SMALLEST_SCALE))


@inlined_kernel
def _reopen(memory: _Memory, now: int) -> None:
    """A session that opens an hour off the last has changed its clocks, and the slots follow."""
    marks, closes = memory.marks, memory.closes
    for k in (2, 1):
        closes[k, 0], closes[k, 1] = closes[k - 1, 0], closes[k - 1, 1]
    closes[0, 0] = (marks[_LAST] + marks[_SHIFT]) % _DAY
    closes[0, 1] = marks[_LAST] - marks[_OPENED]
    moved = (now - marks[_OPENED] + _DAY // 2) % _DAY - _DAY // 2
    if marks[_PAUSES] and abs(abs(moved) - _HOUR) <= NEIGHBOURHOOD:
        marks[_SHIFT] -= _HOUR if moved > 0 else -_HOUR
    marks[_OPENED], marks[_BARS] = now, 0
    marks[_PAUSES] += 1


@inlined_kernel
def _closes_now(memory: _Memory, now: int) -> bool:
    """Whether the usual session ends with this bar, or just has. One cut short is outvoted."""
    marks, closes = memory.marks, memory.closes
    usual = 1 if closes[1, 0] == closes[2, 0] != closes[0, 0] and closes[2, 0] >= 0 else 0
    # The length tells a market that shuts at weekends from one that shuts each night.
    is_long_enough = abs(now - marks[_OPENED] - closes[usual, 1]) < _DAY // 2
    past = (now + marks[_SHIFT] - closes[usual, 0]) % _DAY
    return bool(closes[usual, 0] >= 0 and past <= NEIGHBOURHOOD and is_long_enough)
