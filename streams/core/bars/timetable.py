"""Which bar a time belongs to, with or without an exchange's calendar."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.seasonal import NO_SESSIONS, Sessions
from streams.core.times import DAY


class Hours(NamedTuple):
    """The stretches in which a market is open, in order. A lunch break parts a session in two."""

    open: Ints
    close: Ints
    date: Ints
    """Of the session, as midnight UTC."""


ALWAYS = Hours(*np.empty((3, 0), np.int64))


@dataclass(frozen=True)
class Calendar:
    name: str
    symbols: tuple[str, ...]
    """Patterns."""
    hours: Hours = field(compare=False)
    known_until: int
    """After it, every working day is taken for a session."""


class Timetable(NamedTuple):
    """With no hours, bars are aligned to the epoch, so a daily bar is a UTC day.

    With them, a daily bar is named by its session's date, and shorter ones start at the open. The
    moment of a close belongs to the bar that it ends, and what follows it to the next that opens.
    """

    bar: int
    hours: Hours = ALWAYS

    @property
    def has_calendar(self) -> bool:
        return len(self.hours.open) > 0

    @property
    def is_on_the_clock(self) -> bool:
        """Whether its bars start when those with no calendar do, odd days aside."""
        opens = self.hours.open[-5000:]
        return self.bar >= DAY or int(np.count_nonzero(opens % self.bar)) <= 0.05 * len(opens)

    def bar_of(self, time: int) -> int:
        return int(self.bars_of(np.array([time]))[0])

    def bars_of(self, times: Ints) -> Ints:
        return _bars_of(times, self) if self.has_calendar else times // self.bar * self.bar

    def end_of(self, bar: int) -> int:
        """The first moment that belongs to a later bar."""
        opens, closes, dates = self.hours
        if len(opens) == 0:
            return bar + self.bar
        i = int(np.searchsorted(dates if self.bar == DAY else opens, bar, "right")) - 1
        if not 0 <= i < len(opens) - 1:
            return bar + self.bar
        if self.bar < DAY and bar + self.bar < closes[i]:
            return bar + self.bar
        return int(closes[i]) + int(opens[i + 1] > closes[i])

    def after(self, bar: int) -> int:
        return self.bar_of(self.end_of(bar))

    def is_shut(self, times: Ints) -> Flags:
        """With daily bars, a session's date alone counts as within it."""
        opens, closes, dates = self.hours
        i = np.searchsorted(opens, times, "right") - 1
        shut = (i >= 0) & (times > closes[i]) & (times < closes[-1])
        return np.asarray(shut & ~np.isin(times, dates) if self.bar == DAY else shut)

    def sessions(self, bars: Ints) -> Sessions:
        if not self.has_calendar:
            return NO_SESSIONS
        opens, closes, dates = self.hours
        i = (np.searchsorted(opens, bars, "right") - 1).clip(0, len(opens) - 2)
        shuts = (bars + self.bar >= closes[i]) & (opens[i + 1] > closes[i])
        first = np.searchsorted(dates, dates[i])
        is_last = shuts & (dates[i + 1] > dates[i])
        return Sessions(np.ones_like(is_last), bars - opens[first], is_last)

    def time_open(self, since: int, until: int, *, in_sessions: bool) -> float:
        """How long the market was open. `in_sessions` counts a whole session as a day."""
        if not self.has_calendar:
            return until - since
        opens, closes, dates = self.hours
        during = slice(np.searchsorted(closes, since), np.searchsorted(opens, until))
        spans: Floats = 1.0 * (np.minimum(closes[during], until) - np.maximum(opens[during], since))
        if in_sessions:
            first, end = (np.searchsorted(dates, dates[during], side) for side in ("left", "right"))
            spans *= DAY / np.array([(closes[a:b] - opens[a:b]).sum() for a, b in zip(first, end)])  # noqa: B905
        return float(spans.sum())


@lean_kernel
def bar_of(time: int, timetable: Timetable) -> int:
    bar, (opens, closes, dates) = timetable
    if len(opens) == 0 or not opens[0] <= time <= closes[-1]:
        return time // bar * bar
    i = np.searchsorted(opens, time, "right") - 1
    # A date alone is in its own session, though one far to the east may have shut by then.
    if time > closes[i] and not (bar == DAY and time == dates[i]):
        return int(dates[i + 1] if bar == DAY else opens[i + 1])
    if bar == DAY:
        return int(dates[i])
    return int(opens[i] + (min(time, closes[i] - 1) - opens[i]) // bar * bar)


@kernel
def _bars_of(times: Ints, timetable: Timetable) -> Ints:
    bars = np.empty_like(times)
    for i, time in enumerate(times):
        bars[i] = bar_of(time, timetable)
    return bars
