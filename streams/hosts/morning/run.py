"""Find each portfolio's figures, or else each symbol's, and judge the age of their prices."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from backtest.report.origin import Origin, Source
from streams.core.config import Config
from streams.core.portfolio.legs import Leg
from streams.core.times import AFTER_ALL, DAY, format_duration, show_time
from streams.errors import TailgaugeError
from streams.files.period import Period
from streams.files.readers.prices.out_of_hours import out_of_hours
from streams.files.readers.prices.reader import Tape
from streams.files.series import PriceSeries
from streams.hosts.cautions import long_bar_cautions, unmatched_limits
from streams.hosts.morning.books import book_subject
from streams.hosts.morning.cautions import age_caution, subject_cautions
from streams.hosts.morning.result import RiskReport
from streams.hosts.morning.subject import Missing, Request, Subject
from streams.hosts.morning.symbols import check_prices, symbol_subject
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.closes import whole_leg
from streams.hosts.replay.portfolios import check_symbols
from streams.hosts.replay.stress import unmatched_shocks, with_tape_moves
from streams.hosts.replay.threads import map_series
from streams.inference.engine import Limits
from streams.inference.roster import Roster


def run_morning(
    tape: Tape, config: Config, limits: Limits, request: Request, version: str
) -> RiskReport:
    """`limits` are those of batched models, which only a run with no positions has to ask."""
    check_symbols(tape, config)
    last = AFTER_ALL if request.as_of is None else request.as_of - max(config.bar - DAY, 0)
    leg_of: Callable[[str], Leg] = cache(lambda x: _leg_of(x, tape.series[x], config, last))
    held = sorted(set().union(*config.portfolios.symbols.values())) or list(tape.series)
    checked = map_series(lambda x: check_prices(x, tape.series[x], leg_of(x), config), held)
    legs = {symbol: leg_of(symbol) for symbol in held}
    for leg, prices in zip(legs.values(), checked, strict=True):
        leg.suspect_from = prices.suspect_from
    _check_dates(tape, legs, request)
    config = with_tape_moves(config, tape, last, legs, leg_of)
    books, remarks = config.portfolios.books, list[str]()
    if books:
        found = map_series(lambda x: book_subject(x, legs, config, request), books)
    else:
        found, remarks = _of_symbols(tape, legs, config, limits, request)
    missing = [x for x in found if isinstance(x, Missing)]
    if not (subjects := [x for x in found if isinstance(x, Subject)]):
        raise TailgaugeError(f"There is nothing to report. {missing[0].why}")

    read, age = {x: tape.series[x] for x in held}, age_caution(subjects, config, request)
    cautions = [
        *filter(None, [age]),
        *(x.why for x in missing),
        *unmatched_shocks(config, tape.series),
        *(line for x in checked for line in x.cautions),
        *(line for x in subjects for line in subject_cautions(x, tape, request)),
        *unmatched_limits(config, {x.name: bool(books) for x in found}),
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
    return RiskReport(subjects, missing, request.horizons, origin, is_stale=is_stale)


def _leg_of(symbol: str, series: PriceSeries, config: Config, last: int) -> Leg:
    """Prices from after the last session's close would make a bar that has not yet begun."""
    timetable = config.timetable(symbol)
    if timetable.has_calendar and timetable.is_shut(np.array([series.last])).item():
        last = min(last, timetable.bar_of(series.last) - 1)
    return whole_leg(symbol, series, config, last)


def _of_symbols(
    tape: Tape, legs: Mapping[str, Leg], config: Config, limits: Limits, request: Request
) -> tuple[list[Subject | Missing], list[str]]:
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
