"""The settings that decide the numbers. Two hosts with equal configs and ticks agree exactly."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from backtest.coverage import tail_of
from forecasters.auto.forecaster import Auto
from forecasters.horizons import rule_of
from forecasters.portfolio import AUTO, PLAIN, Supplied
from forecasters.protocol import Flags, Floats
from forecasters.registry import Model
from streams.core.bars.splits import Splits
from streams.core.bars.timetable import ALWAYS, Calendar, Timetable
from streams.core.levels import usual_level
from streams.core.messages import Measure, Severity
from streams.core.patterns import matches
from streams.core.positions.portfolios import Portfolios
from streams.core.stress.scenarios import StressScenario
from streams.core.times import DAY, MINUTE, SECOND, YEAR, format_duration, show_time

ReturnKind = Literal["log", "simple"]


class Limit(NamedTuple):
    """The most that a figure may be, for the symbols and models that the patterns match."""

    symbols: tuple[str, ...]
    models: tuple[str, ...]
    level: float | None
    """None for a limit on the loss within a bar or under stress, which has no model either."""
    measure: Measure
    most: float
    severity: Severity
    scenarios: tuple[str, ...] = ()
    """Patterns of the scenarios whose worst loss `stress_money` limits."""

    @property
    def is_money(self) -> bool:
        return self.measure.endswith("_money")

    @property
    def part(self) -> int:
        """0 for VaR, and 1 for ES."""
        return int(self.measure.startswith("es"))


class Columns(NamedTuple):
    """A symbol's figures have a column for each level of each model."""

    labels: tuple[str, ...]
    levels: tuple[float, ...]
    every_label: tuple[str, ...]
    every_level: tuple[float, ...]
    tails: Floats
    reached: Flags
    """Whether its model can forecast that level."""
    in_turn: tuple[tuple[int, bool, tuple[int, ...]], ...]
    """The order in which to run the models: each one's index, whether it is seasonal, and the
    indices of its members, which come before it."""
    bar: str

    def cells(self, model: int) -> slice:
        return slice(model * len(self.levels), (model + 1) * len(self.levels))


