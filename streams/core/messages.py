"""The messages that the monitor sends out. Each has an `id` that is the same on every run."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Literal, TypeVar, cast

import msgspec

from backtest.running import Span

Reason = Literal[
    "malformed",
    "future",
    "late",
    "bad_price",
    "wrong_partition",
    "too_large",
    "too_many_symbols",
    "halted",
    "bad_correction",
    "unchanged",
    "bad_quote",
    "forbidden",
]
AlertKind = Literal[
    "breach",
    "limit",
    "kupiec",
    "christoffersen",
    "traffic_light",
    "drift",
    "stale_feed",
    "stale_position",
    "bad_price",
    "suspect_price",
    "frozen_price",
    "model_failing",
    "symbol_halted",
    "correction",
    "split",
    "challenger",
    "test",
]
Severity = Literal["info", "warning", "critical"]
Status = Literal["firing", "resolved", "provisional", "confirmed", "withdrawn"]
Measure = Literal["var", "es", "var_money", "es_money", "loss_money", "stress_money"]
TOLD_ONCE: tuple[AlertKind, ...] = ("correction", "split", "challenger", "test")
"""These never fire or resolve."""
RANKS: dict[Severity, int] = {"info": 0, "warning": 1, "critical": 2}


def or_none(figure: float) -> float | None:
    return None if math.isnan(figure) else figure


class Forecast(msgspec.Struct, frozen=True, gc=False):
    model: str
    level: float
    var: float
    es: float | None
    """None from a user's model that gives only VaR."""


class ScoredForecast(Forecast, frozen=True, gc=False):
    breach: bool


class HorizonForecast(Forecast, frozen=True, omit_defaults=True, gc=False):
    """The loss over the next `horizon` bars. Only a portfolio's is in money too."""

    horizon: int
    rule: str
    var_money: float | None = None
    es_money: float | None = None


class PortfolioForecast(Forecast, frozen=True, omit_defaults=True):
    var_money: float | None
    es_money: float | None
    """None for weights with no capital."""
    contributions: dict[str, float]
    """Each position's part of `es`, and each foreign currency's."""
    var_contributions: dict[str, float] | None = None
    """The same of `var`, from `portfolio-auto`."""


