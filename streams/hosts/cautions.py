"""Faults of prices, limits and portfolios that raise no alarm, for the log and the live page."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

from streams.core.alarms.prices import never_moved, repeated_weekends
from streams.core.config import Config, Limit
from streams.core.patterns import matches
from streams.core.times import BEFORE_ALL
from streams.core.views import SymbolView


def unmatched_limits(config: Config, names: Sequence[str]) -> Iterator[str]:
    """`names` are all of the monitor's symbols, or empty if they are not known."""
    for symbols in dict.fromkeys(limit.symbols for limit in config.limits):
        if names and not any(matches(symbols, name) for name in names):
            yield f"The limit on {', '.join(symbols)} matches no symbol so far. Letter case counts."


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


def symbol_cautions(config: Config, views: Sequence[SymbolView]) -> list[str]:
    return [*price_cautions(views), *_limit_cautions(config, views), *portfolio_cautions(views)]


def price_cautions(views: Sequence[SymbolView]) -> Iterator[str]:
    unmoved = (view for view in views if view.never_moved)
    if names := [x.symbol for x in unmoved if any(not model.warmup_left for model in x.models)]:
        yield never_moved(_some(names))
    if names := [view.symbol for view in views if view.repeats_weekends]:
        yield repeated_weekends(_some(names))


def _limit_cautions(config: Config, views: Sequence[SymbolView]) -> Iterator[str]:
    """Limits that are silent where one might expect an alarm."""
    over = [
        view.symbol
        for view in views
        if config.limits
        and not view.is_scored
        and not any(alert.kind == "limit" for alert in view.firing)
        and any(_is_over(limit, view, config) for limit in config.limits)
    ]
    if over:
        yield (
            f"Above a limit since the warm-up: {_some(over)}. "
            "The alarm waits for the first live close."
        )


def portfolio_cautions(views: Sequence[SymbolView]) -> Iterator[str]:
    """Until a portfolio's first live close, it has no bar at which to raise its alarm."""
    for view in views:
        if view.book is None or any(alert.kind == "stale_position" for alert in view.firing):
            continue
        figures = view.book.figures
        lacking = list(compress(figures.positions.sizes, figures.stale & (figures.history == 0)))
        if view.last_bar is None and view.book.front > BEFORE_ALL:
            yield f"The portfolio {view.symbol} is waiting for {_some(sorted(view.book.behind))}."
        elif lacking:
            yield f"The portfolio {view.symbol} has no prices of {_some(lacking)} so far."


def _some(symbols: Sequence[str]) -> str:
    return ", ".join(symbols[:5]) + ", ..." * (len(symbols) > 5)


def _is_over(limit: Limit, view: SymbolView, config: Config) -> bool:
    j = config.levels.index(limit.level)
    return matches(limit.symbols, view.symbol) and any(
        getattr(model, limit.measure)[j] > limit.most
        for model in view.models
        if matches(limit.models, model.label)
    )