@dataclass(frozen=True)
class Config:
    models: tuple[Model, ...]
    levels: tuple[float, ...]
    bar: int = MINUTE
    returns: ReturnKind = "log"
    test_window: int = 250
    grace: int = SECOND
    """How long past its end a bar stays open for ticks out of order."""
    max_future: int = 10 * SECOND
    """How far a tick may be dated after its arrival, to allow for clocks that differ."""
    grid: tuple[float, ...] = ()
    """Further levels that trace each forecast distribution. Only a replay asks for them."""
    false_alarm_every: int = 100 * YEAR
    """On average, a correct model raises `drift` at one level of one symbol at most this often."""
    breach_levels: tuple[float, ...] = ()
    """The levels whose breaches are alerts."""
    limits: tuple[Limit, ...] = ()
    splits: Mapping[str, Splits] = field(default_factory=dict)
    calendars: tuple[Calendar, ...] = ()
    """A symbol has the first that matches it."""
    portfolios: Portfolios = field(default_factory=Portfolios)
    max_symbols: int = 20_000
    """Of a live monitor, in equal shares on its partitions."""
    history_bars: int = 2500
    """How many bars of each symbol a live monitor keeps as its history."""
    horizons: tuple[int, ...] = ()
    """Numbers of bars to forecast, besides one."""
    scenarios: tuple[StressScenario, ...] = ()
    chosen_model: str | None = None
    chosen_level: float | None = None
    """These two are the primary model and the alert level, if the settings name them."""

    @cached_property
    def primary(self) -> int:
        """The index of the model to act on. The others are its challengers."""
        labels = self.columns.labels
        named = (self.chosen_model, self.portfolios.primary)
        return next((labels.index(label) for label in named if label in labels), 0)

    @cached_property
    def alert_level(self) -> float:
        return next((x for x in self.levels if x == self.chosen_level), usual_level(self.levels))

    @cached_property
    def alert_column(self) -> int:
        """That of the primary model at the alert level."""
        return self.primary * len(self.levels) + self.levels.index(self.alert_level)

    @cached_property
    def definitions(self) -> dict[str, str]:
        """By label. A model's stored state is of use only under the same."""
        single = {model.label: model.definition for model in self.models}
        return {
            model.label: " + ".join(
                single[each] for each in (model.label, *model.options.member_labels)
            )
            for model in self.models
        }

    @cached_property
    def columns(self) -> Columns:
        labels = tuple(model.label for model in self.models)
        cells = [(model, level) for model in self.models for level in self.levels]
        turns = (
            (i, self.is_seasonal(model), tuple(map(labels.index, model.options.member_labels)))
            for i, model in enumerate(self.models)
        )
        return Columns(
            labels,
            self.levels,
            tuple(model.label for model, _ in cells),
            tuple(level for _, level in cells),
            np.array([tail_of(level) for _, level in cells]),
            np.array([model.reach is None or level in model.reach for model, level in cells]),
            tuple(sorted(turns, key=lambda turn: bool(turn[2]))),
            format_duration(self.bar),
        )

    def for_portfolios(self) -> "Config":
        """Only simple returns add up across positions, and turn into money by a product."""
        options, labels = self.portfolios.options, self.portfolios.models
        models = tuple(Model(x, x, options.of_model(x), unlisted=Supplied) for x in labels)
        return replace(self, models=models, returns="simple", grid=())

    @property
    def is_for_portfolios(self) -> bool:
        return self.models[0].kind is Supplied

    def calendar(self, symbol: str) -> Calendar | None:
        return next((each for each in self.calendars if matches(each.symbols, symbol)), None)

    def timetable(self, symbol: str) -> Timetable:
        calendar = self.calendar(symbol)
        return Timetable(self.bar, calendar.hours if calendar else ALWAYS)

    def shared_timetable(self, symbols: Iterable[str]) -> Timetable:
        """A portfolio's. It has a calendar only if all its symbols have the same."""
        (one, *others) = self._timetables(symbols).values()
        return Timetable(self.bar) if others else one

    def check_bars_agree(self, symbols: Iterable[str]) -> None:
        """Raise ValueError for bars that interleave, which would hide every correlation."""
        timetables = self._timetables(symbols)
        odd = sorted(name for name, each in timetables.items() if not each.is_on_the_clock)
        if odd and len(timetables) > 1:
            raise ValueError(
                f"its symbols have different calendars, and the {format_duration(self.bar)} bars "
                f"of {odd[0]} start at other minutes: use shorter bars, or one calendar"
            )

    def _timetables(self, symbols: Iterable[str]) -> dict[str, Timetable]:
        found = {self.calendar(symbol) for symbol in symbols} if self.calendars else {None}
        return {
            each.name if each else "": Timetable(self.bar, each.hours if each else ALWAYS)
            for each in found
        }

    def is_seasonal(self, model: Model) -> bool:
        return self.bar < DAY and model.options.seasonal

    def rule(self, model: Model, horizon: int) -> str:
        """The name of the rule by which it forecasts this many bars."""
        if model.kind is Supplied:
            is_seasonal = self.bar < DAY and model.label != PLAIN
            return rule_of(horizon, is_auto=model.label == AUTO, is_seasonal=is_seasonal)
        return rule_of(horizon, is_auto=model.kind is Auto, is_seasonal=self.is_seasonal(model))

    def terms(self, symbol: str) -> dict[str, str]:
        """What a symbol's stored state depends on, and so cannot change under it."""
        calendar = self.calendar(symbol)
        name = calendar.name if calendar else "none"
        return {"bar": format_duration(self.bar), "calendar": name, "returns": self.returns}

    def cautions(self) -> list[str]:
        """Ways in which this config will give figures that should not be trusted."""
        cautions = (model.caution(max(self.levels)) for model in self.models)
        return [*filter(None, cautions), *self._portfolio_cautions(), *self.portfolios.cautions]

    def alert_cautions(self) -> list[str]:
        """These matter where people wait for alerts."""
        if self.columns.reached[self.alert_column]:
            return []
        return [
            f"The primary model, {self.columns.labels[self.primary]}, has no forecast at the alert "
            f"level of {self.alert_level}, so none of its breaches is actionable. Set "
            "primary_model or alert_level."
        ]

    def calendar_cautions(self, until: int) -> list[str]:
        return [
            f"The calendar {each.name} knows no holidays from {show_time(each.known_until)} on, so "
            "every working day then counts as a session. Upgrade exchange-calendars."
            for each in self.calendars
            if each.known_until <= until
        ]

    def _portfolio_cautions(self) -> list[str]:
        window, level = self.portfolios.options.window, max(self.levels)
        if not self.portfolios.books or round(window * (1.0 - level), 6) >= 1.0:
            return []
        return [
            f"A portfolio's {window:,} past returns are too few for level {level}, so its risk "
            "is understated. Raise portfolio_window."
        ]