class Holding(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    symbol: str
    quantity: float | None
    price: float | None
    weight: float | None
    exposure: float | None
    stale: bool
    """It had no price in the last bar, though its market was open."""
    history: int
    """How many of the window's returns it has."""
    suspect: bool = False
    """Its symbol, proxy or rate has a suspect close."""
    currency: str | None = None
    """That of its `price`. Its `exposure` is in the portfolio's."""
    contracts: float | None = None
    """If it has a multiplier, by which these make its `quantity`."""
    proxy: str | None = None
    split_factor: float | None = None
    """By which splits have multiplied the quantity that was given."""


class Holdings(msgspec.Struct, frozen=True, omit_defaults=True):
    value: float | None
    """What the fractions are of."""
    basis: Literal["capital", "gross"]
    positions: list[Holding]
    currency: str | None = None


class Risk(msgspec.Struct, frozen=True, omit_defaults=True, rename={"bar_return": "return"}):
    """A bar has closed: how its own forecasts did, and the forecasts for the next."""

    id: str
    symbol: str
    time: str
    bar: str
    price: float
    bar_return: float
    scored: list[ScoredForecast]
    next: list[Forecast]
    follow_up: bool = False
    """Its bar has had a message. This has the `next` of a batched or new model or positions."""
    portfolio: Holdings | None = None
    part: tuple[int, int] | None = None
    """Which of how many, if its positions are spread over several messages to fit a topic."""
    suspect: bool = False
    """The figures rest on a close that is probably wrong, and is not yet corrected or accepted."""
    horizons: list[HorizonForecast] = []
    """Those of `next` over several bars, if the settings ask for any."""


class Acknowledgement(msgspec.Struct, frozen=True, gc=False):
    note: str
    time: str
    role: str


class Alert(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """An alarm began or ceased to fire, or a breach was seen or settled."""

    id: str
    kind: AlertKind
    severity: Severity
    status: Status
    symbol: str
    model: str | None
    level: float | None
    window: Span | None
    time: str
    message: str
    measure: Measure | None
    value: float | None
    threshold: float | None
    alarm_id: str
    """The same in every alert of one alarm."""
    actionable: bool | None = None
    """Whether it needs a person. It is None only until the alert leaves the core."""
    silenced_by: str | None = None
    """The id of a silence that keeps it from people."""
    acknowledged: Acknowledgement | None = None
    """Only in a list of the alarms that stand now."""

    @property
    def is_handled(self) -> bool:
        return bool(self.silenced_by or self.acknowledged)

    @property
    def is_open(self) -> bool:
        """Whether a later alert will settle it."""
        return self.status in ("firing", "provisional") and self.kind != "test"

    @property
    def size(self) -> float:
        """How far past its threshold, to rank alerts of one kind. Zero where that means nothing."""
        if self.value is None or self.threshold is None:
            return 0.0
        if self.kind in ("kupiec", "christoffersen"):
            return 1.0 - self.value
        return self.value - self.threshold if self.kind == "breach" else self.value / self.threshold

    @property
    def is_relief(self) -> bool:
        return self.status in ("resolved", "withdrawn")


class Rejection(msgspec.Struct, frozen=True, gc=False):
    """A line of input that was not used, where it was, and why."""

    id: str
    reason: Reason
    message: str
    partition: int
    offset: int
    line: int
    text: str


_Message = TypeVar("_Message", Risk, Alert)


class Outputs:
    """What some input led to. Messages are built only when `risk` or `alerts` is first read."""

    def __init__(
        self,
        symbols: Sequence[str] = (),
        triage: Callable[[], Callable[[Alert], Alert]] | None = None,
    ) -> None:
        """If `symbols` are given, the messages are listed in their order.

        Whenever alerts are added, `triage` gives the function that marks them.
        """
        self.rejections: list[Rejection] = []
        self.accepted: dict[str, int] = {}
        """For each symbol that sent ticks, how many of its prices were used."""
        self.forwarded: list[tuple[str, bytes]] = []
        """Records between portfolios and their symbols, for the host to write into the input."""
        self.corrected: set[str] = set()
        """The names whose open alerts may have other figures or marks, with no alert to say so."""
        self.repeating_weekends: list[str] = []
        """The symbols whose weekends have just been found to repeat Friday."""
        self._symbols, self._triage = symbols, triage
        self._risk: list[Iterable[Risk]] = [[]]
        self._alerts: list[Iterable[Alert]] = [[]]

    def add(self, risk: Iterable[Risk] = (), alerts: Iterable[Alert] = ()) -> None:
        """Either may be a generator, which is not run until its messages are read."""
        self._risk.append(risk)
        self._alerts.append(map(self._triage(), alerts) if self._triage and alerts else alerts)

    def join(self, later: "Outputs") -> None:
        """Add what later input led to."""
        self.add(later.risk, later.alerts)
        self.rejections += later.rejections
        self.forwarded += later.forwarded
        self.corrected |= later.corrected
        self.repeating_weekends += later.repeating_weekends
        for name, count in later.accepted.items():
            self.accepted[name] = self.accepted.get(name, 0) + count

    @property
    def risk(self) -> list[Risk]:
        return self._built(self._risk)

    @property
    def alerts(self) -> list[Alert]:
        return self._built(self._alerts)

    def _built(self, parts: list[Iterable[_Message]]) -> list[_Message]:
        """The first part is the list of those that have been built."""
        messages = cast(list[_Message], parts[0])
        if len(parts) > 1:
            messages.extend(chain.from_iterable(parts[1:]))
            del parts[1:]
            if len(self._symbols) > 1 and len(messages) > 1:
                places = {symbol: place for place, symbol in enumerate(self._symbols)}
                messages.sort(key=lambda message: places[message.symbol])
        return messages
