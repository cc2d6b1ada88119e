"""The Python API: backtests of files or frames, and the names that `tailgauge` exports."""

import logging
import os
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from forecasters.protocol import Forecaster, Options
from streams.core.levels import parse_levels
from streams.core.rules import ReturnKind
from streams.engines.roster import Roster
from streams.errors import TailgaugeError
from streams.replay.batched import BatchedReplay
from streams.replay.evaluate import evaluate_forecasts
from streams.replay.period import Period
from streams.replay.result import Backtest
from streams.replay.run import replay_tape
from streams.tapes.forecasts import read_forecasts
from streams.tapes.frames import is_frame
from streams.tapes.hints import ForecastHints, Hints
from streams.tapes.reader import read_tape
from streams.tapes.table import read_table
from tailgauge import __version__
from tailgauge.monitor import Monitor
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
    false_alarm_every: str | None = None,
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
    limits: Sequence[Mapping[str, object]] | None = None,
    breach_levels: Sequence[float | str] | None = None,
    batch_size: int | None = None,
    batch_wait: str | None = None,
    in_sample: bool | None = None,
    llm_concurrency: int | None = None,
    llm_timeout: str | None = None,
    max_requests: int | None = None,
    max_tokens: int | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Backtest:
    """Backtest as `tailgauge replay` does; `start` and `end` are its --from and --to."""
    settings = make_settings(
        models=models,
        levels=levels,
        bar=bar,
        returns=returns,
        test_window=test_window,
        false_alarm_every=false_alarm_every,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
        limits=limits,
        breach_levels=breach_levels,
        batch_size=batch_size,
        batch_wait=batch_wait,
        in_sample=in_sample,
        llm_concurrency=llm_concurrency,
        llm_timeout=llm_timeout,
        max_requests=max_requests,
        max_tokens=max_tokens,
        cache=cache,
    )
    period = _period(start, end)
    listed = tapes if isinstance(tapes, list | tuple) and tapes else [tapes]
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    tape = read_tape([_path_or_frame(data) for data in listed], hints)
    rules = settings.rules(tape)
    choices = settings.choices(rules.levels)
    with Roster(rules, settings.engine_limits(), live=False) as roster:
        batched = BatchedReplay(tape, roster, period)
        if batched.estimate.requests:
            logging.getLogger("tailgauge").warning("This replay will send %s.", batched.estimate)
        return replay_tape(tape, batched, period, choices, __version__)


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
    false_alarm_every: str | None = None,
    dq_lags: int | None = None,
    dq_squared_return: bool | None = None,
    z2_breach_level: float | str | None = None,
) -> Backtest:
    """Backtest forecasts made elsewhere, as `tailgauge evaluate` does.

    The result's `readings` say which signs and units were assumed. Printing it shows them.
    """
    settings = make_settings(
        test_window=test_window,
        false_alarm_every=false_alarm_every,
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
    design = settings.design(file.models, file.levels)
    return evaluate_forecasts(
        file, design, settings.positive_duration("false_alarm_every"), __version__
    )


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
