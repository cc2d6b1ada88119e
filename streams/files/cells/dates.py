"""Parse written dates and time zones. Plain Python will do, as a column has few distinct ones."""

import re
import statistics
import unicodedata
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache
from itertools import pairwise
from typing import Literal

from streams.core.times import MINUTE
from streams.files.hints import is_zone

DateOrder = Literal["dmy", "mdy", "ymd", "ym"]
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd", "ym")

# CLOCK and PLAINER must work as regular expressions of both Python and polars.
CLOCK = (
    r"^(?P<before>.*?)(?:(?:^|[T\s,_@-])(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d*))?)?\s*(?P<half>[AaPp]\.?[Mm]\b\.?)?"
    r"(?P<after>.*))?$"
)
PLAINER = (
    (r"^(\d{8} \d{6}) (\d{3,9})$", "${1}.${2}"),
    (r"^(\d{4}[-.]\d\d[-.]\d\d)D(\d)", "${1} ${2}"),
    (r"^([\d/.-]{8,10}) (\d\d?)[- ]?([AaPp][Mm])$", "${1} ${2}:00 ${3}"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[ T_-](\d\d)(\d\d)(\d\d)[.,]?(\d*)", "${1} ${2}:${3}:${4}.${5}"),
    (r"^(\d{8}|\d{4}-\d\d-\d\d)[ T_](\d\d)(\d\d)$", "${1} ${2}:${3}"),
    (r"^(\S+\d) (\d\d?)\.(\d\d)\.(\d\d)$", "${1} ${2}:${3}:${4}"),
    (r"^(\d+[-/.]\d+[-/.]\d+) (\d\d?)[.h](\d\d)$", "${1} ${2}:${3}"),
)
"""Each pattern and replacement rewrites an unusual time format into one that CLOCK matches."""

_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari styczeń stycznia января",
    "february februar février febrero febbraio fevereiro februari luty lutego февраля",
    "march märz maerz mrz mars marzo março maart mrt marts marzec marca марта",
    "april avril abril aprile kwiecień kwietnia апреля",
    "may mai mayo maggio maio mei maj maja мая май",
    "june juni juin junio giugno junho czerwiec czerwca июня",
    "july juli juillet julio luglio julho lipiec lipca июля",
    "august août agosto augustus augusti sierpień sierpnia августа",
    "september septembre septiembre settembre setembro wrzesień września сентября",
    "october oktober octobre octubre ottobre outubro październik października октября",
    "november novembre noviembre novembro listopad listopada ноября",
    "december dezember décembre diciembre dicembre dezembro desember grudzień grudnia декабря",
)
_WEEKDAYS = """
    monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag
    freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes
    miércoles jueves viernes sábado domingo lunedì martedì mercoledì giovedì venerdì sabato domenica
    maandag dinsdag woensdag donderdag vrijdag zaterdag zondag"""
_FILLERS = {"de", "of", "st", "nd", "rd", "th", "er", "at", "um", "uhr", "m", "г", "年", "月", "日"}

_EARLIEST_MONTH = (date(1850, 1, 1) - date(1970, 1, 1)).days
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*([-+])(\d\d?):?(\d\d)?(?!\d)")
_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "UT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1},
    **{"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    "PDT": -7,
}
_PLACES = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}
UNCLEAR_ZONES = ("CST", "IST")
"""These are ambiguous: CST is Chicago or China, and IST is India, Ireland or Israel."""


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(c for c in letters if not unicodedata.combining(c))


def _starts(names: str, shortest: int) -> set[str]:
    return {name[:n] for name in _plain(names).split() for n in range(shortest, len(name) + 1)}


_MONTH_OF = {
    start: month
    for month, names in enumerate(_MONTHS, start=1)
    for start in _starts(names, 3) - {"jui"}
}
_IGNORED = _starts(_WEEKDAYS, 2) | _FILLERS


def split_zone(text: str) -> tuple[str, int | str | None]:
    """Split the text after a time of day into the rest and its zone: an offset or a name."""
    text = re.sub(r"\((?:[A-Z][a-z]+ )+Time\)", "", text)
    if offset := _OFFSET.search(text):
        minutes = int(offset[2]) * 60 + int(offset[3] or 0)
        if minutes <= 14 * 60 and int(offset[3] or 0) < 60:
            rest = re.sub(r"\b[A-Z]{3,4}\b|\[.*\]", "", _OFFSET.sub("", text))
            return rest, (-minutes if offset[1] == "-" else minutes) * MINUTE
    for word in re.findall(r"[A-Za-z_]+(?:/[A-Za-z_-]+)*", text):
        rest = text.replace(word, "")
        if word.upper() in _HOURS:
            return rest, _HOURS[word.upper()] * 60 * MINUTE
        if word in _PLACES or word in UNCLEAR_ZONES or ("/" in word and is_zone(word)):
            return rest, _PLACES.get(word, word)
    return text, None


def is_day(text: str, *, has_clock: bool) -> bool:
    """Return whether the text is shaped like a date, even an invalid one such as 30 February."""
    shapes = _shapes(text)
    is_bare = not has_clock and not re.search(
        r"\d[-/]\d|\d- \d+- \d|\d\.\s?\d+\.\s?\d|[^\W\d]", text
    )
    return bool(shapes) and not is_bare


