"""`tailgauge serve`: runs the live monitor on the embedded host or on Kafka."""

import asyncio
import socket
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from streams.core.positions.portfolios import Markup
from streams.core.times import AFTER_ALL, DAY, SECOND, format_duration, show_time
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.files.readers.prices.out_of_hours import out_of_hours
from streams.files.reading import name_some
from streams.hosts.cautions import long_bar_cautions
from streams.hosts.embedded.host import EmbeddedHost
from streams.hosts.host import Host, Plan, now
from streams.hosts.kafka.consumer.environment import hidden_from_faust
from streams.hosts.notices import log
from streams.hosts.replay.stress import unmatched_shocks, with_tape_moves
from streams.inference.dispatch import Dispatcher
from streams.inference.roster import Roster
from streams.web.server.guard import Access, is_loopback
from streams.web.service import listen, serve, url_of
from tailgauge.alerting import make_subscribers
from tailgauge.commands.terminal import start_logging
from tailgauge.connections import advertised, cluster_of, tokens_of
from tailgauge.feed_sources import make_sources
from tailgauge.settings import Settings

LONG_GAP = 5 * DAY
"""This is longer than a weekend with holidays."""


def run(settings: Settings, hints: Hints) -> None:
    start_logging()
    settings.config(
        awaits_tape=True
    )  # A wrong option is reported before a port is taken or a tape read.
    access, cautions = choose_access(settings)
    with listen(settings.host, settings.port) as listener, ExitStack() as engines:
        plan, notes = _plan(settings, hints, engines)
        asyncio.run(_serve(plan, settings, listener, access, [*notes, *cautions]))


def choose_access(settings: Settings) -> tuple[Access, list[str]]:
    """Decide who may use HTTP, before the port is opened. Also return cautions for the user."""
    access = Access(tokens_of(settings), settings.allow_unauthenticated)
    if access.tokens or is_loopback(settings.host):
        return access, []
    if not access.open_to_all:
        raise TailgaugeError(
            f"On {settings.host}, anyone who can reach this machine could read the figures and "
            "send ticks. Set TAILGAUGE_TOKEN or --token-file, or pass --allow-unauthenticated."
        )
    return access, ["Caution: HTTP has no token, and is open beyond this machine."]


def _plan(settings: Settings, hints: Hints, engines: ExitStack) -> tuple[Plan, list[str]]:
    """Build the host's plan. Also return notes and cautions for the user."""
    sources = make_sources(settings.sources, settings.topic_prefix if settings.kafka else None)
    tape = (
        settings.read_tape(list(map(Path, settings.warm_up)), hints) if settings.warm_up else None
    )
    config, series = settings.config(tape), tape.series if tape else {}
    if tape:
        config = with_tape_moves(config, tape, AFTER_ALL, series)
    # Stored closes may be from the feed, so only the gap at the warm-up's end can hold for them.
    markups = {x: Markup(m.time[-1:], m.factor[-1:]) for x, m in config.portfolios.markups.items()}
    config = replace(config, portfolios=replace(config.portfolios, markups=markups))
    for symbol, prices in series.items():
        if prices.last > now() + config.max_future:
            raise TailgaugeError(
                f"The warm-up has {symbol} at {show_time(prices.last)}, in the future, "
                "which would make live ticks late. Times with no offset are UTC: pass --timezone."
            )
    roster = engines.enter_context(Roster(config, settings.engine_limits(), live=True))
    cautions = [*(tape.cautions if tape else []), *config.cautions(), *roster.cautions()]
    cautions += [*out_of_hours(series, config), *unmatched_shocks(config, series)]
    if not tape and any(limit.measure == "stress_money" for limit in config.limits):
        cautions.append(
            "With no --warm-up, stress limits miss the episodes before a portfolio's last 1,000 "
            "bars. Pass it at every start."
        )
    cautions += [*long_bar_cautions(config.bar, series), *config.portfolios.unpriced]
    if adjusted := [x for x, markup in markups.items() if abs(markup.factor[0] - 1.0) > 1e-3]:
        cautions.append(
            f"The warm-up of {name_some(adjusted)} ends on an adjusted close that is not the "
            "close. The feed must go on with prices that are adjusted alike. If it sends them as "
            "quoted, name the close as --price-column."
        )
    if stale := [
        s for s, p in series.items() if now() - p.last > LONG_GAP + config.bar and not p.is_index
    ]:
        ends = show_time(series[stale[0]].last)
        cautions.append(
            f"The warm-up of {name_some(stale)} ends long ago, at {ends}. If the feed starts later "
            "than that, the whole gap will count as one bar's return and distort VaR."
        )
    readings = [*(tape.readings if tape else []), *config.portfolios.readings]
    notes = [*readings, *(f"Caution: {caution}" for caution in cautions)]
    idle, checkpoint = settings.duration("idle"), settings.duration("checkpoint")
    plan = Plan(
        roster.config,
        idle,
        checkpoint,
        series,
        Dispatcher(roster) if roster.engines else None,
        settings.stale_length(config.bar),
        tuple(make_subscribers(settings.subscribers, config)),
        settings.max_series,
        settings.portfolio_wait_length(config.bar),
        sources,
    )
    return plan, notes


async def _serve(
    plan: Plan, settings: Settings, listener: socket.socket, access: Access, notes: list[str]
) -> None:
    host: Host
    if settings.kafka:
        cluster = cluster_of(settings)
        session = settings.positive_duration("kafka_session_timeout") / SECOND
        address = advertised(settings, listener, cluster)
        with hidden_from_faust():
            from streams.hosts.kafka.consumer.member import Identity
            from streams.hosts.kafka.host import KafkaHost

            host = KafkaHost(plan, cluster, Identity(settings.worker_id, session, address))
        source = f"ticks from {cluster.topic('ticks')} at {cluster.servers}"
        feeds = [f"{each.name} from {each.topic}" for each in plan.sources]
    else:
        host = EmbeddedHost(plan, Path(settings.state))
        source = f"ticks at /v1/ticks, state in {settings.state}"
        feeds = [f"{each.name} at /v1/ticks?source={each.name}" for each in plan.sources]
    source += "".join(f"; the source {feed}" for feed in feeds)
    for note in notes:
        log.info("%s", note)

    async def announce(stop: asyncio.Event) -> None:
        models = ", ".join(model.label for model in plan.config.models)
        bar = format_duration(plan.config.bar)
        log.info("Ready at %s: %s bars, %s; %s.", url_of(listener), bar, models, source)
        for caution in host.cautions():
            log.warning("Caution: %s", caution)

    await serve(host, listener, access, announce)
    log.info("Stopped, with state saved.")
