"""Instants and durations. Both are whole microseconds; instants count from 1970 in UTC."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Commands that need no numpy import this module.
    from forecasters.protocol import Flags, Ints

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 365 * DAY + 6 * HOUR

BEFORE_ALL = -(2**62)
AFTER_ALL = 2**62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime(1600, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND
LATEST = (datetime(9000, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND

_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": SECOND // 1000}
_SPELLINGS = {**_UNITS, "min": MINUTE, "y": YEAR}
_LONGEST = 10_000 * YEAR


def is_weekend(times: "Ints") -> "Flags":
    """In UTC. The year 1970 began on a Thursday."""
    return (times // DAY + 3) % 7 >= 5


def nanoseconds_per_unit(epoch: float) -> int:
    """Whether an epoch counts s, ms, us or ns, by its size. Right for 1974 to the year 5138."""
    size = abs(epoch)
    return 10**9 if size < 1e11 else 10**6 if size < 1e14 else 10**3 if size < 1e17 else 1


def parse_time(value: str | float) -> int:
    """Read an epoch in any unit, or ISO 8601, which is UTC unless it names an offset."""
    if isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value) if not _is_epoch(value) else None
        except ValueError:
            raise ValueError(f"{value[:40]!r} is not an ISO 8601 time or an epoch") from None
        if moment is None:
            return parse_time(float(value) if "." in value else int(value))
        time = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND
    elif not abs(value) < 1e21:
        time = AFTER_ALL
    elif isinstance(value, int):
        if value < 10**8 and re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])", str(value)):
            raise ValueError(f"{value} could be a date or an epoch: put a date in quotes")
        time = value * nanoseconds_per_unit(value) // 1000
    else:
        time = round(value * (nanoseconds_per_unit(value) / 1000))
    if not EARLIEST <= time < LATEST:
        raise ValueError(f"{value!r} is not a time between the years 1600 and 9000")
    return time


@lru_cache(maxsize=1024)
def format_time(time: int) -> str:
    """ISO 8601 in UTC, such as 2024-06-10T14:30:00Z."""
    return (_EPOCH + time * _MICROSECOND).isoformat().replace("+00:00", "Z")


def show_time(time: int) -> str:
    """For people: midnight is shown as its date."""
    return format_time(time).removesuffix("T00:00:00Z")


def parse_duration(text: str) -> int:
    """Read a length such as 500ms, 30s, 5m, 1h or 1d."""
    if text.strip() == "0":
        return 0
    match = re.fullmatch(r"([0-9]{1,6}) ?([a-z]+)", text.strip())
    if not match or match[2] not in _SPELLINGS or int(match[1]) * _SPELLINGS[match[2]] > _LONGEST:
        raise ValueError(f"{text!r} is not a length of time: write it as 30s, 5m, 1h or 1d")
    return int(match[1]) * _SPELLINGS[match[2]]


def format_duration(length: int) -> str:
    for unit, size in _UNITS.items():
        if length and length % size == 0:
            return f"{length // size}{unit}"
    return f"{length / SECOND:g}s"


def show_length(length: int) -> str:
    """For people, in the largest unit of which there are two or more."""
    for unit, size in (("years", YEAR), ("days", DAY), ("hours", HOUR), ("minutes", MINUTE)):
        if length >= 2 * size:
            return f"{round(length / size, 1):,g} {unit}"
    return f"{length / SECOND:.3g} s"


def _is_epoch(text: str) -> bool:
    """Eight digits are an ISO date, such as 20240610."""
    return 8 < len(text) < 30 and text.replace(".", "", 1).isdecimal()
