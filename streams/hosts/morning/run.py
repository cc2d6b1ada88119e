"""Find each portfolio's figures, or else each symbol's, and judge the age of their prices."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np

from backtest.report.origin import Origin, Source
from streams.core.config import Config
from streams.core.portfolio.legs import Leg
from streams.core.stress.scenarios import stress_cautions
from streams.core.times import AFTER_ALL, DAY, format_duration, show_length, show_time
from streams.errors import TailgaugeError
from streams.files.period import Period
from streams.files.readers.prices.out_of_hours import out_of_hours
from streams.files.readers.prices.reader import Tape
from streams.files.reading import name_some
from streams.hosts.cautions import long_bar_cautions, unmatched_limits
from streams.hosts.morning.books import book_subject
from streams.hosts.morning.result import RiskReport
from streams.hosts.morning.subject import Request, Subject
from streams.hosts.morning.symbols import check_prices, symbol_subject
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.closes import describe_nonpositive, whole_leg
from streams.hosts.replay.portfolios import check_symbols
from streams.hosts.replay.stress import unmatched_shocks, with_tape_moves
from streams.hosts.replay.threads import map_series
from streams.inference.engine import Limits
from streams.inference.roster import Roster

OLD = 5 * DAY
"""With no `max_age`, prices that are older get a caution. It outlasts a weekend with holidays."""


def run_morning(
    tape: Tape, config: Config, limits: Limits, request: Request, version: str
) -> RiskReport:
    """`limits` are those of batched models, which only a run with no positions has to ask."""
    check_symbols(tape, config)
    last = AFTER_ALL if request.as_of is None else request.as_of
    leg_of: Callable[[str], Leg] = cache(lambda x: whole_leg(x, tape.series[x], config, last))
    held = sorted(set().union(*config.portfolios.symbols.values())) or list(tape.series)
    checked = map_series(lambda x: check_prices(x, tape.series[x], leg_of(x), config), held)
    legs = {symbol: leg_of(symbol) for symbol in held}
    for leg, prices in zip(legs.values(), checked, strict=True):
        leg.suspect_from = prices.suspect_from
    _check_dates(tape, legs, request)
    config = with_tape_moves(config, tape, last, legs, leg_of)
    if books := config.portfolios.books:
        found, remarks = (
            map_series(lambda x: book_subject(x, legs, config, request), books),
            list[str](),
        )
    else:
        found, remarks = _of_symbols(tape, legs, config, limits, request)
    if not (subjects := [x for x in found if isinstance(x, Subject)]):
        raise TailgaugeError(f"There is nothing to report. {found[0]}")

    needed = {s: legs[s] for x in subjects for s in x.standing.layout.symbols}
    read = {symbol: tape.series[symbol] for symbol in held}
    tops = [x for x in subjects if x.is_portfolio and not x.standing.figures.positions.parents]
    age = _age_caution(needed, config, request)
    cautions = [
        *filter(None, [age]),
        *(x for x in found if isinstance(x, str)),
        *(line for x in checked for line in x.cautions),
        *(line for x in subjects for line in x.cautions),
        *(line for x in subjects for line in _subject_cautions(x, tape, request)),
        *unmatched_shocks(config, tape.series),
        *(f"{x.name}: {line}" for x in tops for line in stress_cautions(x.stress)),
        *unmatched_limits(config, {x.name: x.is_portfolio for x in subjects}),
        *remarks,
        *tape.cautions_for(read),
        *out_of_hours(read, config),
        *long_bar_cautions(config.bar, read),
        *subjects[0].config.cautions(),
        *config.calendar_cautions(max(x.as_of for x in subjects)),
    ]
    origin = Origin(
        version=version,
        command="risk",
        subject="portfolios" if books else "symbols",
        settings={"bar": format_duration(config.bar), "returns": subjects[0].config.returns},
        definitions={model.label: model.definition for model in subjects[0].config.models},
        sources=[*map(Source._make, config.portfolios.sources), *tape.sources],
        data_sha256=tape.sha256,
        time_kind="time" if config.bar % DAY else "date",
        readings=[*tape.readings, *config.portfolios.readings],
        cautions=list(dict.fromkeys(cautions)),
    )
    is_stale = bool(age) and request.max_age is not None
    return RiskReport(subjects, request.horizons, origin, is_stale=is_stale)


def _of_symbols(
    tape: Tape, legs: Mapping[str, Leg], config: Config, limits: Limits, request: Request
) -> tuple[list[Subject | str], list[str]]:
    previous = (leg.closes.time[-2:].min(initial=AFTER_ALL) for leg in legs.values())
    first = int(min(previous)) if request.since is None else request.since - config.bar
    period = Period(first, max(leg.last for leg in legs.values()))
    with Roster(config, limits, live=False) as roster:
        batched = BatchedReplay(tape, roster, period)
        batched.readings()  # It loads the engines.
        asking = batched.config(lambda: None)
        found = map_series(
            lambda x: symbol_subject(x, tape.series[x], legs[x], asking, request), legs
        )
        return found, batched.cautions()


def _check_dates(tape: Tape, legs: Mapping[str, Leg], request: Request) -> None:
    first = show_time(min(tape.series[symbol].first for symbol in legs))
    if not any(len(leg.closes.time) for leg in legs.values()):
        raise TailgaugeError(f"The prices begin at {first}, after --as-of. Choose a later date.")
    latest = max(leg.last for leg in legs.values())
    if request.since is not None and request.since >= latest:
        raise TailgaugeError(f"--since must be before the last close, of {show_time(latest)}.")


def _age_caution(legs: Mapping[str, Leg], config: Config, request: Request) -> str | None:
    """A close is as old as the end of its bar. With a calendar, only its sessions count."""
    until = request.now if request.as_of is None else request.as_of
    most = OLD + config.bar if request.max_age is None else request.max_age
    ages = {
        symbol: table.time_open(table.end_of(leg.last), until, in_sessions=config.bar >= DAY)
        for symbol, leg in legs.items()
        if len(leg.closes.time)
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


def _subject_cautions(subject: Subject, tape: Tape, request: Request) -> Iterator[str]:
    name, standing = subject.name, subject.standing
    positions = standing.figures.positions
    if subject.change is None or np.isnan(subject.change.parts).all():
        when = "one bar earlier" if request.since is None else "at --since"
        yield f"{name} had no forecast {when}, so its change is not given."
    for limit in (x for x in subject.limits if x.within is None):
        yield f"The {limit.measure} limit of {name} is not checked, since a figure is lacking."
    if not subject.is_portfolio:
        return
    for symbol in standing.layout.symbols:
        yield from describe_nonpositive(name, symbol, standing.legs[symbol].closes)
    is_past = max(tape.series[x].last for x in positions.traded) - subject.as_of > OLD
    if request.as_of and is_past and positions.time is None and not positions.are_weights:
        yield (
            f"The quantities of {name} have no date, and are valued at the prices of "
            f"{show_time(subject.as_of)}. For today's exposures in a past market, drop --as-of and "
            "read the stress tests."
        )
