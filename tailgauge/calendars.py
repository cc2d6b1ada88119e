"""Loads the trading hours of the exchange calendars that the settings name."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from forecasters.registry import suggest
from streams.core.bars.timetable import Calendar, Hours
from streams.core.times import DAY, format_duration
from streams.errors import TailgaugeError

FIRST, LAST = "1970-01-01", "2060-12-31"
"""The range is fixed, so that no result depends on the day of a run."""


def read_calendars(texts: Sequence[str], bar: int) -> tuple[Calendar, ...]:
    """Parse texts like NAME or PATTERN=NAME. One with no pattern is the default, and goes last."""
    if texts and bar > DAY:
        raise TailgaugeError(
            f"A bar of {format_duration(bar)} is longer than a session. Drop --calendar, or pass "
            "--bar 1d."
        )
    parts = [[part.strip() for part in text.rpartition("=")[::2]] for text in texts]
    if len({pattern for pattern, _ in parts}) < len(parts):
        raise TailgaugeError(
            "Two calendars are for the same symbols. Give each a pattern, as in --calendar "
            "'*.L=XLON' --calendar XNYS."
        )
    calendars = []
    for pattern, given in sorted(parts, key=lambda part: not part[0]):
        name = _resolve(given)
        calendars.append(Calendar(name, (pattern or "*",), *_hours(name)))
    return tuple(calendars)


def _resolve(given: str) -> str:
    import exchange_calendars

    names = {name.lower(): name for name in exchange_calendars.get_calendar_names()}
    if given.lower() not in names:
        raise TailgaugeError(f"There is no calendar {given!r}. {suggest(given, names.values())}")
    return str(exchange_calendars.resolve_alias(names[given.lower()]))


@cache
def _hours(name: str) -> tuple[Hours, int]:
    """Return the trading hours, and the time until which the holidays are known."""
    import exchange_calendars
    import pandas as pd

    factory = exchange_calendars.calendar_utils.global_calendar_dispatcher._calendar_factories[name]
    first = max(filter(None, (pd.Timestamp(FIRST), factory.bound_min())))
    last = min(filter(None, (pd.Timestamp(LAST), factory.bound_max())))
    calendar = exchange_calendars.get_calendar(name, start=first, end=last)
    schedule = calendar.schedule[["open", "break_start", "break_end", "close"]]
    if last < pd.Timestamp(LAST):
        schedule = pd.concat([schedule, _extend_schedule(calendar, schedule, last)])
    moments = np.array([times.dt.tz_localize(None) for _, times in schedule.items()], "M8[us]").T
    dates = np.repeat(schedule.index.to_numpy("M8[us]"), (~np.isnat(moments)).sum(axis=1) // 2)
    opens, closes = moments[~np.isnat(moments)].reshape(-1, 2).T
    hours = Hours(*(np.ascontiguousarray(part).view(np.int64) for part in (opens, closes, dates)))
    return hours, last.value // 1000 + DAY


def _extend_schedule(calendar: Any, schedule: Any, last: Any) -> Any:
    """Extend a schedule with its usual hours. Some exchanges list holidays only a year ahead."""
    import pandas as pd

    recent = schedule[-20:]
    usual = recent.loc[(recent["close"] - recent["open"]).idxmax()]
    days = pd.bdate_range(last + pd.Timedelta(days=1), LAST, freq="C", weekmask=calendar.weekmask)

    def on_each_day(moment: Any) -> Any:
        local = days + (moment.tz_convert(calendar.tz).tz_localize(None) - usual.name)
        return local.tz_localize(calendar.tz).tz_convert("UTC")

    columns = {name: on_each_day(moment) for name, moment in usual.dropna().items()}
    return pd.DataFrame(columns, index=days)
