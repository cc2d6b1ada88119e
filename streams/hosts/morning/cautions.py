"""What a reader of the morning's figures should beware of, with the age of their prices."""

from collections.abc import Iterator, Sequence

import numpy as np

from streams.core.config import Config
from streams.core.levels import usual_level
from streams.core.portfolio.legs import Leg
from streams.core.stress.scenarios import stress_cautions
from streams.core.stress.worst import STRESSED_BARS
from streams.core.times import DAY, format_duration, is_weekend, show_length, show_time
from streams.files.readers.prices.reader import Tape
from streams.files.reading import name_some
from streams.hosts.morning.subject import Request, Subject
from streams.hosts.replay.closes import describe_nonpositive

OLD = 5 * DAY
"""With no `max_age`, prices that are older get a caution. It outlasts a weekend with holidays."""


def age_caution(subjects: Sequence[Subject], config: Config, request: Request) -> str | None:
    """A close is as old as the end of its bar. With a calendar, only its sessions count."""
    legs = {symbol: leg for subject in subjects for symbol, leg in _in_use(subject)}
    if unpriced := [symbol for symbol, leg in legs.items() if not len(leg.closes.time)]:
        return f"There is no price yet of {name_some(unpriced)}."
    until = request.now if request.as_of is None else request.as_of
    most = OLD + config.bar if request.max_age is None else request.max_age
    ages = {
        symbol: table.time_open(table.end_of(leg.last), until, in_sessions=config.bar >= DAY)
        for symbol, leg in legs.items()
        for table in [config.timetable(symbol)]
    }
    if not (old := sorted((x for x in ages if ages[x] > most), key=lambda x: -ages[x])):
        return None
    verdict = "old" if request.max_age is None else "older than --max-age"
    return (
        f"The prices of {name_some(old)} are {verdict}: the last close of {old[0]} is that of "
        f"{show_time(legs[old[0]].last)}, {show_length(int(ages[old[0]]))} before "
        f"{'now' if request.as_of is None else '--as-of'}."
    )


def _in_use(subject: Subject) -> Iterator[tuple[str, Leg]]:
    """The rates, and the symbols of open positions. A proxy counts while it stands in for one."""
    held, legs = subject.standing.figures.positions, subject.standing.legs
    symbols = [rate for steps in held.rates.values() for rate, _ in steps]
    for symbol in (x for x in held.sizes if x in held.traded and x not in held.closed):
        is_proxied = held.are_weights and not len(legs[symbol].closes.time)
        symbols.append((is_proxied and held.instrument(symbol).proxy) or symbol)
    return ((symbol, legs[symbol]) for symbol in symbols)


def subject_cautions(subject: Subject, tape: Tape, request: Request) -> Iterator[str]:
    name, bar = subject.name, subject.config.bar
    yield from subject.cautions
    if subject.spacing > bar:
        yield (
            f"The closes are mostly {show_length(subject.spacing)} apart. So each bar of the "
            f"figures stands for that long, and not for {format_duration(bar)}."
        )
    if subject.stressed and max(bar, subject.spacing) < DAY:
        yield (
            f"Stressed VaR is that of the worst {STRESSED_BARS} bars of {format_duration(bar)}, "
            "which are far less than the usual year. For a year's, pass --bar 1d."
        )
    if subject.change is None or np.isnan(subject.change.parts).all():
        when = "one bar earlier" if request.since is None else "at --since"
        yield f"{name} had no forecast {when}, so its change is not given."
    for limit in (x for x in subject.limits if x.within is None):
        yield f"The {limit.measure} limit of {name} is not checked, since a figure is lacking."
    if subject.is_portfolio:
        yield from _portfolio_cautions(subject, tape, request)


def _portfolio_cautions(subject: Subject, tape: Tape, request: Request) -> Iterator[str]:
    name, standing, positions = subject.name, subject.standing, subject.standing.figures.positions
    for symbol in standing.layout.symbols:
        yield from describe_nonpositive(name, symbol, standing.legs[symbol].closes)
    if subject.config.bar == DAY and subject.config.horizons:
        yield from _weekend_caution(subject)
    if positions.parents:  # What follows is said of the whole tree.
        return
    is_past = max(tape.series[x].last for x in positions.traded) - subject.as_of > OLD
    if request.as_of and is_past and positions.time is None and not positions.are_weights:
        yield (
            f"The quantities of {name} have no date, and are valued at the prices of "
            f"{show_time(subject.as_of)}. For today's exposures in a past market, drop --as-of and "
            "read the stress tests."
        )
    yield from stress_cautions(name, subject.stress)
    for x in subject.stressed:
        if x.left_out and x.level == usual_level(subject.config.levels):
            yield (
                f"{name}: its stressed VaR leaves out {x.left_out:.1%} of the gross exposure, "
                f"which has no history at {show_time(x.first)}. Give those positions a proxy."
            )


def _weekend_caution(subject: Subject) -> Iterator[str]:
    """A portfolio has a bar wherever one of its symbols has."""
    standing = subject.standing
    bars, held = standing.bars[-STRESSED_BARS:], standing.figures.positions
    if len(weekends := bars[is_weekend(bars)]) <= len(bars) / 10:
        return
    trading = {x for x in held.traded if np.isin(weekends, standing.legs[x].closes.time).any()}
    if held.traded - held.closed - trading:
        yield (
            f"{subject.name} has weekend bars, from {name_some(sorted(trading))}. So its horizons "
            "count calendar days, and ten sessions of its other positions take --horizon 14."
        )
