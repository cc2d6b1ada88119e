"""What the monitor says to the world. Each has an `id` that is the same on every run."""

import math
from typing import Literal, NamedTuple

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
    "model_failing",
    "symbol_halted",
    "test",
]
Severity = Literal["info", "warning", "critical"]
Status = Literal["firing", "resolved", "provisional", "confirmed", "withdrawn"]
Measure = Literal["var", "es"]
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


class PortfolioForecast(Forecast, frozen=True):
    var_money: float | None
    es_money: float | None
    """None for weights with no capital."""
    contributions: dict[str, float]
    """Each position's part of `es`."""


class Holding(msgspec.Struct, frozen=True, gc=False):
    symbol: str
    quantity: float | None
    price: float | None
    weight: float | None
    exposure: float | None
    stale: bool
    """It had no price in the last bar, though its market was open."""
    history: int
    """How many of the window's returns it has."""


class Holdings(msgspec.Struct, frozen=True):
    value: float | None
    """What the fractions are of."""
    basis: Literal["capital", "gross"]
    positions: list[Holding]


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


class Alert(msgspec.Struct, frozen=True, gc=False):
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


class Outputs(NamedTuple):
    risk: list[Risk]
    alerts: list[Alert]
    rejections: list[Rejection]
    accepted: dict[str, int]
    """For each symbol that was heard from, the prices that were used."""
    forwarded: list[tuple[str, bytes]]
    """Records between portfolios and their symbols, for the host to write into the input."""

    @classmethod
    def none(cls) -> "Outputs":
        return cls([], [], [], {}, [])

    def marks(self) -> tuple[int, int, int, int]:
        return len(self.risk), len(self.alerts), len(self.rejections), len(self.forwarded)

    def go_back(self, marks: tuple[int, int, int, int]) -> None:
        """Drop what was added since `marks`."""
        risk, alerts, rejections, forwarded = marks
        del self.risk[risk:], self.alerts[alerts:]
        del self.rejections[rejections:], self.forwarded[forwarded:]
