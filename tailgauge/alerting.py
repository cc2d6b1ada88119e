"""Builds limits and subscribers from the [[limits]] and [[subscribers]] tables."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, get_args

from forecasters.portfolio import LABELS
from forecasters.registry import suggest
from streams.core.config import Config, Limit
from streams.core.levels import parse_level
from streams.core.messages import RANKS, Measure
from streams.core.patterns import matches
from streams.core.times import SECOND, parse_duration
from streams.delivery.selection import Selection, for_people, parse_selection
from streams.errors import TailgaugeError
from tailgauge.settings_schema import LimitTable, SubscriberTable

if TYPE_CHECKING:
    from streams.delivery.subscriber import Channel, Subscriber


class _Grouping(NamedTuple):
    """The defaults for grouping a subscriber's alerts into messages."""

    wait: str
    max_wait: str
    max_alerts: int


_OF_NO_MODEL = {"loss_money", "stress_money"}
_WEBHOOK_GROUPING = _Grouping(wait="1s", max_wait="10s", max_alerts=5000)
_APPRISE_GROUPING = _Grouping(wait="10s", max_wait="1h", max_alerts=100_000)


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
    given = {x: amount for x in get_args(Measure) if (amount := getattr(table, x)) is not None}
    if not given:
        raise TailgaugeError(
            f"it limits nothing. Give one of {', '.join(get_args(Measure))}, as in var = 0.05."
        )
    if table.level is None and given.keys() - _OF_NO_MODEL:
        raise TailgaugeError("it has no level. Give one, such as level = 0.99.")
    level = None if table.level is None else parse_level(table.level)
    filters = {"symbol": table.symbols, "model": table.models, "level": level or []}
    selection, scenarios = _selection(_as_texts(filters), config), _scenarios(table, config)
    for measure, amount in given.items():
        is_money, of_model = measure.endswith("_money"), measure not in _OF_NO_MODEL
        if is_money and not 0.0 < amount < math.inf:
            raise TailgaugeError(f"{measure} cannot be {amount:g}. Write a loss as a positive sum.")
        if is_money and of_model and not any(matches(selection.models, x) for x in LABELS):
            raise TailgaugeError(f"{measure} is for portfolios. Name one of {', '.join(LABELS)}.")
        most = amount if is_money else _fraction(measure, amount)
        whose = selection.symbols, selection.models, level if of_model else None
        yield Limit(*whose, measure, most, table.severity, scenarios)


def _scenarios(table: LimitTable, config: Config) -> tuple[str, ...]:
    patterns = (table.scenarios,) if isinstance(table.scenarios, str) else tuple(table.scenarios)
    if patterns and table.stress_money is None:
        raise TailgaugeError("only stress_money takes scenarios. Add that, or drop them.")
    names = [scenario.name for scenario in config.scenarios]
    for pattern in (x.removeprefix("!") for x in patterns):
        if not any(matches((pattern,), name) for name in names):
            raise TailgaugeError(f"there is no scenario {pattern!r}. {suggest(pattern, names)}")
    return patterns


def _fraction(measure: str, amount: str | float) -> float:
    """Parse 0.05 or "5%". Refuse 5, which could mean 5% or a limit of 500% that never fires."""
    text = str(amount).strip()
    try:
        threshold = float(f"{text[:-1].strip()}e-2" if text.endswith("%") else text)
    except ValueError:
        threshold = 0.0
    if not (0.0 < threshold < 1.0 or (threshold > 0.0 and text.endswith("%"))):
        raise TailgaugeError(
            f'{measure} cannot be {amount!r}. For a loss of 5%, write 0.05 or "5%".'
        )
    return threshold


def _subscriber(table: SubscriberTable, config: Config) -> "Subscriber":
    from streams.delivery.subscriber import Subscriber

    defaults = _APPRISE_GROUPING if table.apprise else _WEBHOOK_GROUPING
    group_wait = parse_duration(table.group_wait or defaults.wait) / SECOND
    group_max = parse_duration(table.group_max or defaults.max_wait) / SECOND
    if table.group_max and group_max < group_wait:
        raise ValueError("group_max is shorter than group_wait. Lengthen it, or shorten that")
    filters: Mapping[str, Sequence[str]] = _as_texts(
        {
            "symbol": table.symbols,
            "model": table.models,
            "level": table.levels,
            "kind": table.kinds,
            "severity": table.severity or [],
            "actionable": [] if table.actionable is None else table.actionable,
        }
    )
    selection = _selection(for_people(filters) if table.apprise else filters, config)
    # Breaches below 99% are `info`, and too many for a person who has not asked for them.
    is_chosen = table.severity or table.kinds or table.levels or selection.actionable
    if table.apprise and not is_chosen:
        selection = selection._replace(least_rank=RANKS["warning"])
    grouping = group_wait, max(group_max, group_wait), defaults.max_alerts
    return Subscriber(table.name, _channel(table), selection, table.resolved, *grouping)


def _channel(table: SubscriberTable) -> "Channel":
    if table.apprise and not (table.webhook or table.secret):
        from streams.delivery.notifier import AppriseChannel

        return AppriseChannel(_expand_variables(table.apprise))
    if table.webhook and table.secret and not table.apprise:
        from streams.delivery.webhook import WebhookChannel

        return WebhookChannel(_expand_variables(table.webhook), _expand_variables(table.secret))
    raise ValueError("give it either apprise, or both webhook and secret")


def _expand_variables(text: str) -> str:
    """Replace ${NAME} with that environment variable, so that secrets stay out of the file."""

    def value(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise ValueError(f"the variable {match[1]} is not set. Export it")
        return os.environ[match[1]]

    return re.sub(r"\$\{([A-Za-z_]\w*)\}", value, text)


def _as_texts(filters: Mapping[str, object]) -> dict[str, list[str]]:
    listed = {key: value if isinstance(value, list) else [value] for key, value in filters.items()}
    return {key: list(map(str, values)) for key, values in listed.items()}


def _selection(filters: Mapping[str, Sequence[str]], config: Config) -> Selection:
    selection = parse_selection(filters)
    if problem := selection.idle_part(config):
        raise TailgaugeError(problem)
    return selection
