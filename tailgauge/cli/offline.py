"""The flags of the commands that work on files."""

from pathlib import Path
from typing import Annotated, Any

from msgspec.structs import replace
from typer import Argument, Exit, Option

from streams.errors import TailgaugeError
from streams.files.hints import ForecastHints, Hints
from tailgauge.cli.flags import ConfigFile, Out, Tapes, with_flags


@with_flags("""
    positions positions_columns positions_options base_currency returns calendars config splits
    splits_file
""")
def inspect(
    tapes: Annotated[
        list[Path] | None,
        Argument(metavar="[TAPE]...", help="Files or folders of prices, or - for standard input."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print it as JSON.")] = False,
    config: ConfigFile = None,
    *,
    hints: Hints,
    **flags: Any,
) -> None:
    """Show how tapes, positions and feeds are read, and what would spoil a result."""
    from tailgauge.commands.inspect import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    if not (tapes or settings.positions):
        raise TailgaugeError("Give a tape to inspect, or --positions FILE, or both.")
    # A settings file's positions would get in the way of a look at some other tape.
    settings = replace(settings, positions=[]) if tapes and not flags["positions"] else settings
    run(tapes or [], hints, settings, as_json=as_json)


@with_flags("""
    positions horizons scenarios_file as_of since max_age out levels positions_columns
    positions_options base_currency calendars models bar returns plugins max_requests max_tokens
    cache config splits splits_file
""")
def risk(
    tapes: Tapes,
    as_of: Annotated[
        str | None, Option(metavar="D", help="Value at this close. [default: the last]")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="D", help="Compare with this close. [default: the one before]")
    ] = None,
    out: Out = None,
    config: ConfigFile = None,
    *,
    hints: Hints,
    **flags: Any,
) -> None:
    """Report today's risk, stress tests and changes. Exits with 3 if a limit is exceeded."""
    from tailgauge.commands.risk import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    if flags["models"] and settings.positions:
        raise TailgaugeError("--model is for symbols, and portfolios have their own. Drop it.")
    raise Exit(run(tapes, hints, settings, settings.morning(as_of, since), out))


@with_flags("""
    models levels horizons bar first last returns test_window false_alarm_every out calendars
    positions positions_columns positions_options base_currency plugins in_sample batch_size
    max_requests max_tokens cache dq_lags dq_squared_return z2_breach_level scenarios_file config
    splits splits_file primary_model primary_portfolio_model alert_level
""")
def replay(
    tapes: Tapes,
    first: Annotated[
        str | None, Option("--from", metavar="D", help="Score from here. Earlier bars still train.")
    ] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Score up to here.")] = None,
    out: Out = None,
    config: ConfigFile = None,
    *,
    hints: Hints,
    **flags: Any,
) -> None:
    """Backtest models on tapes, exactly as they would run live."""
    from streams.files.period import parse_period
    from tailgauge.commands.replay import run
    from tailgauge.settings import load_settings

    run(tapes, hints, load_settings(config, **flags), parse_period(first, last), out)


@with_flags("test_window false_alarm_every dq_lags dq_squared_return z2_breach_level config")
def evaluate(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A table of return, var, and perhaps es, time, symbol, model."
        ),
    ],
    returns: Annotated[
        Path | None, Option(metavar="FILE", help="The returns, if they are in another file.")
    ] = None,
    level: Annotated[
        list[str] | None, Option(metavar="L", help="The VaR's confidence, unless a column has it.")
    ] = None,
    first: Annotated[str | None, Option("--from", metavar="D", help="Score from here.")] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="Score up to here.")] = None,
    out: Out = None,
    config: ConfigFile = None,
    *,
    hints: ForecastHints,
    **flags: Any,
) -> None:
    """Backtest VaR and ES forecasts that were made elsewhere."""
    from streams.files.period import parse_period
    from tailgauge.commands.evaluate import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    run(file, returns, level or [], hints, settings, parse_period(first, last), out)


@with_flags("levels bar returns calendars batch_size config splits splits_file")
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
    config: ConfigFile = None,
    *,
    hints: Hints,
    **flags: Any,
) -> None:
    """Train a tail head on the frozen TimesFM, for timesfm:head=DIR."""
    from tailgauge.commands.finetune import TrainingOptions, run
    from tailgauge.settings import load_settings

    # Ignore the settings file's models, which may name the head that this run is about to train.
    settings = load_settings(
        config, models=["ewma"], limits=[], breach_levels=[], positions=[], horizons=[], **flags
    )
    settings = replace(settings, primary_model=None, alert_level=None)
    options = TrainingOptions(weights, validate_from, last, stride, every, epochs)
    run(tapes, hints, settings, options, out)


@with_flags("plugins config")
def models(config: ConfigFile = None, **flags: Any) -> None:
    """List the models and their options."""
    from tailgauge.commands.models import run
    from tailgauge.settings import load_settings

    run(load_settings(config, **flags))
