"""The positions whose risk a portfolio's figures do not fully show, and the alarm about them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Flags, Floats, Ints
from streams.core.alarms.alarm import Alarm
from streams.core.bars.timetable import Timetable
from streams.core.messages import Alert
from streams.core.portfolio.legs import Aligned

STALE_BARS = 5
MOST_NAMED = 5


class Staleness(NamedTuple):
    """By bar and position."""

    missing: Flags
    """It has no close for a bar in which its market was open."""
    quiet: Flags
    """It has had none for several bars."""
    unpriced: Flags
    history: Floats
    """How many of the window's returns it has."""
    short: Flags

    @property
    def stale(self) -> Flags:
        return self.missing | self.unpriced


def staleness(
    aligned: Aligned, bars: Ints, timetables: Sequence[Timetable], window: int, *, needs_price: bool
) -> Staleness:
    rows = np.arange(len(bars))
    missed = rows + 1 - bars.searchsorted(aligned.time, "right")
    missing, quiet = missed > 0, missed >= min(STALE_BARS, window)
    for i, timetable in enumerate(timetables):
        if timetable.has_calendar and missing[i].any():
            for last in np.unique(aligned.time[i, missing[i]]).tolist():
                since, due = aligned.time[i] == last, [last]
                for _ in range(STALE_BARS):
                    due.append(timetable.after(due[-1]))
                missing[i, since], quiet[i, since] = bars[since] >= due[1], bars[since] >= due[-1]
    history = ((~np.isnan(aligned.worth)).cumsum(axis=1) - 1.0).clip(0, window)
    unpriced = np.isnan(aligned.price if needs_price else aligned.worth)
    short = (history < window) & (rows >= window)
    return Staleness(missing.T, quiet.T, unpriced.T, history.T, short.T)


def stale_alerts(
    book: str,
    symbols: Sequence[str],
    bars: Ints,
    found: Staleness,
    named: set[str],
    window: int,
    occasion: str,
) -> Iterator[Alert]:
    """Keep in `named` the positions that the open alarm has named. A new one fires it again."""
    alarm, quiet = Alarm("stale_position", "warning", book), found.quiet
    amiss, names = quiet | found.unpriced | found.short, np.array(symbols, dtype=object)
    changes = np.flatnonzero(np.diff(amiss, axis=0, prepend=~amiss[:1]).any(axis=1))
    for row in changes.tolist():
        now, bar = set(names[amiss[row]]), int(bars[row])
        if now - named:
            priced = ~found.unpriced[row]
            faults = {
                "no price at all, so left out": ~priced,
                f"no price for {STALE_BARS} bars or more, so taken as unchanged": quiet[row]
                & priced,
                f"fewer than {window:,} returns, and the rest taken as zero": found.short[row]
                & priced,
            }
            parts = (f"{_named(names[has])}: {why}." for why, has in faults.items() if has.any())
            message = f"{book}: its VaR and ES may be too low. {' '.join(parts)}"
            yield alarm.alert("firing", bar, message, len(now), occasion=occasion)
            named |= now
        elif named and not now:
            message = f"{book}: every position has a recent price and a whole history again."
            yield alarm.alert("resolved", bar, message, 0, occasion=occasion)
            named.clear()


def _named(symbols: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(symbols) - MOST_NAMED:,} more" if len(symbols) > MOST_NAMED else ""
    return ", ".join(symbols[:MOST_NAMED]) + more
