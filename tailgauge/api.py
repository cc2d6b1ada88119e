"""The Python API: backtests of files or frames, and the names that `tailgauge` exports."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

from forecasters.protocol import Forecaster, Options
from forecasters.registry import suggest
from streams.core.config import ReturnKind
from streams.core.levels import parse_levels
from streams.errors import TailgaugeError
from streams.files.formats.frames import is_frame
from streams.files.hints import FileHints, ForecastHints, Hints
from streams.files.period import Period
from streams.files.readers.forecasts import read_forecasts
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.evaluate import evaluate_forecasts
from streams.hosts.replay.result import Backtest
from streams.hosts.replay.run import replay_tape
from streams.inference.roster import Roster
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

HintsT = TypeVar("HintsT", bound=FileHints)

Data = Any
"""The path of a file or a folder, a pandas frame or series, or a polars frame."""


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
    dq_lags: int | None = None,
    dq_squared_return: bool | None = None,
    z2_breach_level: float | str | None = None,
    limits: Sequence[Mapping[str, object]] | None = None,
    breach_levels: Sequence[float | str] | None = None,
    splits: Sequence[str] | None = None,
    splits_file: str | os.PathLike[str] | None = None,
    calendars: Sequence[str] | None = None,
    positions: str | os.PathLike[str] | None = None,
    portfolio_window: int | None = None,
    portfolio_decay: float | None = None,
    batch_size: int | None = None,
    batch_wait: str | None = None,
    in_sample: bool | None = None,
    llm_concurrency: int | None = None,
    llm_timeout: str | None = None,
    max_requests: int | None = None,
    max_tokens: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Backtest:
    """Backtest as `tailgauge replay` does; `start` and `end` are its --from and --to.

    `reading` takes the flags that say how a tape is read, such as `price_column` and `timezone`.
    """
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
        splits=splits,
        splits_file=splits_file,
        calendars=calendars,
        positions=positions,
        portfolio_window=portfolio_window,
        portfolio_decay=portfolio_decay,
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
    hints = _hints(Hints, reading)
    tape = settings.read_tape([_path_or_frame(data) for data in listed], hints)
    config = settings.config(tape)
    choices = settings.choices(config.levels)
    with Roster(config, settings.engine_limits(), live=False) as roster:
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
    test_window: int | None = None,
    false_alarm_every: str | None = None,
    dq_lags: int | None = None,
    dq_squared_return: bool | None = None,
    z2_breach_level: float | str | None = None,
    **reading: Any,
) -> Backtest:
    """Backtest forecasts made elsewhere, as `tailgauge evaluate` does.

    The result's `readings` say which signs and units were assumed. Printing it shows them.
    `reading` takes the flags that say how the file is read, such as `var_column` and `position`.
    """
    settings = make_settings(
        test_window=test_window,
        false_alarm_every=false_alarm_every,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    hints = _hints(ForecastHints, reading)
    asked = parse_levels(
        [] if level is None else [level] if isinstance(level, str | int | float) else level
    )
    file = read_forecasts(_path_or_frame(forecasts), hints, asked, _period(start, end))
    design = settings.design(file.models, file.levels)
    return evaluate_forecasts(
        file, design, settings.positive_duration("false_alarm_every"), __version__
    )


def _hints(kind: type[HintsT], given: Mapping[str, Any]) -> HintsT:
    known = [field.name for field in fields(kind)]
    for key in given:
        if key not in known:
            raise TailgaugeError(f"There is no keyword {key!r}. {suggest(key, known)}")
    return kind(**given)


def _period(start: str | date | None, end: str | date | None) -> Period:
    first, last = (None if moment is None else str(moment) for moment in (start, end))
    return parse_period(first, last)


def _path_or_frame(data: Data) -> Any:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if not is_frame(data):
        raise TailgaugeError(
            f"A {type(data).__name__} cannot be read. Give the path of a file or a folder, or a "
            "pandas or polars frame."
        )
    return data
