"""Builds stress scenarios from the [[scenarios]] tables, and adds the built-in episodes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from streams.core.config import Limit
from streams.core.patterns import matches
from streams.core.stress.moves import last_bar_by
from streams.core.stress.scenarios import BUILT_IN, StressScenario
from streams.core.stress.worst import is_found_name
from streams.core.times import parse_time
from streams.errors import TailgaugeError
from tailgauge.settings_schema import ScenarioTable
from tailgauge.settings_sources import read_toml, validate

MOST_SCENARIOS = 200
LARGEST_SHOCK = 100.0


def read_scenarios(tables: Sequence[ScenarioTable], file: str | None) -> tuple[StressScenario, ...]:
    """One with the name or the dates of a built-in episode takes its place."""
    given = dict[str, StressScenario]()
    for table in [*tables, *(_read_file(file) if file else ())]:
        try:
            if (name := " ".join(table.name.split())) in given:
                raise ValueError("another has this name: rename one")
            given[name] = _scenario(msgspec.structs.replace(table, name=name))
        except ValueError as error:
            raise TailgaugeError(f"The scenario {table.name[:100]!r}: {error}.") from None
    if len(given) > MOST_SCENARIOS:
        raise TailgaugeError(f"There are {len(given):,} scenarios. Keep {MOST_SCENARIOS} at most.")
    spans = {scenario.span for scenario in given.values()}
    return (*given.values(), *(x for x in BUILT_IN if x.name not in given and x.span not in spans))


def asked_for(
    scenarios: Sequence[StressScenario], limits: Sequence[Limit]
) -> tuple[StressScenario, ...]:
    """A built-in episode that a limit names must not drop out of it in silence."""

    def is_named(name: str, patterns: tuple[str, ...]) -> bool:
        named = tuple(x for x in patterns if x != "*" and not x.startswith("!"))
        return bool(named) and matches(named, name) and matches(patterns, name)

    return tuple(
        replace(
            x, is_asked_for=x.is_asked_for or any(is_named(x.name, y.scenarios) for y in limits)
        )
        for x in scenarios
    )


def _read_file(file: str) -> list[ScenarioTable]:
    found = read_toml(Path(file), "--scenarios")
    if others := sorted(found.keys() - {"scenarios"}):
        raise TailgaugeError(
            f"{file} has {others[0]!r}, and may have only tables headed [[scenarios]]. Other "
            "settings go in the file of --config."
        )
    if not found:
        raise TailgaugeError(f"{file} has no scenario. Head each one [[scenarios]].")
    tables: list[ScenarioTable] = validate(found, file)["scenarios"]
    return tables


def _scenario(table: ScenarioTable) -> StressScenario:
    if not (0 < len(table.name) <= 100 and table.name.isprintable()):
        raise ValueError("give it a name of 1 to 100 printable characters")
    if is_found_name(table.name):
        raise ValueError("the morning run gives that name to what it finds: choose another")
    dates = [x for x in (table.first, table.last) if x is not None]
    if len(dates) != (0 if table.shocks else 2):
        raise ValueError("give it either both from and to, or shocks")
    if table.shocks:
        shocks = tuple((pattern, _shock(pattern, x)) for pattern, x in table.shocks.items())
        return StressScenario(table.name, shocks=shocks, spreads=table.spread)
    if table.spread:
        raise ValueError("only shocks can spread: drop spread")
    try:
        first, last = (parse_time(str(x)) for x in dates)
    except ValueError as error:
        raise ValueError(f"{error}: write from and to as 2008-09-12") from None
    if last_bar_by(first) >= last_bar_by(last):
        raise ValueError("to must be later than from. For one day's move, from is the day before")
    return StressScenario(table.name, (first, last))


def _shock(pattern: str, amount: object) -> float:
    """Parse -0.2 or "-20%". Refuse -20 and 5, which are probably meant as percentages."""
    if pattern == "spread" and isinstance(amount, bool):
        raise ValueError("spread is among its shocks: move it above them")
    if isinstance(amount, dict):
        raise ValueError(f'put a symbol with a dot in quotes, as in "{pattern}.B" = "-20%"')
    text = str(amount).strip().replace("\N{MINUS SIGN}", "-")
    try:
        shock = float(f"{text[:-1].strip()}e-2" if text.endswith("%") else text)
    except ValueError:
        shock = math.nan
    if not (-1.0 <= shock <= LARGEST_SHOCK if text.endswith("%") else abs(shock) < 1.0):
        raise ValueError(
            f'the shock to {pattern} cannot be {amount!r}. For a fall of 20%, write "-20%" or '
            '-0.2. The largest fall is "-100%"'
        )
    return shock
