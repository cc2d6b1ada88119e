"""Builds the core's configuration from the settings. `settings_schema.py` declares them."""

import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from backtest.assessment import Design
from backtest.battery import Choices
from forecasters.portfolio import LABELS, PortfolioOptions
from forecasters.registry import ModelError, check_members, parse_model, suggest
from streams.core.bars.splits import Splits
from streams.core.config import Config
from streams.core.levels import parse_level, parse_levels
from streams.core.positions.currencies import major_of, pair_of
from streams.core.positions.portfolios import Portfolios
from streams.core.stress.moves import last_bar_by
from streams.core.times import DAY, MINUTE, SECOND, YEAR, parse_duration, parse_time
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.files.readers.positions.one_file import Known
from streams.files.readers.positions.reader import PositionFiles, read_positions
from streams.files.readers.prices.reader import Tape, read_tape
from streams.hosts.morning.subject import Request
from streams.inference.engine import Limits
from tailgauge.alerting import make_limits
from tailgauge.calendars import read_calendars
from tailgauge.known_splits import read_splits
from tailgauge.plugins import load_plugin, validate_model
from tailgauge.position_flags import position_hints
from tailgauge.settings_schema import SettingsSchema
from tailgauge.settings_sources import merge_sources, validate
from tailgauge.stress_scenarios import asked_for, read_scenarios

STALE_BARS = 5