@lru_cache(maxsize=65_536)
def days_of(text: str) -> dict[DateOrder, int]:
    """Return the days since 1970 for each order of day, month and year that gives a date."""
    days = {}
    for order, (year, month, day) in _shapes(text).items():
        try:
            days[order] = (date(_year(year), int(month), int(day)) - date(1970, 1, 1)).days
        except ValueError:
            continue
    return days


def likeliest(texts: Sequence[str], orders: Sequence[DateOrder]) -> DateOrder | None:
    """Choose the order that best fits the sequence of dates. All must be valid in each order."""
    readings = {order: [days_of(text)[order] for text in texts] for order in orders}
    if all(days == readings[orders[0]] for days in readings.values()):
        return orders[0]
    if set(readings) == {"ymd", "ym"}:
        return _days_or_months(readings["ymd"], readings["ym"])
    if in_order := [o for o, d in readings.items() if d in (sorted(d), sorted(d, reverse=True))]:
        readings = {order: readings[order] for order in in_order}
    # A two-digit year is taken to come first only if that puts the dates closest together.
    spans = {order: max(days) - min(days) for order, days in readings.items()}
    if "ymd" in spans and len(spans) > 1:
        if all(spans["ymd"] < span for order, span in spans.items() if order != "ymd"):
            return "ymd"
        del readings["ymd"]
    if len({tuple(days) for days in readings.values()}) == 1:
        return next(iter(readings))
    if "dmy" in readings and all(re.match(r"\s*\d\d?\.\s?\d\d?\.", text) for text in texts):
        return "dmy"  # No locale puts the month first in a date with dots.
    # The first of each month, read the other way, is twelve days in a row and then a year's gap.
    leaps = {order: _leap(days) for order, days in readings.items()}
    steady = [order for order, leap in leaps.items() if leap <= 5]
    return steady[0] if len(steady) == 1 and max(leaps.values()) > 50 else None


def _days_or_months(days: list[int], months: list[int]) -> DateOrder | None:
    """Decide whether 200112 is a day of 2020 or a month of 2001. The wrong choice leaves gaps."""
    next_year = (date(datetime.now(UTC).year + 2, 1, 1) - date(1970, 1, 1)).days
    if min(months) < _EARLIEST_MONTH or max(months) >= next_year:
        return "ymd"
    # Days that never pass the twelfth of the month would be a strange tape.
    if len(months) > 12 and _leap(months) < _leap(days) / 2:
        return "ym"
    return "ymd" if len(months) <= 12 and _leap(months) > 1.5 and _leap(days) <= 5 else None


def _leap(days: list[int]) -> float:
    """Return the longest step between dates, divided by the median step."""
    steps = [later - earlier for earlier, later in pairwise(sorted(set(days)))] or [1]
    return max(steps) / statistics.median(steps)


def _year(digits: str) -> int:
    """Parse a year. Two digits mean the latest such year that is not past next year."""
    if len(digits) == 2:
        latest = datetime.now(UTC).year + 1
        return latest - (latest - int(digits)) % 100
    if len(digits) != 4 or not 1600 <= int(digits) <= 2400:
        raise ValueError(digits)
    return int(digits)


def _shapes(text: str) -> dict[DateOrder, tuple[str, str, str]]:
    """Return the year, month and day under each order that the text's shape allows."""
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", _plain(text))
    numbers = [token for token in tokens if token.isdigit()]
    if any(not (t.isdigit() or t in _MONTH_OF or t in _IGNORED) for t in tokens):
        return {}
    # In `mar. 2 janv.`, the first is a Tuesday.
    month = next((str(_MONTH_OF[t]) for t in reversed(tokens) if t in _MONTH_OF), None)
    match month, [len(number) for number in numbers]:
        case None, [8]:
            (n,) = numbers
            if re.fullmatch(r"(1[6-9]|20)\d\d(0\d|1[0-2])[0-3]\d", n):
                return dict.fromkeys(ORDERS, (n[:4], n[4:6], n[6:]))
            return {"dmy": (n[4:], n[2:4], n[:2]), "mdy": (n[4:], n[:2], n[2:4])}
        case None, [6]:
            (n,) = numbers
            return {"ymd": (n[:2], n[2:4], n[4:]), "ym": (n[:4], n[4:], "1")}
        case None, [4, 1 | 2, 1 | 2]:
            return dict.fromkeys(ORDERS, (numbers[0], numbers[1], numbers[2]))
        case None, [1 | 2, 1 | 2, 2 | 4 as size]:
            a, b, c = numbers
            either: dict[DateOrder, tuple[str, str, str]] = {"dmy": (c, b, a), "mdy": (c, a, b)}
            return either | {"ymd": (a, b, c)} if size == 2 else either
        case None, [4, 1 | 2] | [1 | 2, 4]:
            return dict.fromkeys(ORDERS, (max(numbers, key=len), min(numbers, key=len), "1"))
        case str(), [4, 1 | 2] | [1 | 2, 4]:
            return dict.fromkeys(ORDERS, (max(numbers, key=len), month, min(numbers, key=len)))
        case str(), [4]:
            return dict.fromkeys(ORDERS, (numbers[0], month, "1"))
        case str(), [1 | 2, 2]:
            a, b = numbers
            return {"dmy": (b, month, a), "mdy": (b, month, a), "ymd": (a, month, b)}
    return {}
