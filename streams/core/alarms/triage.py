"""Say of each alert whether it needs a person, and whether one has silenced or acknowledged it.

The alarms raise their alerts without these marks. A partition adds them as alerts leave it.
"""

import copy
from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from streams.core.alarms.handling import Handling
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.positions.schedule import first_bar
from streams.core.times import AFTER_ALL, parse_time

Holders = Mapping[str, Mapping[str, bool]]
"""By symbol and portfolio, whether that holds it, where the files of positions do not say so."""

_OF_A_MODEL = frozenset(
    {"breach", "drift", "kupiec", "christoffersen", "traffic_light", "model_failing", "challenger"}
)


class Primaries(NamedTuple):
    """The forecasts that a desk acts on."""

    models: tuple[str, ...]
    """That of symbols, and that of portfolios."""
    level: float

    def need_a_person(self, alert: Alert) -> bool:
        """Whether it does, unless a portfolio speaks for its symbol."""
        if alert.kind in _OF_A_MODEL and alert.kind != "challenger":
            return alert.model in self.models and alert.level in (None, self.level)
        return alert.kind != "split"

    def mark(self, alert: Alert) -> Alert:
        return replace(alert, actionable=self.need_a_person(alert))


class Triage:
    """It never changes, so alerts that are put into words later are marked as of now."""

    def __init__(self, config: Config) -> None:
        self.holders: Holders = {}
        self.handling, self._spells = Handling(), _spells_held(config)
        models = config.columns.labels[config.primary], config.portfolios.primary
        self._primaries = Primaries(models, config.alert_level)

    def under(self, holders: Holders, handling: Handling) -> "Triage":
        if holders is self.holders and handling is self.handling:
            return self
        changed = copy.copy(self)
        changed.holders, changed.handling = holders, handling
        return changed

    def __call__(self, alert: Alert) -> Alert:
        """Mark an alert as it is raised. A portfolio may have found it actionable already."""
        is_actionable = alert.actionable or (
            self._primaries.need_a_person(alert)
            and not (alert.kind in _OF_A_MODEL and self._was_held(alert))
        )
        silence = self.handling.silence_of(alert) if self.handling.silences else None
        return replace(alert, actionable=is_actionable, silenced_by=silence)

    def standing(self, alert: Alert) -> Alert:
        """Give the alert of an alarm that still stands, as people have handled it."""
        alert = self(self.handling.repeated.get(alert.id, alert))
        found = self.handling.acknowledged.get(alert.id)
        return replace(alert, acknowledged=found[1]) if found else alert

    def is_held(self, symbol: str, bar: int) -> bool:
        """Whether its return in that bar counts in a portfolio."""
        said, listed = self.holders.get(symbol, {}), self._spells.get(symbol, {})
        return any(said.values()) or any(
            bought < bar <= sold
            for book, spells in listed.items()
            if book not in said
            for bought, sold in spells
        )

    def _was_held(self, alert: Alert) -> bool:
        is_followed = alert.symbol in self.holders or alert.symbol in self._spells
        return is_followed and self.is_held(alert.symbol, parse_time(alert.time))


def _spells_held(config: Config) -> dict[str, dict[str, list[tuple[int, int]]]]:
    """By symbol and portfolio of the settings, the bars at whose closes it is bought and sold."""
    spells: dict[str, dict[str, list[tuple[int, int]]]] = {}
    for book, dated in config.portfolios.books.items():
        bars = [first_bar(positions, config) for positions in dated]
        for positions, first, last in zip(dated, bars, [*bars[1:], AFTER_ALL], strict=True):
            for symbol in positions.exposed:
                own = spells.setdefault(symbol, {}).setdefault(book, [])
                own.append((own.pop()[0] if own and own[-1][1] == first else first, last))
    return spells
