"""Faults of prices, limits and portfolios that raise no alarm, for the log and the live page."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from streams.core.alarms.prices import never_moved, repeated_weekends
from streams.core.config import Config
from streams.core.patterns import matches
from streams.core.stress.scenarios import stress_cautions
from streams.core.times import BEFORE_ALL, DAY, format_duration
from streams.core.valuation.figures import Figures
from streams.core.views import SymbolView
from streams.files.series import PriceSeries


def unmatched_limits(config: Config, names: Mapping[str, bool]) -> Iterator[str]:
    """`names` says of all the monitor's which are portfolios. It is empty if they are not known."""
    for symbols, is_money in dict.fromkeys((x.symbols, x.is_money) for x in config.limits):
        if names and not any(matches(symbols, x) for x in names if names[x] or not is_money):
            whose, kind = ", ".join(symbols) or "*", "portfolio" if is_money else "symbol"
            yield f"The limit on {whose} matches no {kind} so far. Letter case counts."


def retired_cautions(retired: set[str], warm_up: Iterable[str], config: Config) -> Iterator[str]:
    """A restart does not undo a retirement, though the settings still have the name."""
    if symbols := sorted(retired.intersection(warm_up)):
        yield (
            f"Retired, and so not warmed up: {_some(symbols)}. To bring one back with its history, "
            "send its tape with `tailgauge publish`. Otherwise drop it from --warm-up."
        )
    if books := sorted(retired.intersection(config.portfolios.books)):
        yield (
            f"Retired, though still in --positions: {_some(books)}. To bring one back, PUT its "
            "positions to /v1/portfolios/NAME. Otherwise drop it from the file."
        )


def long_bar_cautions(bar: int, tape: Mapping[str, PriceSeries]) -> Iterator[str]:
    """A bar of several days is no horizon of as many sessions. With no tape, that may be so."""
    if bar <= DAY:
        return
    length, shares = format_duration(bar), []
    for series in tape.values():
        days = np.unique(np.concatenate([block.time // DAY for block in series.blocks()]))
        if len(days) > 1 and np.diff(days).min() == 1:  # Weekly prices tell nothing of sessions.
            shares.append((len(days) - 1) / (days[-1] - days[0]))
    if not tape or min(shares, default=1.0) < 0.9:
        held = (
            f"about {min(shares) * bar / DAY:.1f} sessions here"
            if tape
            else "fewer sessions if the market closes"
        )
        yield (
            f"A bar of {length} is calendar time, and so has {held}. For the risk over "
            f"{bar // DAY} sessions, pass --bar 1d --horizon {bar // DAY}."
        )


def symbol_cautions(views: Sequence[SymbolView]) -> list[str]:
    return [*price_cautions(views), *portfolio_cautions(views)]


def price_cautions(views: Sequence[SymbolView]) -> Iterator[str]:
    unmoved = (view for view in views if view.never_moved)
    if names := [x.symbol for x in unmoved if any(not model.warmup_left for model in x.models)]:
        yield never_moved(_some(names))
    if names := [view.symbol for view in views if view.repeats_weekends]:
        yield repeated_weekends(_some(names))


def portfolio_cautions(views: Sequence[SymbolView]) -> Iterator[str]:
    for view in views:
        if view.book:
            yield from book_cautions(view.symbol, view.book.figures, view.table.config)
            if not view.book.figures.positions.parents:
                yield from stress_cautions(view.symbol, view.book.figures.stress)
        # Until a portfolio's first live close, it has no bar at which to raise its alarm.
        if view.book is None or any(alert.kind == "stale_position" for alert in view.firing):
            continue
        figures = view.book.figures
        lacking = list(compress(figures.positions.sizes, figures.stale & (figures.history == 0)))
        if view.last_bar is None and view.book.front > BEFORE_ALL:
            yield f"The portfolio {view.symbol} is waiting for {_some(sorted(view.book.behind))}."
        elif lacking:
            yield f"The portfolio {view.symbol} has no prices of {_some(lacking)} so far."


def book_cautions(name: str, figures: Figures, config: Config) -> Iterator[str]:
    held = zip(
        figures.positions.sizes.items(), figures.quantities, figures.split_factors, strict=True
    )
    if split := [f"{now:,.10g} {s} for {given:,.10g}" for (s, given), now, x in held if x != 1.0]:
        yield f"The quantities of {name} are adjusted for splits. At its close: {_some(split)}."
    has_no_money = figures.positions.are_weights and not figures.positions.capital
    if has_no_money and any(x.is_money and matches(x.symbols, name) for x in config.limits):
        yield f"{name} has weights and no capital, so its limits in money cannot be checked."


def _some(symbols: Sequence[str]) -> str:
    return ", ".join(symbols[:5]) + ", ..." * (len(symbols) > 5)
