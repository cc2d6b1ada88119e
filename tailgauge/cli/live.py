"""The flags of the commands that run or feed a live monitor."""

from pathlib import Path
from typing import Annotated

from typer import Option

from streams.errors import TailgaugeError
from streams.files.hints import Hints
from tailgauge.cli.flags import (
    Bar,
    BatchSize,
    Cache,
    Calendar,
    ConfigFile,
    FalseAlarmEvery,
    Kafka,
    Levels,
    MaxRequests,
    MaxTokens,
    Models,
    Plugins,
    Port,
    Positions,
    Returns,
    Split,
    SplitsFile,
    Tapes,
    TestWindow,
    TokenFile,
    TopicPrefix,
)
from tailgauge.cli.reading import with_hints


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


@with_hints
def serve(
    config: ConfigFile = None,
    kafka: Kafka = None,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where HTTP listens. [default: 127.0.0.1]")
    ] = None,
    port: Port = None,
    token_file: TokenFile = None,
    allow_unauthenticated: Annotated[
        bool | None,
        Option("--allow-unauthenticated", help="Listen beyond this machine with no token."),
    ] = None,
    state: Annotated[
        str | None, Option(metavar="DIR", help="State without Kafka. [default: tailgauge-state]")
    ] = None,
    bar: Bar = None,
    model: Models = None,
    plugin: Plugins = None,
    level: Levels = None,
    returns: Returns = None,
    test_window: TestWindow = None,
    false_alarm_every: FalseAlarmEvery = None,
    stale_after: Annotated[
        str | None, Option(metavar="D", help="Silence that makes a feed stale. [default: 5 bars]")
    ] = None,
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
    advertise: Annotated[
        str | None,
        Option(metavar="URL", help="Where other workers reach this one. [default: its own]"),
    ] = None,
    batch_size: BatchSize = None,
    max_requests: MaxRequests = None,
    max_tokens: MaxTokens = None,
    cache: Cache = None,
    calendar: Calendar = None,
    positions: Positions = None,
    split: Split = None,
    splits_file: SplitsFile = None,
    *,
    hints: Hints,
) -> None:
    """Run the live monitor, on its own or with --kafka."""
    from tailgauge.commands.serve import run
    from tailgauge.settings import load_settings

    settings = load_settings(
        config,
        splits=split,
        splits_file=splits_file,
        kafka=kafka,
        host=host,
        port=port,
        token_file=token_file,
        allow_unauthenticated=allow_unauthenticated,
        state=state,
        bar=bar,
        models=model,
        plugins=plugin,
        levels=level,
        returns=returns,
        test_window=test_window,
        false_alarm_every=false_alarm_every,
        stale_after=stale_after,
        grace=grace,
        warm_up=warm_up,
        topic_prefix=topic_prefix,
        worker_id=worker_id,
        advertise=advertise,
        batch_size=batch_size,
        max_requests=max_requests,
        max_tokens=max_tokens,
        cache=cache,
        calendars=calendar,
        positions=positions,
    )
    if state is not None and settings.kafka:
        raise TailgaugeError("A Kafka worker keeps its state in a topic. Drop --state or --kafka.")
    run(settings, hints)


@with_hints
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
    config: ConfigFile = None,
    token_file: TokenFile = None,
    topic_prefix: TopicPrefix = None,
    split: Split = None,
    splits_file: SplitsFile = None,
    *,
    hints: Hints,
) -> None:
    """Send tapes to a live monitor as ticks, in time order."""
    from tailgauge.commands.publish import run
    from tailgauge.settings import load_settings

    if url and kafka:
        raise TailgaugeError("Ticks go to one place. Pass --kafka or --url, not both.")
    settings = load_settings(
        config,
        splits=split,
        splits_file=splits_file,
        kafka=kafka,
        topic_prefix=topic_prefix,
        token_file=token_file,
    )
    run(tapes, hints, settings, url, speed, close=not keep_open)


def demo_feed(
    kafka: Kafka = None,
    bar: Bar = None,
    topic_prefix: TopicPrefix = None,
    heartbeat: Annotated[
        Path | None, Option(metavar="FILE", help="Touched at each tick, for a health check.")
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Feed Kafka with history replayed as today's ticks, without end."""
    from tailgauge.commands.demo_feed import run
    from tailgauge.settings import load_settings

    run(load_settings(config, kafka=kafka, bar=bar, topic_prefix=topic_prefix), heartbeat)
