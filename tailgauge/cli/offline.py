"""The flags of the commands that work on files."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streams.tapes.hints import ForecastHints, Hints
from tailgauge.cli.flags import (
    Bar,
    BatchSize,
    Cache,
    Config,
    DayFirst,
    DqLags,
    DqSquaredReturn,
    FalseAlarmEvery,
    Levels,
    MaxRequests,
    MaxTokens,
    Models,
    Out,
    Plugins,
    PriceColumn,
    Returns,
    Symbol,
    SymbolColumn,
    Tapes,
    TestWindow,
    TimeColumn,
    Z2BreachLevel,
)


def _column(of: str) -> object:
    return Option(metavar="NAME", help=f"The column of {of}.")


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
    config: Config = None,
    time_column: TimeColumn = None,
    symbol_column: SymbolColumn = None,
    price_column: PriceColumn = None,
    day_first: DayFirst = None,
    symbol: Symbol = None,
) -> None:
    """Backtest models on tapes, exactly as they would run live."""
    from tailgauge.commands.replay import run
    from tailgauge.settings import load_settings, parse_period

    settings = load_settings(
        config,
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
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    run(tapes, hints, settings, parse_period(first, last), out)


def evaluate(
    context: typer.Context,
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="CSV or Parquet: return, var, and perhaps es, time, symbol, model."
        ),
    ],
    level: Annotated[
        list[str] | None, Option(metavar="L", help="The VaR's confidence, unless a column has it.")
    ] = None,
    first: Annotated[str | None, Option("--from", metavar="D", help="Score from here.")] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Score up to here.")] = None,
    out: Out = None,
    var_sign: Annotated[
        str | None, Option(metavar="S", help="loss if VaR is positive, return if negative.")
    ] = None,
    position: Annotated[
        float | None, Option(metavar="AMOUNT", help="What a VaR or a return in money is on.")
    ] = None,
    var_scale: Annotated[
        float | None, Option(metavar="X", help="Multiplies VaR and ES into the returns' units.")
    ] = None,
    return_column: Annotated[str | None, _column("returns, or of profit and loss")] = None,
    loss_column: Annotated[str | None, _column("losses, where a gain is negative")] = None,
    var_column: Annotated[str | None, _column("VaR")] = None,
    es_column: Annotated[str | None, _column("ES")] = None,
    model_column: Annotated[str | None, _column("models")] = None,
    position_column: Annotated[str | None, _column("the position's value before each bar")] = None,
    volatility_column: Annotated[
        str | None, _column("volatility, to scale two ES tests by")
    ] = None,
    time_column: TimeColumn = None,
    symbol_column: SymbolColumn = None,
    day_first: DayFirst = None,
    test_window: TestWindow = None,
    false_alarm_every: FalseAlarmEvery = None,
    dq_lags: DqLags = None,
    dq_squared_return: DqSquaredReturn = None,
    z2_breach_level: Z2BreachLevel = None,
    config: Config = None,
) -> None:
    """Backtest VaR and ES forecasts that were made elsewhere."""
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
    hints = ForecastHints(**{key: context.params[key] for key in ForecastHints.__annotations__})
    run(file, level or [], hints, settings, parse_period(first, last), out)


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
    batch_size: BatchSize = None,
    config: Config = None,
    time_column: TimeColumn = None,
    symbol_column: SymbolColumn = None,
    price_column: PriceColumn = None,
    day_first: DayFirst = None,
    symbol: Symbol = None,
) -> None:
    """Train a tail head on the frozen TimesFM, for timesfm:head=DIR."""
    from tailgauge.commands.finetune import Recipe, run
    from tailgauge.settings import load_settings

    # A settings file's models are the monitor's, and may name the head that is yet to be made.
    settings = load_settings(
        config,
        models=["ewma"],
        limits=[],
        breach_levels=[],
        levels=level,
        bar=bar,
        returns=returns,
        batch_size=batch_size,
    )
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    run(tapes, hints, settings, Recipe(weights, validate_from, last, stride, every, epochs), out)


def models(plugin: Plugins = None, config: Config = None) -> None:
    """List the models and their options."""
    from tailgauge.commands.models import run
    from tailgauge.settings import load_settings

    run(load_settings(config, plugins=plugin))
