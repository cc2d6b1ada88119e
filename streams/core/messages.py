"""What the monitor says to the world. Each has an `id` that is the same on every run."""

import math
from typing import Literal, NamedTuple

import msgspec

from backtest.running import Span

Reason = Literal["malformed", "future", "late", "bad_price", "wrong_partition"]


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
    """It only adds a batched model's `next` to a bar that has had its message."""


class Alert(msgspec.Struct, frozen=True, gc=False):
    """An alarm began or ceased to fire."""

    id: str
    kind: str
    severity: Literal["warning"]
    status: Literal["firing", "resolved"]
    symbol: str
    model: str | None
    level: float | None
    window: Span | None
    time: str
    message: str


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
