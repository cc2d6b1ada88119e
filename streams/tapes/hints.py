"""The flags that override the reader's guesses."""

import math
from dataclasses import dataclass
from numbers import Real

from streams.errors import TailgaugeError


@dataclass(frozen=True)
class Hints:
    """What the user has said about a tape. None leaves it to the reader."""

    time_column: str | None = None
    symbol_column: str | None = None
    price_column: str | None = None
    day_first: bool | None = None
    symbol: str | None = None
    """The name for a tape of one series."""


@dataclass(frozen=True, kw_only=True)
class ForecastHints:
    """What the user has said about a file of forecasts."""

    time_column: str | None = None
    symbol_column: str | None = None
    model_column: str | None = None
    return_column: str | None = None
    loss_column: str | None = None
    var_column: str | None = None
    es_column: str | None = None
    position_column: str | None = None
    volatility_column: str | None = None
    day_first: bool | None = None
    var_sign: str | None = None
    var_scale: float | None = None
    position: float | None = None

    def __post_init__(self) -> None:
        if self.var_sign not in (None, "loss", "return"):
            raise TailgaugeError(f"--var-sign is loss or return, not {self.var_sign!r}.")
        for flag, amount in (("--var-scale", self.var_scale), ("--position", self.position)):
            if amount is not None and not (isinstance(amount, Real) and 0 < amount < math.inf):
                raise TailgaugeError(f"{flag} must be a number above zero, not {amount!r}.")
        if self.return_column and self.loss_column:
            raise TailgaugeError("Pass only one of --return-column and --loss-column.")
        if sum(x is not None for x in (self.var_scale, self.position, self.position_column)) > 1:
            raise TailgaugeError("Pass only one of --var-scale, --position and --position-column.")
