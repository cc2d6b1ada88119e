"""Settings from flags, then TAILGAUGE_* variables, then a TOML file, made into a Config."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import msgspec

from backtest.assessment import Design
from backtest.battery import Choices
from backtest.dynamic_quantile import LAGS
from forecasters.portfolio import LABELS, PortfolioOptions
from forecasters.registry import ModelError, check_members, parse_model, suggest
from streams.core.bars.splits import Splits
from streams.core.config import Config, ReturnKind
from streams.core.levels import parse_level, parse_levels
from streams.core.portfolio.positions import Portfolios
from streams.core.times import DAY, MINUTE, SECOND, parse_duration, parse_time
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.files.period import Period
from streams.files.readers.positions import read_positions
from streams.files.readers.prices.reader import Tape, read_tape
from streams.hosts.kafka.broker.security import Mechanism
from streams.inference.engine import Limits
from tailgauge.alerting import LimitTable, SubscriberTable, make_limits
from tailgauge.calendars import read_calendars
from tailgauge.known_splits import read_splits
from tailgauge.plugins import load_plugin, try_out

PREFIX = "TAILGAUGE_"
_NOT_SETTINGS = ("TAILGAUGE_CONFIG", "TAILGAUGE_REFERENCE_DATA", "TAILGAUGE_TEST_KAFKA")
_LIST_SEPARATORS = {
    "models": ";",
    "levels": ",",
    "breach_levels": ",",
    "splits": ";",
    "calendars": ";",
    "kafka_oauth_extensions": ",",
    "warm_up": os.pathsep,
    "plugins": os.pathsep,
    "positions": os.pathsep,
}
_TABLES = {"limits": LimitTable, "subscribers": SubscriberTable}
_SECRETS = ("token", "kafka_password")
_CHOICES = {
    "returns": "Choose log or simple",
    "severity": "Choose info, warning or critical",
    **dict.fromkeys(
        ("bar", "grace", "stale_after", "false_alarm_every", "group_wait", "group_max"),
        'Write a length of time in quotes, such as "30s", "5m" or "1d"',
    ),
    "name": "Use up to 64 letters, digits, '.', '_' and '-'",
    "kafka_sasl_mechanism": "Choose PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER",
}
STALE_BARS = 5


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """docs/settings.md says what each means."""

    models: list[str] = msgspec.field(default_factory=lambda: ["auto", "garch", "gas", "ewma"])
    levels: list[str | float] = msgspec.field(default_factory=lambda: [0.99, 0.975, 0.95, 0.9])
    bar: str | None = None
    returns: ReturnKind = "log"
    test_window: Annotated[int, msgspec.Meta(ge=2, le=100_000)] = 250
    false_alarm_every: str = "100y"
    breach_levels: list[str | float] | None = None
    limits: list[LimitTable] = []
    stale_after: str | None = None
    subscribers: list[SubscriberTable] = []
    splits: list[str] = []
    splits_file: str | None = None
    calendars: list[str] = []
    positions: list[str] = []
    portfolio_window: Annotated[int, msgspec.Meta(ge=2, le=5000)] = 250
    portfolio_decay: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.94
    portfolio_wait: str | None = None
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
    token: str | None = None
    token_file: str | None = None
    allow_unauthenticated: bool = False
    max_series: Annotated[int, msgspec.Meta(ge=0)] = 100_000
    max_symbols: Annotated[int, msgspec.Meta(ge=1)] = 20_000
    state: str = "tailgauge-state"
    kafka: str | None = None
    kafka_tls: bool = False
    kafka_ca_file: str | None = None
    kafka_cert_file: str | None = None
    kafka_key_file: str | None = None
    kafka_sasl_mechanism: Mechanism | None = None
    kafka_username: str | None = None
    kafka_password: str | None = None
    kafka_password_file: str | None = None
    kafka_oauth_url: str | None = None
    kafka_oauth_scope: str | None = None
    kafka_oauth_token_file: str | None = None
    kafka_oauth_extensions: list[str] = []
    kafka_session_timeout: str = "20s"
    topic_prefix: str = "tailgauge"
    partitions: Annotated[int, msgspec.Meta(ge=1, le=10_000)] = 8
    worker_id: Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9._-]{1,200}$")] | None = None
    advertise: str | None = None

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
        """With no `bar` set, a `tape` of bars lends its own spacing."""
        if self.bar is not None:
            return self.positive_duration("bar")
        return tape.natural_bar() if tape else MINUTE

    def stale_length(self, bar: int) -> int:
        """Five daily bars outlast a weekend with holidays."""
        if self.stale_after is None:
            return max(STALE_BARS * bar, MINUTE)
        return self.duration("stale_after")

    def portfolio_patience(self, bar: int) -> int:
        """An hour for daily bars, whose closing prices can come minutes apart."""
        if self.portfolio_wait is None:
            return max(bar // 24, self.duration("idle"))
        return self.duration("portfolio_wait")

    def portfolios(self) -> Portfolios:
        window = self.portfolio_window
        options = PortfolioOptions(
            window=window, warmup=window, seasonal=False, decay=self.portfolio_decay
        )
        books, readings, sources = read_positions([Path(file) for file in self.positions])
        return Portfolios(books, options, tuple(readings), tuple(sources))

    def known_splits(self) -> dict[str, Splits]:
        return read_splits(self.splits, self.splits_file)

    def read_tape(self, files_or_frames: Sequence[Path | Any], hints: Hints) -> Tape:
        return read_tape(files_or_frames, hints, self.returns, self.known_splits())

    def config(self, tape: Tape | None = None) -> Config:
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
        if taken := [model.label for model in models if model.label in LABELS]:
            raise TailgaugeError(f"{taken[0]!r} labels a portfolio's model. Choose another name=.")
        levels = parse_levels(self.levels)
        for model in models:
            try_out(model, levels)
        alerted = levels if self.breach_levels is None else parse_levels(self.breach_levels)
        if stray := [level for level in alerted if level not in levels]:
            raise TailgaugeError(
                f"breach_levels has {stray[0]}, which levels lacks. Add or drop it."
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
            breach_levels=alerted,
            splits=self.known_splits(),
            calendars=read_calendars(self.calendars, bar),
            portfolios=self.portfolios(),
            max_symbols=self.max_symbols,
        )
        for book, own in config.portfolios.books.items():
            try:
                for positions in own:
                    config.check_bars_agree(positions.sizes)
            except ValueError as error:
                raise TailgaugeError(f"The portfolio {book} cannot be used: {error}.") from None
        if tape and (both := sorted(config.portfolios.books.keys() & tape.series.keys())):
            raise TailgaugeError(f"The portfolio {both[0]} has the name of a symbol. Rename it.")
        return replace(config, limits=tuple(make_limits(self.limits, config)))

    def engine_limits(self) -> Limits:
        return Limits(
            batch_size=self.batch_size,
            batch_wait=self.duration("batch_wait") / SECOND,
            concurrency=self.llm_concurrency,
            timeout=self.positive_duration("llm_timeout") / SECOND,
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
    chosen: dict[str, Any] = {}
    for source in (from_file, _from_environment(), from_flags):
        for secret in _SECRETS:  # A secret and its file are one setting.
            if source.keys() & (forms := {secret, f"{secret}_file"}):
                chosen = {key: value for key, value in chosen.items() if key not in forms}
        chosen |= source
    return Settings(**chosen)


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
        if key in _TABLES:
            try:
                value = msgspec.json.decode(text)
            except msgspec.DecodeError:
                raise TailgaugeError(
                    f"{name} is not JSON. Write it as a list of objects."
                ) from None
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
            raise TailgaugeError(f"{source}: {_refusal(key, value, str(error))}") from None
    return checked


def _refusal(key: str, value: object, error: str) -> str:
    """It never quotes a secret, nor a table, which may hold one."""
    cause, _, path = error.replace("`", "").partition(" - at ")
    place = re.fullmatch(rf"\$\.{key}\[(\d+)\]\.?(\w*).*", path)
    field = place[2] if place else key
    cause = _CHOICES.get(field, cause) + "."
    if key not in _TABLES:
        return f"{key} cannot be {'that' if key in _SECRETS else repr(value)}. {cause}"
    if not place:
        return f"{key} must be a list of tables, each headed [[{key}]]."
    if unknown := re.search("unknown field (.*)\\.", cause):
        hint = suggest(unknown[1], _TABLES[key].__struct_fields__)
        if unknown[1] in Settings.__struct_fields__:
            hint = f"If it is a setting of the monitor, move it above the first [[...]]. {hint}"
        cause = f"{unknown[1]!r} is not one of its keys. {hint}"
    return f"{key}, table {int(place[1]) + 1}{f', {field}' if field else ''}: {cause}"
