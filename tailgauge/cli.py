"""The command line: flags in, one line out for any error of the user's."""

import io
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from typer import Argument, Option

import tailgauge
from streams.errors import TailgaugeError
from streams.tapes.hints import ForecastHints, Hints
from tailgauge.flags import (
    Bar,
    BatchSize,
    Cache,
    Config,
    DayFirst,
    DqLags,
    DqSquaredReturn,
    Kafka,
    Levels,
    MaxRequests,
    MaxTokens,
    Models,
    Out,
    Plugins,
    Port,
    PriceColumn,
    Returns,
    Symbol,
    SymbolColumn,
    Tapes,
    TestWindow,
    TimeColumn,
    TopicPrefix,
    Z2BreachLevel,
)

app = typer.Typer(
    help="Live Value at Risk and Expected Shortfall, with backtest alarms.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _column(of: str) -> object:
    return Option(metavar="NAME", help=f"The column of {of}.")


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        print(f"tailgauge {tailgauge.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def demo(
    port: Port = None,
    seconds: Annotated[
        float, Option(metavar="S", min=0, max=86_400, help="How long the history takes to stream.")
    ] = 60,
    stay: Annotated[
        bool, Option("--stay/--exit", help="Go on serving when the history ends.")
    ] = True,
) -> None:
    """Watch a live monitor on S&P 500, NASDAQ and WTI history."""
    from tailgauge.commands.demo import run
    from tailgauge.settings import load_settings

    run(load_settings(None, port=port).port, seconds, stay=stay)


@app.command()
def serve(
    config: Config = None,
    kafka: Kafka = None,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where HTTP listens. [default: 127.0.0.1]")
    ] = None,
    port: Port = None,
    state: Annotated[
        str | None, Option(metavar="DIR", help="State without Kafka. [default: tailgauge-state]")
    ] = None,
    bar: Bar = None,
    model: Models = None,
    plugin: Plugins = None,
    level: Levels = None,
    returns: Returns = None,
    test_window: TestWindow = None,
    grace: Annotated[
        str | None, Option(metavar="D", help="Wait for ticks out of order. [default: 1s]")
    ] = None,
    warm_up: Annotated[
        list[str] | None, Option(metavar="TAPE", help="History that trains new symbols.")
    ] = None,
    topic_prefix: TopicPrefix = None,
    worker_id: Annotated[
        str | None, Option(metavar="ID", help="A name under which a worker rejoins its group.")
    ] = None,
    batch_size: BatchSize = None,
    max_requests: MaxRequests = None,
    max_tokens: MaxTokens = None,
    cache: Cache = None,
    time_column: TimeColumn = None,
    symbol_column: SymbolColumn = None,
    price_column: PriceColumn = None,
    day_first: DayFirst = None,
    symbol: Symbol = None,
) -> None:
    """Run the live monitor, on its own or with --kafka."""
    from tailgauge.commands.serve import run
    from tailgauge.settings import load_settings

    settings = load_settings(
        config,
        kafka=kafka,
        host=host,
        port=port,
        state=state,
        bar=bar,
        models=model,
        plugins=plugin,
        levels=level,
        returns=returns,
        test_window=test_window,
        grace=grace,
        warm_up=warm_up,
        topic_prefix=topic_prefix,
        worker_id=worker_id,
        batch_size=batch_size,
        max_requests=max_requests,
        max_tokens=max_tokens,
        cache=cache,
    )
    if state is not None and settings.kafka:
        raise TailgaugeError("A Kafka worker keeps its state in a topic. Drop --state or --kafka.")
    run(settings, Hints(time_column, symbol_column, price_column, day_first, symbol))


@app.command()
def publish(
    tapes: Tapes,
    kafka: Kafka = None,
    url: Annotated[
        str | None, Option("--url", metavar="URL", help="A monitor that runs without Kafka.")
    ] = None,
    speed: Annotated[
        float | None, Option(metavar="X", help="Times the tape's own pace. [default: full speed]")
    ] = None,
    keep_open: Annotated[
        bool, Option("--keep-open", help="Leave the last bars open: more of them is to come.")
    ] = False,
    config: Config = None,
    topic_prefix: TopicPrefix = None,
    time_column: TimeColumn = None,
    symbol_column: SymbolColumn = None,
    price_column: PriceColumn = None,
    day_first: DayFirst = None,
    symbol: Symbol = None,
) -> None:
    """Send tapes to a live monitor as ticks, in time order."""
    from tailgauge.commands.publish import run
    from tailgauge.settings import load_settings

    if url and kafka:
        raise TailgaugeError("Ticks go to one place. Pass --kafka or --url, not both.")
    settings = load_settings(config, kafka=kafka, topic_prefix=topic_prefix)
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    run(tapes, hints, settings, url, speed, close=not keep_open)


@app.command()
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


@app.command()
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
        dq_lags=dq_lags,
        dq_squared_return=dq_squared_return,
        z2_breach_level=z2_breach_level,
    )
    hints = ForecastHints(**{key: context.params[key] for key in ForecastHints.__annotations__})
    run(file, level or [], hints, settings, parse_period(first, last), out)


@app.command()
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
        config, models=["ewma"], levels=level, bar=bar, returns=returns, batch_size=batch_size
    )
    hints = Hints(time_column, symbol_column, price_column, day_first, symbol)
    run(tapes, hints, settings, Recipe(weights, validate_from, last, stride, every, epochs), out)


@app.command()
def models(plugin: Plugins = None, config: Config = None) -> None:
    """List the models and their options."""
    from tailgauge.commands.models import run
    from tailgauge.settings import load_settings

    run(load_settings(config, plugins=plugin))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A symbol may not fit the locale.
    try:
        sys.exit(app(prog_name="tailgauge", standalone_mode=False))
    except TailgaugeError as error:
        _stop(str(error), 1)
    except typer.TyperException as error:
        command = getattr(getattr(error, "ctx", None), "command_path", "tailgauge")
        message = error.format_message()
        _stop(f"{message}{'' if message[-1] in '.?)' else '.'} See `{command} --help`.", 2)
    except (typer.Abort, KeyboardInterrupt):
        _stop("Interrupted.", 130)


def _stop(message: str, status: int) -> NoReturn:
    """Escape what is not printable, since a message may quote a user's file."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(f"tailgauge: {line}", file=sys.stderr)
    sys.exit(status)
