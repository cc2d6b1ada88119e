"""`tailgauge publish`."""

import math
from pathlib import Path

from streams.core.times import format_duration, parse_duration
from streams.errors import TailgaugeError
from streams.live.publish import HttpSender, Sender, batches, publish
from streams.tapes.hints import Hints
from streams.tapes.reader import read_tape
from tailgauge.commands.terminal import progress, say, start_logging, warn
from tailgauge.connections import address_of, cluster_of
from tailgauge.settings import Settings


def run(
    paths: list[Path],
    hints: Hints,
    settings: Settings,
    url: str | None,
    speed: float | None,
    *,
    close: bool,
) -> None:
    start_logging()
    if speed is not None and not 1 <= speed < math.inf:
        raise TailgaugeError(
            "--speed must be 1 or more: at a slower pace the monitor would take the gaps for a "
            "quiet market and close bars early."
        )
    if not url and not settings.kafka:
        raise TailgaugeError("Say where the ticks go: pass --kafka HOST:PORT or --url URL.")
    tape = read_tape(paths, hints)
    sender = HttpSender(address_of(settings, url)) if url else _kafka_sender(settings)
    total = sum(len(prices.time) for prices in tape.series.values())
    with progress("Ticks", total) as advance:
        for count in publish(batches(tape.series, speed, close=close), sender):
            advance(count)

    say(tape.readings, "dim")
    warn(tape.cautions)
    say([f"Sent {total:,} ticks of {len(tape.series):,} symbols."])
    if isinstance(sender, HttpSender):
        warn(
            f"{count:,} rejected as {reason}. The first: {sender.first_messages[reason]}"
            for reason, count in sender.rejected.items()
        )
        if sender.bar and parse_duration(sender.bar) < tape.coarsest_spacing:
            length = format_duration(tape.coarsest_spacing)
            mismatch = f"The monitor has {sender.bar} bars, but these figures are for {length}."
            warn([f"{mismatch} Start it with --bar {length}."])
        if not sender.accepted:
            raise TailgaugeError("The monitor rejected every tick, for the reasons above.")


def _kafka_sender(settings: Settings) -> Sender:
    from streams.kafka.sender import KafkaSender

    return KafkaSender(cluster_of(settings))
