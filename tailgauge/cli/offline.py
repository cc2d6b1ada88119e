"""The flags of the commands that work on files."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streams.files.hints import ForecastHints, Hints
from tailgauge.cli.flags import (
    Bar,
    BatchSize,
    Cache,
    Calendar,
    ConfigFile,
    DqLags,
    DqSquaredReturn,
    FalseAlarmEvery,
    Levels,
    MaxRequests,
    MaxTokens,
    Models,
    Out,
    Plugins,
    Positions,
    Returns,
    Split,
    SplitsFile,
    Tapes,
    TestWindow,
    Z2BreachLevel,
)
from tailgauge.cli.reading import with_hints


@with_hints
def inspect(
    tapes: Tapes,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
    returns: Returns = None,
    config: ConfigFile = None,
    split: Split = None,
    splits_file: SplitsFile = None,
    *,
    hints: Hints,
) -> None:
    """Show how tapes are read, and what in them would spoil a result."""
    from tailgauge.commands.inspect import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, returns=returns, splits=split, splits_file=splits_file)
    run(tapes, hints, settings, as_json=as_json)


@with_hints
def replay(
    tapes: Tapes,
    model: Models = None,
    level: Levels = None,
    bar: Bar = None,
    first: Annotated[
        str | None, Option("--from", metavar="D", help="Score from here. Earlier bars still train.")
    ] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Score up to here.")] = None,
    returns: Returns = None,
    test_window: TestWindow = None,
    false_alarm_every: FalseAlarmEvery = None,
    out: Out = None,
    calendar: Calendar = None,
    positions: Positions = None,
    plugin: Plugins = None,
    in_sample: Annotated[
        bool | None, Option("--in-sample", help="Score a head on dates that it was trained on.")
    ] = None,
    batch_size: BatchSize = None,
    max_requests: MaxRequests = None,
    max_tokens: MaxTokens = None,
    cache: Cache = None,
    dq_lags: DqLags = None,
    dq_squared_return: DqSquaredReturn = None,
    z2_breach_level: Z2BreachLevel = None,
    config: ConfigFile = None,
    split: Split = None,
    splits_file: SplitsFile = None,
    *,
    hints: Hints,
) -> None:
    """Backtest models on tapes, exactly as they would run live."""
    _collect_seldom()
    from tailgauge.commands.replay import run
    from tailgauge.settings import load_settings, parse_period

    settings = load_settings(
        config,
        splits=split,
        splits_file=splits_file,
        models=model,
        levels=level,
        bar=bar,
        returns=returns,
        test_window=test_window,
        false_alarm_every=false_alarm_every,
        plugins=plugin,
        in_sample=in_sample,
        batch_size=batch_size,
        max_requests=max_requests,
        max_tokens=max_tokens,
        cache=cache,
        calendars=calendar,
        positions=positions,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    run(tapes, hints, settings, parse_period(first, last), out)


@with_hints
def evaluate(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A table of return, var, and perhaps es, time, symbol, model."
        ),
    ],
    level: Annotated[
        list[str] | None, Option(metavar="L", help="The VaR's confidence, unless a column has it.")
    ] = None,
    first: Annotated[str | None, Option("--from", metavar="D", help="Score from here.")] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Score up to here.")] = None,
    out: Out = None,
    test_window: TestWindow = None,
    false_alarm_every: FalseAlarmEvery = None,
    dq_lags: DqLags = None,
    dq_squared_return: DqSquaredReturn = None,
    z2_breach_level: Z2BreachLevel = None,
    config: ConfigFile = None,
    *,
    hints: ForecastHints,
) -> None:
    """Backtest VaR and ES forecasts that were made elsewhere."""
    _collect_seldom()
    from tailgauge.commands.evaluate import run
    from tailgauge.settings import load_settings, parse_period

    settings = load_settings(
        config,
        test_window=test_window,
        false_alarm_every=false_alarm_every,
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    run(file, level or [], hints, settings, parse_period(first, last), out)


@with_hints
def finetune(
    tapes: Tapes,
    out: Annotated[Path, Option(metavar="DIR", help="The head's folder. Run again to resume.")],
    weights: Annotated[
        str | None, Option(metavar="W", help="A folder or a hub id. [default: Google's]")
    ] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Use no later bar.")] = None,
    validate_from: Annotated[
        str | None, Option(metavar="D", help="Train before it. [default: the last 30% of dates]")
    ] = None,
    stride: Annotated[
        int, Option(metavar="N", min=1, max=128, help="Bars that one call is to forecast.")
    ] = 1,
    every: Annotated[
        int, Option(metavar="N", min=1, max=10_000, help="Take every Nth window, to save time.")
    ] = 1,
    epochs: Annotated[int, Option(metavar="N", min=1, help="The most epochs.")] = 100,
    level: Levels = None,
    bar: Bar = None,
    returns: Returns = None,
    calendar: Calendar = None,
    batch_size: BatchSize = None,
    config: ConfigFile = None,
    split: Split = None,
    splits_file: SplitsFile = None,
    *,
    hints: Hints,
) -> None:
    """Train a tail head on the frozen TimesFM, for timesfm:head=DIR."""
    from tailgauge.commands.finetune import Recipe, run
    from tailgauge.settings import load_settings

    # A settings file's models are the monitor's, and may name the head that is yet to be made.
    settings = load_settings(
        config,
        splits=split,
        splits_file=splits_file,
        models=["ewma"],
        limits=[],
        breach_levels=[],
        positions=[],
        calendars=calendar,
        levels=level,
        bar=bar,
        returns=returns,
        batch_size=batch_size,
    )
    run(tapes, hints, settings, Recipe(weights, validate_from, last, stride, every, epochs), out)


def models(plugin: Plugins = None, config: ConfigFile = None) -> None:
    """List the models and their options."""
    from tailgauge.commands.models import run
    from tailgauge.settings import load_settings

    run(load_settings(config, plugins=plugin))


def _collect_seldom() -> None:
    """The libraries' objects all live to the end, and Python would search them again and again."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
