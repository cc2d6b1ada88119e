"""Parses the first and last dates of a run."""

from streams.core.times import DAY, parse_time
from streams.errors import TailgaugeError
from streams.files.period import Period


def parse_period(first: str | None, last: str | None, flag: str = "--from") -> Period:
    """If `last` is a date with no time, the period includes that whole day."""
    period = Period()
    try:
        if first is not None:
            period = period._replace(first=parse_time(first))
        if last is not None:
            time = parse_time(last)
            is_date = len(last) <= len("2024-06-10") and time % DAY == 0
            period = period._replace(last=time + (DAY - 1 if is_date else 0))
    except ValueError as error:
        raise TailgaugeError(f"{error}. Write {flag} and --to as 2024-06-10.") from None
    if period.first > period.last:
        raise TailgaugeError(f"{flag} {first} is after --to {last}. Swap them.")
    return period