class Settings(SettingsSchema, frozen=True, kw_only=True):
    """The settings of a run. The methods return lengths of time in microseconds."""

    given_positions: tuple[Any, ...] = ()
    """Those that a Python caller gives as objects, and not as files."""

    def duration(self, key: str) -> int:
        try:
            return parse_duration(getattr(self, key))
        except ValueError as error:
            raise TailgaugeError(f"{key}: {error}.") from None

    def positive_duration(self, key: str) -> int:
        if length := self.duration(key):
            return length
        raise TailgaugeError(f"{key}: it must be longer than zero, such as 1m or 1d.")

    def bar_length(self, tape: Tape | None = None) -> int:
        """Default to the spacing of the `tape`, or to a minute if there is no tape."""
        if self.bar is None:
            return tape.natural_bar() if tape else MINUTE
        # The start of a longer bar could fall before the year 1, which has no ISO date.
        if (length := self.positive_duration("bar")) > 1000 * YEAR:
            raise TailgaugeError("bar: it must be 1000y or less, such as 1m or 1d.")
        return length

    def stale_length(self, bar: int) -> int:
        """Default to five bars, which for daily bars outlasts a weekend with holidays."""
        if self.stale_after is None:
            return max(STALE_BARS * bar, MINUTE)
        return self.duration("stale_after")

    def portfolio_wait_length(self, bar: int) -> int:
        """Default to a 24th of a bar, since daily closing prices can arrive minutes apart."""
        if self.portfolio_wait is None:
            return max(bar // 24, self.duration("idle"))
        return self.duration("portfolio_wait")

    def read_positions(
        self, tape: Tape | None, *, awaits_tape: bool
    ) -> tuple[PositionFiles, Known]:
        if odd := [symbol for symbol in self.rates if not pair_of(symbol)]:
            raise TailgaugeError(f"rates: {odd[0]!r} does not name two currencies, as EURUSD does.")
        rates = (*self.rates, *sorted(filter(pair_of, tape.series if tape else ())))
        base = major_of((self.base_currency or "").upper())
        hints = position_hints(self.positions_columns, self.positions_options)
        known = Known(base, None if awaits_tape else rates, tape, time.time_ns() // 1000, hints)
        return read_positions([*map(Path, self.positions), *self.given_positions], known), known

    def portfolios(self, tape: Tape | None, *, awaits_tape: bool) -> Portfolios:
        window, (read, known) = (
            self.portfolio_window,
            self.read_positions(tape, awaits_tape=awaits_tape),
        )
        options = PortfolioOptions(
            window=window, warmup=window, seasonal=False, decay=self.portfolio_decay
        )
        primary = _among("primary_portfolio_model", self.primary_portfolio_model, LABELS)
        return Portfolios(
            read.books,
            options,
            tuple(read.readings),
            tuple(read.sources),
            known.base_currency,
            tuple(known.rates or self.rates),
            chosen_model=primary,
            cautions=tuple(read.cautions),
            unpriced=tuple(read.unpriced),
            markups=tape.markups() if tape else {},
        )

    def known_splits(self) -> dict[str, Splits]:
        return read_splits(self.splits, self.splits_file)

    def read_tape(
        self, files_or_frames: Sequence[Path | Any], hints: Hints, *, check_feeds: bool = False
    ) -> Tape:
        splits, calendars = self.known_splits(), read_calendars(self.calendars, DAY)
        return read_tape(
            files_or_frames,
            hints,
            self.returns,
            splits,
            calendars=calendars,
            check_feeds=check_feeds,
            for_positions=bool(self.positions or self.given_positions),
        )

    def config(self, tape: Tape | None = None, *, awaits_tape: bool = False) -> Config:
        """Load the plugins, and check the settings against each other and against the tape.

        If it `awaits_tape`, no exchange rate is missed, and the result is only good for checks.
        """
        bar = self.bar_length(tape)
        if tape:
            tape.check_bar(bar)
        for plugin in self.plugins:
            load_plugin(plugin)
        try:
            models = tuple(parse_model(text) for text in self.models)
            check_members(models)
        except ModelError as error:
            raise TailgaugeError(str(error)) from None
        if not models or not self.levels:
            raise TailgaugeError("Give at least one model and one level, or leave both unset.")
        label, count = Counter(model.label for model in models).most_common(1)[0]
        if count > 1:
            raise TailgaugeError(
                f"Two models are labelled {label!r}. Drop one, or give it a name=."
            )
        if reserved := [model.label for model in models if model.label in LABELS]:
            raise TailgaugeError(
                f"{reserved[0]!r} labels a portfolio's model. Choose another name=."
            )
        levels = parse_levels(self.levels)
        for model in models:
            validate_model(model, levels)
        breach_levels = levels if self.breach_levels is None else parse_levels(self.breach_levels)
        if unknown := [level for level in breach_levels if level not in levels]:
            raise TailgaugeError(
                f"breach_levels has {unknown[0]}, which levels lacks. Add or drop it."
            )
        alert_level = None if self.alert_level is None else parse_level(self.alert_level)
        if alert_level not in (None, *levels):
            raise TailgaugeError(f"alert_level is {alert_level}, which levels lacks. Add it there.")
        if self.primary_model in LABELS:
            raise TailgaugeError(
                f"{self.primary_model} is a portfolio's model. Set primary_portfolio_model instead."
            )
        config = Config(
            models=models,
            levels=levels,
            bar=bar,
            returns=self.returns,
            test_window=self.test_window,
            grace=self.duration("grace"),
            max_future=self.duration("max_future"),
            false_alarm_every=self.positive_duration("false_alarm_every"),
            breach_levels=breach_levels,
            splits=self.known_splits(),
            calendars=read_calendars(self.calendars, bar),
            portfolios=self.portfolios(tape, awaits_tape=awaits_tape),
            max_symbols=self.max_symbols,
            history_bars=self.history_bars,
            horizons=tuple(sorted(set(self.horizons) - {1})),
            scenarios=read_scenarios(self.scenarios, self.scenarios_file),
            chosen_model=_among("primary_model", self.primary_model, [x.label for x in models]),
            chosen_level=alert_level,
        )
        if not (tape or awaits_tape) and (spreading := [x for x in config.scenarios if x.spreads]):
            raise TailgaugeError(
                f"The scenario {spreading[0].name!r} spreads by betas, which come from a tape. "
                "Give one with --warm-up, or drop spread."
            )
        for name, schedule in config.portfolios.books.items():
            try:
                for positions in schedule:
                    config.check_bars_agree(positions.symbols)
            except ValueError as error:
                raise TailgaugeError(f"The portfolio {name} cannot be used: {error}.") from None
        if tape and (clashes := sorted(config.portfolios.books.keys() & tape.series.keys())):
            raise TailgaugeError(f"The portfolio {clashes[0]} has the name of a symbol. Rename it.")
        limits = tuple(make_limits(self.limits, config))
        return replace(config, limits=limits, scenarios=asked_for(config.scenarios, limits))

    def morning(self, as_of: str | None, since: str | None) -> Request:
        def last_by(text: str | None, flag: str) -> int | None:
            try:
                return None if text is None else last_bar_by(parse_time(text))
            except ValueError as error:
                raise TailgaugeError(f"{error}. Write {flag} as 2024-06-10.") from None

        return Request(
            tuple(sorted(set(self.horizons))) or (1,),
            time.time_ns() // 1000,
            last_by(as_of, "--as-of"),
            last_by(since, "--since"),
            None if self.max_age is None else self.duration("max_age"),
        )

    def engine_limits(self) -> Limits:
        return Limits(
            batch_size=self.batch_size,
            batch_wait=self.duration("batch_wait") / SECOND,
            concurrency=self.llm_concurrency,
            timeout=self.positive_duration("llm_timeout") / SECOND,
            max_requests=self.max_requests,
            max_tokens=self.max_tokens,
            cache=None if self.cache == "none" else Path(self.cache).expanduser(),
            cache_megabytes=self.cache_megabytes,
            in_sample=self.in_sample,
        )

    def choices(self, levels: tuple[float, ...]) -> Choices:
        level = None if self.z2_breach_level is None else parse_level(self.z2_breach_level)
        if level is not None and level not in levels[:-1]:
            raise TailgaugeError(
                f"z2_breach_level {level} must be one of the levels, with a lower one for the ES, "
                f"as in --level {level} --level 0.975."
            )
        return Choices(self.dq_lags, self.dq_squared_return, level)

    def design(self, models: tuple[str, ...], levels: tuple[float, ...]) -> Design:
        return Design(models, levels, self.test_window, self.choices(levels))


def _among(key: str, label: str | None, labels: Sequence[str]) -> str | None:
    if label is not None and label not in labels:
        raise TailgaugeError(f"{key}: no model is labelled {label!r}. {suggest(label, labels)}")
    return label


def load_settings(config: Path | None, **flags: object) -> Settings:
    """Read the settings of a command. A flag that is None was not given."""
    given = {key: value for key, value in flags.items() if value is not None}
    return Settings(**merge_sources(config, given))


def make_settings(**arguments: object) -> Settings:
    """Validate the keywords of the Python API, which reads no variables and no file."""
    given = {
        key: os.fspath(value) if isinstance(value, os.PathLike) else value
        for key, value in arguments.items()
        if value is not None
    }
    if isinstance(given.get("scenarios"), str):
        given["scenarios_file"] = given.pop("scenarios")
    for key in ("positions_columns", "positions_options"):
        if isinstance(pairs := given.get(key), Mapping):
            given[key] = [f"{name}={value}" for name, value in pairs.items()]
    positions = given.pop("positions", [])
    listed = list(positions) if isinstance(positions, list | tuple) else [positions]
    given["positions"] = [os.fspath(x) for x in listed if isinstance(x, str | os.PathLike)]
    objects = tuple(x for x in listed if not isinstance(x, str | os.PathLike))
    return Settings(**validate(given, "Arguments"), given_positions=objects)
