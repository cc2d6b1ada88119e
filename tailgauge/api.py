"""The Python API: risk reports and backtests, and the names that `tailgauge` exports."""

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
from streams.files.readers.forecasts.reader import read_forecasts
from streams.hosts.morning.result import RiskReport
from streams.hosts.morning.run import run_morning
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
    "RiskReport",
    "TailgaugeError",
    "evaluate",
    "register",
    "replay",
    "risk",
]

HintsT = TypeVar("HintsT", bound=FileHints)

Data = Any
"""The path of a file or a folder, a pandas frame or series, or a polars frame."""

_REPLAY_KEYWORDS = """
    models levels bar returns test_window false_alarm_every start end dq_lags dq_squared_return
    z2_breach_level limits breach_levels splits splits_file calendars positions base_currency
    portfolio_window portfolio_decay batch_size batch_wait in_sample llm_concurrency llm_timeout
    max_requests max_tokens cache cache_megabytes horizons scenarios primary_model
    primary_portfolio_model alert_level
"""
_RISK_KEYWORDS = """
    horizons scenarios max_age levels limits positions_columns positions_options base_currency
    calendars splits splits_file portfolio_window portfolio_decay models bar returns max_requests
    max_tokens cache cache_megabytes
"""
_EVALUATE_KEYWORDS = "test_window false_alarm_every dq_lags dq_squared_return z2_breach_level"


@with_keywords(_RISK_KEYWORDS, rest="reading")
def risk(
    prices: Data | Sequence[Data],
    positions: object = None,
    *,
    as_of: str | date | None = None,
    since: str | date | None = None,
    **keywords: Any,
) -> RiskReport:
    """Report the risk at the last close, with stress tests and changes, as `tailgauge risk` does.

    Args:
        prices: The path of a file or a folder, a pandas frame or series, a polars frame, or a list
            of these.
        positions: Symbols with weights or quantities: a file, a dict, a series or a frame. With
            none, it gives each symbol's figures.
        as_of: The date or time of the close at which to value them.
        since: That of the close to compare with. The default is the one before.
        **reading: The command's flags that say how to read the prices, with `_` for `-`, such as
            `price_column` and `timezone`.

    Example:
        >>> import tailgauge
        >>> from arch.data import sp500
        >>> prices = sp500.load()["Adj Close"].rename("SP500")
        >>> report = tailgauge.risk(prices, {"SP500": 100}, levels=[0.99], horizons=[1, 10])
        >>> report.risk.filter(model="portfolio").select("as_of", "horizon", "rule").rows()
        [('2018-12-31', 1, 'one-bar'), ('2018-12-31', 10, 'square-root')]
    """
    settings = pop_settings(
        f"{_RISK_KEYWORDS} positions", keywords := keywords | {"positions": positions}
    )
    request = settings.morning(*(None if x is None else str(x) for x in (as_of, since)))
    tape = settings.read_tape(_tapes(prices), _make_hints(Hints, keywords, _RISK_KEYWORDS))
    return run_morning(tape, settings.config(tape), settings.engine_limits(), request, __version__)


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
    hints = _make_hints(Hints, keywords, _REPLAY_KEYWORDS)
    tape = settings.read_tape(_tapes(tapes), hints)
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
    returns: Data = None,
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
        returns: A file, a frame or a series with the returns by time, if `forecasts` lacks them.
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
    hints = _make_hints(ForecastHints, keywords, _EVALUATE_KEYWORDS)
    levels = parse_levels(
        [] if level is None else [level] if isinstance(level, str | int | float) else level
    )
    if getattr(returns, "ndim", 2) == 1 and returns.name is None:
        returns = returns.rename("return")
    other = None if returns is None else _path_or_frame(returns)
    file = read_forecasts(_path_or_frame(forecasts), hints, levels, _period(start, end), other)
    design = settings.design(file.models, file.levels)
    return evaluate_forecasts(
        file, design, settings.positive_duration("false_alarm_every"), __version__
    )


def _make_hints(kind: type[HintsT], given: Mapping[str, Any], settings: str) -> HintsT:
    known = [field.name for field in fields(kind)]
    for key in given:
        if key not in known:
            hint = suggest(key, [*known, *settings.split()])
            raise TailgaugeError(f"There is no keyword {key!r}. {hint}")
    return kind(**given)


def _period(start: str | date | None, end: str | date | None) -> Period:
    first, last = (None if moment is None else str(moment) for moment in (start, end))
    return parse_period(first, last)


def _tapes(given: Data | Sequence[Data]) -> list[Any]:
    return list(
        map(_path_or_frame, given if isinstance(given, list | tuple) and given else [given])
    )


def _path_or_frame(data: Data) -> Any:
    if isinstance(data, str | os.PathLike):
        return Path(data)
    if not is_frame(data):
        raise TailgaugeError(
            f"A {type(data).__name__} cannot be read. Give the path of a file or a folder, or a "
            "pandas or polars frame."
        )
    return data
