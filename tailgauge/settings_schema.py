"""Declares every setting: its type, its default, its flag and its Python keyword.

A field of `SettingsSchema` is a key of the TOML file and a TAILGAUGE_* variable. A command offers
it as a flag if its `@with_flags` names it, and a Python function as a keyword if its
`@with_keywords` does. docs/settings.md is the manual.

`tailgauge --help` imports this module, so it must not import numpy or anything that does. That is
why it repeats the core's `Literal` types. mypy checks that the core accepts them.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

from msgspec import Meta, Struct, field

Mark = TypeVar("Mark")
Severity = Literal["info", "warning", "critical"]
Texts = str | list[str]
FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Flag:
    """A setting's flag. A switch has no `metavar`. The default is added to `help`."""

    name: str
    metavar: str | None
    help: str


@dataclass(frozen=True)
class Keyword:
    """A Python keyword's help and type, where the flag's help or the field's type does not fit."""

    help: str
    annotation: Any = None


@dataclass(frozen=True)
class Separator:
    """The text between the items of a list in an environment variable."""

    text: str


class Secret:
    """Marks a setting that no message may quote. KEY_file names a file that holds it instead."""


class LimitTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    level: str | float | None = None
    var: str | float | None = None
    es: str | float | None = None
    var_money: float | None = None
    es_money: float | None = None
    loss_money: float | None = None
    stress_money: float | None = None
    scenarios: Texts = []
    symbols: Texts = []
    models: Texts = []
    severity: Severity = "critical"


class ScenarioTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    first: Any = field(default=None, name="from")
    last: Any = field(default=None, name="to")
    shocks: dict[str, Any] = {}
    spread: bool = False


class SubscriberTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._-]{1,64}\Z")]
    webhook: str | None = None
    secret: str | None = None
    apprise: str | None = None
    symbols: Texts = []
    models: Texts = []
    levels: str | float | list[str | float] = []
    kinds: Texts = []
    severity: Severity | None = None
    actionable: bool | Literal["any"] | None = None
    resolved: bool = True
    group_wait: str | None = None
    group_max: str | None = None


class SourceTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._-]{1,64}\Z")]
    topic: str | None = None
    start: Literal["earliest", "latest"] = "earliest"
    records: str | None = None
    symbol: str
    time: str
    price: str | None = None
    bid: str | None = None
    ask: str | None = None
    where: dict[str, str | int | bool] = {}
    symbols: Texts = []


