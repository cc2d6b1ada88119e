"""Settings from flags, then TAILGAUGE_* variables, then a TOML file, made into rules."""

import os
import tomllib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec

from backtest.assessment import Design
from backtest.battery import Choices
from backtest.dynamic_quantile import LAGS
from forecasters.registry import ModelError, parse_model, suggest
from streams.core.levels import parse_level, parse_levels
from streams.core.rules import ReturnKind, Rules
from streams.core.times import DAY, MINUTE, SECOND, parse_duration, parse_time
from streams.engines.engine import Limits
from streams.errors import TailgaugeError
from streams.replay.period import Period
from streams.tapes.reader import Tape
from tailgauge.plugins import load_plugin, try_out

PREFIX = "TAILGAUGE_"
_NOT_SETTINGS = ("TAILGAUGE_CONFIG", "TAILGAUGE_REFERENCE_DATA", "TAILGAUGE_TEST_KAFKA")
_LIST_SEPARATORS = {"models": ";", "levels": ",", "warm_up": os.pathsep, "plugins": os.pathsep}


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """docs/settings.md says what each means."""

    models: list[str] = msgspec.field(
        default_factory=lambda: ["ewma", "ewma:dist=edf", "garch", "gas"]
    )
    levels: list[str | float] = msgspec.field(default_factory=lambda: [0.99, 0.975, 0.95, 0.9])
    bar: str | None = None
    returns: ReturnKind = "log"
    test_window: Annotated[int, msgspec.Meta(ge=2, le=100_000)] = 250
    dq_lags: Annotated[int, msgspec.Meta(ge=1, le=50)] = LAGS
    dq_squared_return: bool = False
    z2_breach_level: str | float | None = None
    plugins: list[str] = []
    batch_size: Annotated[int, msgspec.Meta(ge=1, le=4096)] = 32
    batch_wait: str = "50ms"
    in_sample: bool = False
    llm_concurrency: Annotated[int, msgspec.Meta(ge=1, le=256)] = 8
    llm_timeout: str = "60s"
    max_requests: Annotated[int, msgspec.Meta(ge=0)] = 10_000
    max_tokens: Annotated[int, msgspec.Meta(ge=0)] | None = None
    cache: Annotated[str, msgspec.Meta(min_length=1)] = "tailgauge-cache"
    grace: str = "1s"
    max_future: str = "10s"
    idle: str = "5s"
    checkpoint: str = "5s"
    warm_up: list[str] = []
    host: Annotated[str, msgspec.Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 8750
    state: str = "tailgauge-state"
    kafka: str | None = None
    topic_prefix: str = "tailgauge"
    partitions: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 8
    worker_id: Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9._-]{1,200}$")] | None = None

    def duration(self, key: str) -> int:
        try:
            return parse_duration(getattr(self, key))
        except ValueError as error:
            raise TailgaugeError(f"{key}: {error}.") from None

    def rules(self, tape: Tape | None = None) -> Rules:
        """With no `bar` set, a `tape` of bars lends its own spacing."""
        if self.bar is not None:
            bar = self.duration("bar")
        else:
            bar = tape.natural_bar() if tape else MINUTE
        if bar == 0:
            raise TailgaugeError("bar: a bar must be longer than zero, such as 1m.")
        if tape:
            tape.check_bar(bar)
        for plugin in self.plugins:
            load_plugin(plugin)
        try:
            models = tuple(parse_model(text) for text in self.models)
        except ModelError as error:
            raise TailgaugeError(str(error)) from None
        if not models or not self.levels:
            raise TailgaugeError("Give at least one model and one level, or leave both unset.")
        label, count = Counter(model.label for model in models).most_common(1)[0]
        if count > 1:
            raise TailgaugeError(
                f"Two models are labelled {label!r}. Drop one, or give it a name=."
            )
        levels = parse_levels(self.levels)
        for model in models:
            try_out(model, levels)
        return Rules(
            models=models,
            levels=levels,
            bar=bar,
            returns=self.returns,
            test_window=self.test_window,
            grace=self.duration("grace"),
            max_future=self.duration("max_future"),
        )

    def limits(self) -> Limits:
        if not self.duration("llm_timeout"):
            raise TailgaugeError("llm_timeout: it must be longer than zero, such as 60s.")
        return Limits(
            batch_size=self.batch_size,
            batch_wait=self.duration("batch_wait") / SECOND,
            concurrency=self.llm_concurrency,
            timeout=self.duration("llm_timeout") / SECOND,
            max_requests=self.max_requests,
            max_tokens=self.max_tokens,
            cache=None if self.cache == "none" else Path(self.cache).expanduser(),
            in_sample=self.in_sample,
        )

    def choices(self, levels: tuple[float, ...]) -> Choices:
        deeper = None if self.z2_breach_level is None else parse_level(self.z2_breach_level)
        if deeper is not None and deeper not in levels[:-1]:
            raise TailgaugeError(
                f"z2_breach_level {deeper} must be one of the levels, with a lower one for the ES, "
                f"as in --level {deeper} --level 0.975."
            )
        return Choices(self.dq_lags, self.dq_squared_return, deeper)

    def design(self, models: tuple[str, ...], levels: tuple[float, ...]) -> Design:
        return Design(models, levels, self.test_window, self.choices(levels))


def load_settings(config: Path | None, **flags: object) -> Settings:
    """A flag that is None was not given."""
    if config is None and os.environ.get("TAILGAUGE_CONFIG"):
        config = Path(os.environ["TAILGAUGE_CONFIG"])
    from_file = _checked(_read_toml(config), str(config)) if config else {}
    from_flags = _checked({k: v for k, v in flags.items() if v is not None}, "The command line")
    return Settings(**{**from_file, **_from_environment(), **from_flags})


def make_settings(**arguments: object) -> Settings:
    """For the Python API, which reads no variables and no file."""
    given = {
        key: os.fspath(value) if isinstance(value, os.PathLike) else value
        for key, value in arguments.items()
        if value is not None
    }
    return Settings(**_checked(given, "Arguments"))


def parse_period(first: str | None, last: str | None, flag: str = "--from") -> Period:
    """A date alone in `last` takes in the whole of that day."""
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


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise TailgaugeError(
            f"{path} cannot be read as UTF-8 TOML: {cause}. Check --config."
        ) from None
    return values


def _from_environment() -> dict[str, Any]:
    values = {}
    known = [PREFIX + key.upper() for key in Settings.__struct_fields__]
    for name, text in os.environ.items():
        if not name.startswith(PREFIX) or name in _NOT_SETTINGS or not text:
            continue
        if name not in known:
            raise TailgaugeError(f"{name} is not a setting. {suggest(name, known)}")
        key = name.removeprefix(PREFIX).lower()
        value = text.split(_LIST_SEPARATORS[key]) if key in _LIST_SEPARATORS else text
        values.update(_checked({key: value}, name))
    return values


def _checked(values: Mapping[str, object], source: str) -> dict[str, Any]:
    checked, known = {}, Settings.__struct_fields__
    for key, value in values.items():
        if key not in known:
            raise TailgaugeError(f"{source}: {key!r} is not a setting. {suggest(key, known)}")
        listed = (
            [value] if key in _LIST_SEPARATORS and isinstance(value, str | float | int) else value
        )
        try:
            checked[key] = getattr(msgspec.convert({key: listed}, Settings, strict=False), key)
        except msgspec.ValidationError as error:
            cause = str(error).partition(" - at ")[0].replace("`", "")
            cause = "Choose log or simple" if key == "returns" else cause
            raise TailgaugeError(f"{source}: {key} cannot be {value!r}. {cause}.") from None
    return checked
