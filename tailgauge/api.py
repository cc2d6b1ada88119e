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
from tailgauge.keywords import pop_settings, with_keywords
from tailgauge.monitor import Monitor
from tailgauge.periods import parse_period
from tailgauge.plugins import register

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

_REPLAY_KEYWORDS = """
    models levels bar returns test_window false_alarm_every start end dq_lags dq_squared_return
    z2_breach_level limits breach_levels splits splits_file calendars positions portfolio_window
    portfolio_decay batch_size batch_wait in_sample llm_concurrency llm_timeout max_requests
    max_tokens cache
"""
_EVALUATE_KEYWORDS = "test_window false_alarm_every dq_lags dq_squared_return z2_breach_level"


@with_keywords(_REPLAY_KEYWORDS, rest="reading")
def replay(
    tapes: Data | Sequence[Data],
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    **keywords: Any,
) -> Backtest:
    """Backtest as `tailgauge replay` does; `start` and `end` are its --from and --to.

    `reading` takes the flags that say how a tape is read, such as `price_column` and `timezone`.
    """
    settings = pop_settings(_REPLAY_KEYWORDS, keywords)
    period = _period(start, end)
    listed = tapes if isinstance(tapes, list | tuple) and tapes else [tapes]
    hints = _hints(Hints, keywords)
    tape = settings.read_tape([_path_or_frame(data) for data in listed], hints)
    config = settings.config(tape)
    choices = settings.choices(config.levels)
    with Roster(config, settings.engine_limits(), live=False) as roster:
        batched = BatchedReplay(tape, roster, period)
        if batched.estimate.requests:
            logging.getLogger("tailgauge").warning("This replay will send %s.", batched.estimate)
        return replay_tape(tape, batched, period, choices, __version__)


@with_keywords(_EVALUATE_KEYWORDS, rest="reading")
def evaluate(
    forecasts: Data,
    level: float | str | Sequence[float | str] | None = None,
    *,
    start: str | date | None = None,
    end: str | date | None = None,
    **keywords: Any,
) -> Backtest:
    """Backtest forecasts made elsewhere, as `tailgauge evaluate` does.

    The result's `readings` say which signs and units were assumed. Printing it shows them.
    `reading` takes the flags that say how the file is read, such as `var_column` and `position`.
    """
    settings = pop_settings(_EVALUATE_KEYWORDS, keywords)
    hints = _hints(ForecastHints, keywords)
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
