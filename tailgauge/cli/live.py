"""The flags of the commands that run or feed a live monitor."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from streams.errors import TailgaugeError
from streams.files.hints import Hints
from tailgauge.cli.flags import ConfigFile, Tapes, Url, with_flags


@with_flags("port seconds stay save")
def demo(
    seconds: Annotated[
        float, Option(metavar="S", min=0, max=86_400, help="How long the history takes to stream.")
    ] = 60,
    stay: Annotated[
        bool, Option("--stay/--exit", help="Go on serving when the history ends.")
    ] = True,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Only write its prices to this CSV file.")
    ] = None,
    **flags: Any,
) -> None:
    """Watch a live monitor on S&P 500, NASDAQ and WTI history."""
    from tailgauge.commands.demo import run, save_prices
    from tailgauge.settings import load_settings

    if save:
        save_prices(save)
    else:
        run(load_settings(None, **flags).port, seconds, stay=stay)


@with_flags("""
    kafka host port token_file allow_unauthenticated state bar models plugins levels returns
    test_window false_alarm_every stale_after grace warm_up history_bars topic_prefix worker_id
    advertise batch_size max_requests max_tokens cache calendars positions positions_columns
    positions_options base_currency rates splits splits_file horizons scenarios_file primary_model
    primary_portfolio_model alert_level
""")
def serve(config: ConfigFile = None, *, hints: Hints, **flags: Any) -> None:
    """Run the live monitor, on its own or with --kafka."""
    from tailgauge.commands.serve import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    if flags["state"] is not None and settings.kafka:
        raise TailgaugeError("A Kafka worker keeps its state in a topic. Drop --state or --kafka.")
    run(settings, hints)


@with_flags("kafka url speed keep_open config token_file topic_prefix splits splits_file")
def publish(
    tapes: Tapes,
    url: Annotated[
        str | None, Option("--url", metavar="URL", help="A monitor that runs without Kafka.")
    ] = None,
    speed: Annotated[
        float | None, Option(metavar="X", help="Times the tape's own pace. [default: full speed]")
    ] = None,
    keep_open: Annotated[
        bool, Option("--keep-open", help="Leave the last bars open: more of them is to come.")
    ] = False,
    config: ConfigFile = None,
    *,
    hints: Hints,
    **flags: Any,
) -> None:
    """Send tapes to a live monitor as ticks, in time order."""
    from tailgauge.commands.publish import run
    from tailgauge.settings import load_settings

    if url and flags["kafka"]:
        raise TailgaugeError("Ticks go to one place. Pass --kafka or --url, not both.")
    run(tapes, hints, load_settings(config, **flags), url, speed, close=not keep_open)


@with_flags("kafka bar topic_prefix heartbeat config")
def demo_feed(
    heartbeat: Annotated[
        Path | None, Option(metavar="FILE", help="Touched at each tick, for a health check.")
    ] = None,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Feed Kafka with history replayed as today's ticks, without end."""
    from tailgauge.commands.demo_feed import run
    from tailgauge.settings import load_settings

    run(load_settings(config, **flags), heartbeat)


@with_flags("currency url as_json token_file config")
def what_if(
    portfolio: Annotated[str, Argument(metavar="PORTFOLIO")],
    trades: Annotated[list[str], Argument(metavar="SYMBOL=SIZE...", help="Negative is a sale.")],
    currency: Annotated[
        list[str] | None, Option(metavar="SYMBOL=CODE", help="That of a symbol that is not held.")
    ] = None,
    url: Url = None,
    as_json: Annotated[bool, Option("--json", help="Print the monitor's reply.")] = False,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Try trades on a live portfolio. Exits with 3 if a limit would not hold."""
    from tailgauge.commands.what_if import run
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    raise Exit(run(portfolio, trades, currency or [], settings, url, as_json=as_json))
