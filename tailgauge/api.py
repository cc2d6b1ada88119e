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
from streams.files.period import Period, parse_period
from streams.files.readers.forecasts import read_forecasts
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.evaluate import evaluate_forecasts
from streams.hosts.replay.result import Backtest
from streams.hosts.replay.run import replay_tape
from streams.inference.roster import Roster
from tailgauge import __version__
from tailgauge.keywords import pop_settings, with_keywords
from tailgauge.monitor import Monitor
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
    z2_breach_level limits breach_levels splits splits_file calendars positions base_currency
    portfolio_window portfolio_decay batch_size batch_wait in_sample llm_concurrency llm_timeout
    max_requests max_tokens cache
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
    """Backtest models on historical prices, as `tailgauge replay` does.

    Args:
        tapes: The path of a file or a folder, a pandas frame or series, a polars frame, or a list
            of these.
        start: The first date or time to score. Earlier bars still train the models.
        end: The last date or time to score.
        **reading: The command's flags that say how to read a tape, with `_` for `-`, such as
            `price_column` and `timezone`.

    Example:
        >>> import tailgauge
        >>> from arch.data import sp500
        >>> prices = sp500.load()["Adj Close"].rename("SP500")
        >>> result = tailgauge.replay(prices, models=["ewma"], levels=[0.99], start="2018-01-01")
        >>> result.summary.select("symbol", "observations", "breaches").row(0)
        ('SP500', 251, 8)
    """
    settings = pop_settings(_REPLAY_KEYWORDS, keywords)
    period = _period(start, end)
    listed = tapes if isinstance(tapes, list | tuple) and tapes else [tapes]
    hints = _make_hints(Hints, keywords)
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
    """Backtest forecasts that were made elsewhere, as `tailgauge evaluate` does.

    The result's `readings` say which signs and units were assumed. Printing it shows them.

    Args:
        forecasts: The path of a file, or a pandas or polars frame. Each row has a bar's `return`,
            the `var` that was forecast for it, and perhaps `es`, `time`, `symbol` and `model`.
        level: The VaR's confidence level, unless a column or a header gives it. If the data has
            several levels, one or a list selects among them.
        start: The first date or time to score.
        end: The last date or time to score.
        **reading: The command's flags that say how to read the file, with `_` for `-`, such as
            `var_column` and `position`.

    Example:
        >>> import polars as pl
        >>> import tailgauge
        >>> forecasts = pl.DataFrame({"return": [0.01, -0.01, 0.005, -0.03] * 250, "var": 0.02})
        >>> result = tailgauge.evaluate(forecasts, 0.99)
        >>> result.summary.select("observations", "breaches").row(0)
        (1000, 250)
        >>> result.verdicts[0].word
        'fails'
    """
    settings = pop_settings(_EVALUATE_KEYWORDS, keywords)
    hints = _make_hints(ForecastHints, keywords)
    levels = parse_levels(
        [] if level is None else [level] if isinstance(level, str | int | float) else level
    )
    file = read_forecasts(_path_or_frame(forecasts), hints, levels, _period(start, end))
    design = settings.design(file.models, file.levels)
    return evaluate_forecasts(
        file, design, settings.positive_duration("false_alarm_every"), __version__
    )


def _make_hints(kind: type[HintsT], given: Mapping[str, Any]) -> HintsT:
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
