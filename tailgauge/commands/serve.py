"""`tailgauge serve`: choose the host, and run it."""

import asyncio
import ipaddress
import socket
from contextlib import ExitStack
from pathlib import Path

from streams.core.times import DAY, format_duration, show_time
from streams.embedded.host import EmbeddedHost
from streams.engines.dispatch import Dispatcher
from streams.engines.roster import Roster
from streams.errors import TailgaugeError
from streams.live.host import Host, Plan, now
from streams.live.notices import log
from streams.live.service import listen, serve, url_of
from streams.tapes.hints import Hints
from streams.tapes.reader import name_some, read_tape
from tailgauge.commands.terminal import start_logging
from tailgauge.settings import Settings

LONG_GAP = 5 * DAY
"""Longer than a weekend with holidays."""


def run(settings: Settings, hints: Hints) -> None:
    start_logging()
    settings.rules()  # A wrong option is reported before a port is taken or a tape read.
    with listen(settings.host, settings.port) as listener, ExitStack() as engines:
        plan, notes = _plan(settings, hints, engines)
        if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            notes.append("Caution: HTTP has no authentication, and is open beyond this machine.")
        asyncio.run(_serve(plan, settings, listener, notes))


def _plan(settings: Settings, hints: Hints, engines: ExitStack) -> tuple[Plan, list[str]]:
    """The plan, and what to tell the user about it."""
    tape = read_tape([Path(path) for path in settings.warm_up], hints) if settings.warm_up else None
    rules, series = settings.rules(tape), tape.series if tape else {}
    for symbol, prices in series.items():
        if prices.time[-1] > now() + rules.max_future:
            raise TailgaugeError(
                f"The warm-up has {symbol} at {show_time(int(prices.time[-1]))}, in the future, "
                "which would make live ticks late. Times with no offset are UTC: correct the tape."
            )
    roster = engines.enter_context(Roster(rules, settings.limits(), live=True))
    cautions = [*(tape.cautions if tape else []), *rules.cautions(), *roster.cautions()]
    if stale := [s for s, p in series.items() if now() - p.time[-1] > LONG_GAP + rules.bar]:
        ends = show_time(int(series[stale[0]].time[-1]))
        cautions.append(
            f"The warm-up of {name_some(stale)} ends long ago, at {ends}. If the feed starts later "
            "than that, the whole gap will count as one bar's return and distort VaR."
        )
    notes = [*(tape.readings if tape else []), *(f"Caution: {caution}" for caution in cautions)]
    idle, checkpoint = settings.duration("idle"), settings.duration("checkpoint")
    dispatcher = Dispatcher(roster) if roster.engines else None
    return Plan(roster.rules, idle, checkpoint, series, dispatcher), notes


async def _serve(plan: Plan, settings: Settings, listener: socket.socket, notes: list[str]) -> None:
    host: Host
    if settings.kafka:
        from streams.kafka.host import KafkaHost
        from streams.kafka.topics import Cluster

        cluster = Cluster(settings.kafka, settings.topic_prefix, settings.partitions)
        host = KafkaHost(plan, cluster, settings.worker_id)
        source = f"ticks from {cluster.topic('ticks')} at {cluster.servers}"
    else:
        host = EmbeddedHost(plan, Path(settings.state))
        source = f"ticks at /v1/ticks, state in {settings.state}"
    for note in notes:
        log.info("%s", note)

    async def announce(stop: asyncio.Event) -> None:
        models = ", ".join(model.label for model in plan.rules.models)
        bar = format_duration(plan.rules.bar)
        log.info("Ready at %s: %s bars, %s; %s.", url_of(listener), bar, models, source)

    await serve(host, listener, announce)
    log.info("Stopped, with state saved.")
