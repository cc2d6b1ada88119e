"""The Python API: backtests of files or frames, and a live monitor inside your own process."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from forecasters.protocol import Forecaster, Options
from streams.core.levels import parse_levels
from streams.core.messages import Alert, Rejection, Risk
from streams.core.partition import Message, Partition
from streams.core.reading import Reading, readings
from streams.core.rules import ReturnKind
from streams.errors import TailgaugeError
from streams.replay.evaluate import evaluate_forecasts
from streams.replay.result import Backtest
from streams.replay.run import Period, replay_tape
from streams.tapes.forecasts import read_forecasts
from streams.tapes.frames import is_frame
from streams.tapes.hints import ForecastHints, Hints
from streams.tapes.reader import read_tape
from streams.tapes.table import read_table
from tailgauge import __version__
from tailgauge.plugins import register
from tailgauge.settings import make_settings, parse_period

__all__ = [
    "Backtest",
    "Forecaster",
    "Monitor",
    "Options",
    "TailgaugeError",
    "evaluate",
    "register",
    "replay",
]

Data = Any
"""The path of a CSV or Parquet file, a pandas frame or series, or a polars frame."""


def replay(
    tapes: Data | Sequence[Data],
    *,
    models: Sequence[str] | None = None,
    levels: Sequence[float | str] | None = None,
    bar: str | None = None,
    returns: ReturnKind | None = None,
    test_window: int | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    time_column: str | None = None,
    symbol_column: str | None = None,
    price_column: str | None = None,
    day_first: bool | None = None,
    symbol: str | None = None,
    dq_lags: int | None = None,
    dq_squared_return: bool | None = None,
    z2_breach_level: float | str | None = None,
) -> Backtest:
    """Backtest as `tailgauge replay` does; `start` and `end` are its --from and --to."""
    settings = make_settings(
        models=models,
        levels=levels,
        bar=bar,
        returns=returns,
        test_window=test_window,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    period = _period(start, end)
    listed = tapes if isinstance(tapes, list | tuple) and tapes else [tapes]
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    tape = read_tape([_path_or_frame(data) for data in listed], hints)
    rules = settings.rules(tape)
    return replay_tape(tape, rules, period, settings.choices(rules.levels), __version__)


def evaluate(
    forecasts: Data,
    level: float | str | Sequence[float | str] | None = None,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    var_sign: str | None = None,
    var_scale: float | None = None,
    position: float | None = None,
    time_column: str | None = None,
    symbol_column: str | None = None,
    model_column: str | None = None,
    return_column: str | None = None,
    loss_column: str | None = None,
    var_column: str | None = None,
    es_column: str | None = None,
    position_column: str | None = None,
    volatility_column: str | None = None,
    day_first: bool | None = None,
    test_window: int | None = None,
    dq_lags: int | None = None,
    dq_squared_return: bool | None = None,
    z2_breach_level: float | str | None = None,
) -> Backtest:
    """Backtest forecasts made elsewhere, as `tailgauge evaluate` does.

    The result's `readings` say which signs and units were assumed. Printing it shows them.
    """
    settings = make_settings(
        test_window=test_window,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    hints = ForecastHints(
        var_sign=var_sign,
        var_scale=var_scale,
        position=position,
        time_column=time_column,
        symbol_column=symbol_column,
        model_column=model_column,
        return_column=return_column,
        loss_column=loss_column,
        var_column=var_column,
        es_column=es_column,
        position_column=position_column,
        volatility_column=volatility_column,
        day_first=day_first,
    )
    asked = parse_levels(
        [] if level is None else [level] if isinstance(level, str | int | float) else level
    )
    file = read_forecasts(read_table(_path_or_frame(forecasts)), hints, asked, _period(start, end))
    return evaluate_forecasts(file, settings.design(file.models, file.levels), __version__)


def _period(start: str | date | None, end: str | date | None) -> Period:
    first, last = (None if moment is None else str(moment) for moment in (start, end))
    return parse_period(first, last)


def _path_or_frame(data: Data) -> Any:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if not is_frame(data):
        raise TailgaugeError(
            f"A {type(data).__name__} cannot be read. Give the path of a CSV or Parquet file, or a "
            "pandas or polars frame."
        )
    return data


class Update(NamedTuple):
    """What some ticks led to: the messages that a worker would put on its three topics."""

    risk: list[Risk]
    alerts: list[Alert]
    rejected: list[Rejection]


class Monitor:
    """The live core, driven by you. It stores nothing, and only ticks move its clocks."""

    def __init__(
        self,
        *,
        models: Sequence[str] | None = None,
        levels: Sequence[float | str] | None = None,
        bar: str | None = None,
        returns: ReturnKind | None = None,
        test_window: int | None = None,
        grace: str | None = None,
    ) -> None:
        self._rules = make_settings(
            models=models,
            levels=levels,
            bar=bar,
            returns=returns,
            test_window=test_window,
            grace=grace,
        ).rules()
        self._partition = Partition(self._rules, {})

    def feed(self, ticks: Mapping[str, object] | Iterable[Mapping[str, object]]) -> Update:
        """Take one or many ticks like {"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1}."""
        listed = [ticks] if isinstance(ticks, Mapping) else list(ticks)
        body = msgspec.json.Encoder(enc_hook=_plain).encode_lines(listed)
        if not body:
            return Update([], [], [])
        message = Message(self._partition.ledger.offset + 1, time.time_ns() // 1000, body)
        outputs = self._partition.apply([message])
        return Update(outputs.risk, outputs.alerts, outputs.rejections)

    def risk(self) -> list[Reading]:
        """The current forecast and backtest of every symbol, model and level."""
        views = self._partition.views.values()
        return [row for view in views for row in readings(view, self._rules)]


def _plain(value: object) -> object:
    """Numbers from numpy and times from pandas, which JSON does not know."""
    if isinstance(value, date):
        return value.isoformat()
    if item := getattr(value, "item", None):
        return item()
    return dict(value) if isinstance(value, Mapping) else str(value)
