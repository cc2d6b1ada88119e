"""`tailgauge publish`: sends tapes to a live monitor as ticks."""

import math
from pathlib import Path

from streams.core.times import format_duration, parse_duration
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.hosts.publish import HttpSender, Sender, batches, publish
from tailgauge.commands.terminal import progress, say, say_readings, start_logging, warn
from tailgauge.connections import address_of, cluster_of, token_of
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
    tape = settings.read_tape(paths, hints)
    say_readings(tape.readings)
    warn(tape.cautions)
    if any(series.is_index for series in tape.series.values()):
        warn(["Returns are sent as an index from 100. A real price after them would be a jump."])
    splits = settings.known_splits()
    has_splits = not splits.keys().isdisjoint(tape.series)
    sender = _http_sender(settings, url, has_splits=has_splits) if url else _kafka_sender(settings)
    total = sum(file.count for file in tape.files)
    total += sum(series.is_index for series in tape.series.values())
    planned = batches(tape.series, speed, close=close, splits=splits)
    with progress("Ticks", total) as advance:
        for count in publish(planned, sender):
            advance(count)

    say([f"Sent {total:,} ticks of {len(tape.series):,} symbols."])
    if isinstance(sender, HttpSender):
        warn(
            f"{count:,} rejected as {reason}."
            + (f" The first: {first}" if (first := sender.first_messages.get(reason)) else "")
            for reason, count in sender.rejected.items()
        )
        if sender.bar and parse_duration(sender.bar) < tape.coarsest_spacing:
            length = format_duration(tape.coarsest_spacing)
            mismatch = f"The monitor has {sender.bar} bars, but these figures are for {length}."
            warn([f"{mismatch} Start it with --bar {length}."])
        if not sender.accepted:
            raise TailgaugeError("The monitor rejected every tick, for the reasons above.")


def _http_sender(settings: Settings, url: str, *, has_splits: bool) -> Sender:
    if has_splits and not token_of(settings, "admin") and token_of(settings, "feed"):
        raise TailgaugeError(
            "The feed_token may not send splits, and without them these prices would show false "
            "jumps. Set TAILGAUGE_TOKEN or --token-file, or give the splits to `serve` instead."
        )
    return HttpSender(address_of(settings, url, "feed"))


def _kafka_sender(settings: Settings) -> Sender:
    from streams.hosts.kafka.sender import KafkaSender

    return KafkaSender(cluster_of(settings))