class SettingsSchema(Struct, frozen=True, kw_only=True):
    # Models, bars and alarms
    models: Annotated[
        list[str],
        Separator(";"),
        Flag("--model", "M", "A model, such as garch:dist=t. Repeat for more. See `models`."),
        Keyword('Such as ["garch:dist=t"]. [default: auto garch gas ewma]', Sequence[str]),
    ] = field(default_factory=lambda: ["auto", "garch", "gas", "ewma"])
    levels: Annotated[
        list[str | float],
        Separator(","),
        Flag("--level", "L", "A confidence level. Repeat for more. [default: 99 97.5 95 90]"),
        Keyword(
            "Confidence levels, as 0.99 or 99. [default: 99 97.5 95 90]", Sequence[float | str]
        ),
    ] = field(default_factory=lambda: [0.99, 0.975, 0.95, 0.9])
    bar: Annotated[
        str | None,
        Flag("--bar", "B", "Bar length, such as 5m or 1d. [default: the tape's, else 1m]"),
    ] = None
    horizons: Annotated[
        list[Annotated[int, Meta(ge=1, le=500)]],
        Separator(","),
        Flag("--horizon", "N", "Forecast this many bars ahead. Repeat for more. [default: 1]"),
        Keyword("Numbers of bars to forecast, such as [1, 10]. [default: 1]", int | Sequence[int]),
    ] = field(default_factory=lambda: [1])
    returns: Annotated[Literal["log", "simple"], Flag("--returns", "R", "log or simple.")] = "log"
    test_window: Annotated[
        int, Meta(ge=2, le=100_000), Flag("--test-window", "N", "Bars in the rolling backtests.")
    ] = 250
    false_alarm_every: Annotated[
        str, Flag("--false-alarm-every", "D", "The least mean time to a false drift alarm.")
    ] = "100y"
    primary_model: Annotated[
        str | None,
        Flag("--primary-model", "M", "The label of the model to act on. [default: the first]"),
    ] = None
    primary_portfolio_model: Annotated[
        str | None,
        Flag("--primary-portfolio-model", "M", "The same of portfolios. [default: portfolio-auto]"),
    ] = None
    alert_level: Annotated[
        float | str | None,
        Flag("--alert-level", "L", "The level to act on. [default: 99, or else the highest]"),
    ] = None
    breach_levels: Annotated[
        list[str | float] | None,
        Separator(","),
        Keyword("The levels whose breaches raise alerts. [default: all]", Sequence[float | str]),
    ] = None
    limits: Annotated[
        list[LimitTable],
        Keyword('Such as [{"level": 0.99, "var": 0.05}].', Sequence[Mapping[str, object]]),
    ] = []
    stale_after: Annotated[
        str | None, Flag("--stale-after", "D", "Silence that makes a feed stale. [default: 5 bars]")
    ] = None
    subscribers: list[SubscriberTable] = []

    # Splits, calendars and portfolios
    splits: Annotated[
        list[str],
        Separator(";"),
        Flag("--split", "S", "A known split, like AAPL,2020-08-31,4:1. Repeat for more."),
        Keyword('Known splits, such as ["AAPL,2020-08-31,4:1"].', Sequence[str]),
    ] = []
    splits_file: Annotated[
        str | None,
        Flag("--splits-file", "FILE", "Known splits, one on each line."),
        Keyword("A file of known splits, one on each line.", FilePath),
    ] = None
    calendars: Annotated[
        list[str],
        Separator(";"),
        Flag("--calendar", "C", "An exchange's hours, like XNYS or '*.L=XLON'. Repeat for more."),
        Keyword('Exchange calendars, such as ["XNYS", "*.L=XLON"].', Sequence[str]),
    ] = []
    positions: Annotated[
        list[str],
        Separator(os.pathsep),
        Flag("--positions", "FILE", "Portfolios: symbols with weights or quantities."),
        Keyword("Symbols with weights or quantities: a file, a dict, a series or a frame.", object),
    ] = []
    positions_columns: Annotated[
        list[str],
        Separator(";"),
        Flag("--positions-column", "ROLE=NAME", "Such as quantity=Held. Repeat for more."),
        Keyword('Their columns by role, such as {"quantity": "Held"}.', Mapping[str, str]),
    ] = []
    positions_options: Annotated[
        list[str],
        Separator(";"),
        Flag("--positions-option", "KEY=VALUE", "Such as sheet=2, or sizes=percent."),
        Keyword('How their files are read, such as {"sheet": 2}.', Mapping[str, object]),
    ] = []
    base_currency: Annotated[
        Annotated[str, Meta(pattern=r"\A[A-Za-z]{3}\Z")] | None,
        Flag("--base-currency", "CODE", "The currency of portfolios' figures, like USD."),
    ] = None
    rates: Annotated[
        list[str],
        Separator(","),
        Flag("--rate", "SYMBOL", "An exchange rate that no warm-up has. Repeat for more."),
        Keyword('The exchange rates that will be fed, such as ["EURUSD"].', Sequence[str]),
    ] = []
    portfolio_window: Annotated[
        int, Meta(ge=2, le=5000), Keyword("Scenarios in a portfolio's historical simulation.")
    ] = 250
    portfolio_decay: Annotated[
        float, Meta(gt=0, lt=1), Keyword("The EWMA decay that filters those scenarios.")
    ] = 0.94
    portfolio_wait: str | None = None
    scenarios: Annotated[
        list[ScenarioTable],
        Keyword(
            'A TOML file, or a list such as [{"name": "crash", "shocks": {"*": "-20%"}}].',
            FilePath | Sequence[Mapping[str, object]],
        ),
    ] = []
    scenarios_file: Annotated[
        str | None, Flag("--scenarios", "FILE", "Stress scenarios, as [[scenarios]] in TOML.")
    ] = None
    max_age: Annotated[
        str | None,
        Flag("--max-age", "D", "Exit with 4 if a last close is older than this, such as 3d."),
        Keyword('Set `is_stale` if a last close is older than this, such as "3d".'),
    ] = None

    # Backtests
    dq_lags: Annotated[
        int, Meta(ge=1, le=50), Flag("--dq-lags", "N", "Lagged hits in the DQ test.")
    ] = 4
    dq_squared_return: Annotated[
        bool,
        Flag("--dq-squared-return", None, "Add the last squared return to DQ, as R's GAS does."),
    ] = False
    z2_breach_level: Annotated[
        float | str | None,
        Flag("--z2-breach-level", "L", "Also give Pele's Z2, on this level's breaches."),
    ] = None

    # Plugins and batched models
    plugins: Annotated[
        list[str],
        Separator(os.pathsep),
        Flag("--plugin", "FILE", "A .py file or module that registers models."),
    ] = []
    batch_size: Annotated[
        int, Meta(ge=1, le=4096), Flag("--batch-size", "N", "Windows in a call of TimesFM.")
    ] = 32
    batch_wait: Annotated[str, Keyword("How long TimesFM waits to fill a batch.")] = "50ms"
    in_sample: Annotated[
        bool, Flag("--in-sample", None, "Score a head on dates that it was trained on.")
    ] = False
    llm_concurrency: Annotated[int, Meta(ge=1, le=256), Keyword("LLM requests at once.")] = 8
    llm_timeout: Annotated[str, Keyword("How long to wait for an LLM's reply.")] = "60s"
    max_requests: Annotated[
        int, Meta(ge=0), Flag("--max-requests", "N", "Cap on LLM requests: a replay's, or a day's.")
    ] = 10_000
    max_tokens: Annotated[
        Annotated[int, Meta(ge=0)] | None,
        Flag("--max-tokens", "N", "The same cap, on tokens."),
        Keyword("Cap on LLM tokens: a replay's, or a day's.", int),
    ] = None
    cache: Annotated[
        str,
        Meta(min_length=1),
        Flag("--cache", "DIR", "Keeps LLM replies, or `none`."),
        Keyword('The folder that keeps LLM replies, or "none".', FilePath),
    ] = "tailgauge-cache"
    cache_megabytes: Annotated[int, Meta(ge=1), Keyword("The bound on that cache.")] = 1000

    # The live monitor
    sources: list[SourceTable] = []
    grace: Annotated[str, Flag("--grace", "D", "Wait for ticks out of order.")] = "1s"
    max_future: str = "10s"
    idle: str = "5s"
    checkpoint: str = "5s"
    warm_up: Annotated[
        list[str],
        Separator(os.pathsep),
        Flag("--warm-up", "TAPE", "History that trains new symbols."),
    ] = []
    host: Annotated[str, Meta(min_length=1), Flag("--host", "ADDRESS", "Where HTTP listens.")] = (
        "127.0.0.1"
    )
    port: Annotated[int, Meta(ge=0, le=65535), Flag("--port", "N", "The HTTP port.")] = 8750
    token: Annotated[str | None, Secret()] = None
    token_file: Annotated[
        str | None, Flag("--token-file", "FILE", "Holds the HTTP token. Or set TAILGAUGE_TOKEN.")
    ] = None
    feed_token: Annotated[str | None, Secret()] = None
    feed_token_file: str | None = None
    read_token: Annotated[str | None, Secret()] = None
    read_token_file: str | None = None
    allow_unauthenticated: Annotated[
        bool, Flag("--allow-unauthenticated", None, "Listen beyond this machine with no token.")
    ] = False
    max_series: Annotated[int, Meta(ge=0)] = 100_000
    max_symbols: Annotated[int, Meta(ge=1), Keyword("The most symbols to monitor.")] = 20_000
    history_bars: Annotated[
        int,
        Meta(ge=0, le=10_000_000),
        Flag("--history-bars", "N", "Bars of history to keep for each symbol."),
    ] = 2500
    state: Annotated[str, Flag("--state", "DIR", "State without Kafka.")] = "tailgauge-state"

    # Kafka
    kafka: Annotated[str | None, Flag("--kafka", "HOST:PORT", "The Kafka broker.")] = None
    kafka_tls: bool = False
    kafka_ca_file: str | None = None
    kafka_cert_file: str | None = None
    kafka_key_file: str | None = None
    kafka_sasl_mechanism: (
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None
    ) = None
    kafka_username: str | None = None
    kafka_password: Annotated[str | None, Secret()] = None
    kafka_password_file: str | None = None
    kafka_oauth_url: str | None = None
    kafka_oauth_scope: str | None = None
    kafka_oauth_token_file: str | None = None
    kafka_oauth_extensions: Annotated[list[str], Separator(",")] = []
    kafka_session_timeout: str = "20s"
    topic_prefix: Annotated[str, Flag("--topic-prefix", "P", "Start of the topics' names.")] = (
        "tailgauge"
    )
    partitions: Annotated[int, Meta(ge=1, le=10_000)] = 8
    worker_id: Annotated[
        Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{1,200}$")] | None,
        Flag("--worker-id", "ID", "A name under which a worker rejoins its group."),
    ] = None
    advertise: Annotated[
        str | None,
        Flag("--advertise", "URL", "Where other workers reach this one. [default: its own]"),
    ] = None


def _marks(kind: type[Mark]) -> dict[str, Mark]:
    """Find the settings that have a mark of this kind, and return each one's mark by its key."""
    return {
        key: mark
        for key, annotation in get_type_hints(SettingsSchema, include_extras=True).items()
        for mark in getattr(annotation, "__metadata__", ())
        if isinstance(mark, kind)
    }


TYPES = get_type_hints(SettingsSchema)
FLAGS = _marks(Flag)
KEYWORDS = _marks(Keyword)
SEPARATORS = _marks(Separator)
SECRETS = _marks(Secret)


def help_with_default(key: str, text: str) -> str:
    """Add a setting's default to its help, if the default is a number or a text."""
    default = getattr(SettingsSchema(), key)
    return f"{text} [default: {default}]" if type(default) in (int, float, str) else text
