"""The [[limits]] and [[subscribers]] tables of the settings, and what they are made into."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from streams.core.config import Config, Limit
from streams.core.levels import parse_level
from streams.core.messages import Measure
from streams.core.times import SECOND, parse_duration
from streams.delivery.selection import Selection, parse_selection
from streams.errors import TailgaugeError
from tailgauge.settings_schema import LimitTable, SubscriberTable

if TYPE_CHECKING:
    from streams.delivery.subscriber import Channel, Subscriber

# The wait, the longest pause, and the alerts in a message.
_FOR_PROGRAMS = ("1s", "10s", 5000)
_FOR_PEOPLE = ("10s", "1h", 100_000)


def make_limits(tables: Sequence[LimitTable], config: Config) -> Iterator[Limit]:
    for number, table in enumerate(tables, start=1):
        try:
            yield from _limits(table, config)
        except TailgaugeError as error:
            raise TailgaugeError(f"Limit {number}: {error}") from None


def make_subscribers(tables: Sequence[SubscriberTable], config: Config) -> Iterator["Subscriber"]:
    names = [table.name for table in tables]
    for table in tables:
        if names.count(table.name) > 1:
            raise TailgaugeError(f"Two subscribers are named {table.name!r}. Rename one.")
        try:
            yield _subscriber(table, config)
        except (TailgaugeError, ValueError) as error:
            end = "" if str(error).endswith((".", "?")) else "."
            raise TailgaugeError(f"Subscriber {table.name}: {error}{end}") from None


def _limits(table: LimitTable, config: Config) -> Iterator[Limit]:
    level = parse_level(table.level)
    chosen = _checked({"symbol": table.symbols, "model": table.models, "level": level}, config)
    amounts: dict[Measure, str | float | None] = {"var": table.var, "es": table.es}
    if table.var is None and table.es is None:
        raise TailgaugeError("it limits nothing. Give var, es or both, such as var = 0.05.")
    for measure, amount in amounts.items():
        if amount is not None:
            most = _fraction(measure, amount)
            yield Limit(chosen.symbols, chosen.models, level, measure, most, table.severity)


def _fraction(measure: str, amount: str | float) -> float:
    """5 could mean 5% or 500%, and a limit of 500% would never fire."""
    text = str(amount).strip()
    try:
        most = float(f"{text[:-1].strip()}e-2" if text.endswith("%") else text)
    except ValueError:
        most = 0.0
    if not (0.0 < most < 1.0 or (most > 0.0 and text.endswith("%"))):
        raise TailgaugeError(
            f'{measure} cannot be {amount!r}. For a loss of 5%, write 0.05 or "5%".'
        )
    return most


def _subscriber(table: SubscriberTable, config: Config) -> "Subscriber":
    from streams.delivery.subscriber import Subscriber

    wait, longest, most = _FOR_PEOPLE if table.apprise else _FOR_PROGRAMS
    group_wait = parse_duration(table.group_wait or wait) / SECOND
    group_max = parse_duration(table.group_max or longest) / SECOND
    if table.group_max and group_max < group_wait:
        raise ValueError("group_max is shorter than group_wait. Lengthen it, or shorten that")
    filters = {
        "symbol": table.symbols,
        "model": table.models,
        "level": table.levels,
        "kind": table.kinds,
        # Whoever names kinds or levels wants them, though breaches below 99% are only `info`.
        "severity": table.severity
        or ("warning" if table.apprise and not (table.kinds or table.levels) else "info"),
    }
    pace = group_wait, max(group_max, group_wait), most
    return Subscriber(table.name, _channel(table), _checked(filters, config), table.resolved, *pace)


def _channel(table: SubscriberTable) -> "Channel":
    if table.apprise and not (table.webhook or table.secret):
        from streams.delivery.notifier import AppriseChannel

        return AppriseChannel(_expanded(table.apprise))
    if table.webhook and table.secret and not table.apprise:
        from streams.delivery.webhook import WebhookChannel

        return WebhookChannel(_expanded(table.webhook), _expanded(table.secret))
    raise ValueError("give it either apprise, or both webhook and secret")


def _expanded(text: str) -> str:
    """${NAME} is that variable, which keeps a secret out of the file."""

    def value(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise ValueError(f"the variable {match[1]} is not set. Export it")
        return os.environ[match[1]]

    return re.sub(r"\$\{([A-Za-z_]\w*)\}", value, text)


def _checked(filters: Mapping[str, object], config: Config) -> Selection:
    listed = {key: own if isinstance(own, list) else [own] for key, own in filters.items()}
    selection = parse_selection({key: list(map(str, own)) for key, own in listed.items()})
    if idle := selection.idle_part(config):
        raise TailgaugeError(idle)
    return selection
