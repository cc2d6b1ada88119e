"""Run a symbol through the core up to one close: for its forecasts, or only to check its prices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats
from forecasters.registry import parse_model
from streams.core.alarms.prices import suspects
from streams.core.config import Config
from streams.core.ingest.ticks import NO_TICKS
from streams.core.partition import Partition
from streams.core.patterns import matches
from streams.core.portfolio.legs import Leg
from streams.core.positions.portfolios import Portfolios
from streams.core.positions.positions import Positions
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.core.valuation.limit_usage import LimitUsage
from streams.core.views import SymbolView
from streams.files.period import ticks_of
from streams.files.series import PriceSeries
from streams.hosts.morning.books import Book
from streams.hosts.morning.subject import Change, Missing, Request, Subject, over_horizons

CHECKED_BARS = 250
"""A suspect close among the last this many marks the figures."""


class Checked(NamedTuple):
    suspect_from: int
    cautions: list[str]


def check_prices(symbol: str, series: PriceSeries, leg: Leg, config: Config) -> Checked:
    if not len(leg.closes.time):
        return Checked(AFTER_ALL, [])
    quickest = replace(
        config, models=(parse_model("ewma"),), breach_levels=(), limits=(), horizons=()
    )
    view, _ = _run(symbol, series, quickest, leg.closes.time[-CHECKED_BARS:].item(0), leg.last, 0)
    found = suspects(view.firing)
    cautions = [*(alert.message for alert in found.values()), *filter(None, [view.caution])]
    return Checked(min(found, default=AFTER_ALL), cautions)


def symbol_subject(
    symbol: str, series: PriceSeries, leg: Leg, config: Config, request: Request
) -> Subject | Missing:
    if len(bars := leg.closes.time) < 2:
        return Missing(symbol, _no_forecast(symbol, len(bars), config))
    since = bars.item(-2) if request.since is None else request.since
    since = int(bars[bars <= since].max(initial=BEFORE_ALL))
    view, before = _run(
        symbol, series, config, leg.last if since == BEFORE_ALL else since, leg.last, since
    )
    losses = _losses(view.table.figures[0], view.table.factors[0])
    if np.isnan(losses).all():
        return Missing(symbol, view.caution or _no_forecast(symbol, len(bars), config))
    nothing = np.zeros_like(losses)
    change = Change(since, before, np.array([nothing, nothing, losses - before]))
    book = Book(symbol, Positions({symbol: 1.0}, True, None, None), {symbol: leg}, config)
    standing, limits = book.at()[0], list(_limit_usage(symbol, losses[..., 0], config))
    assert view.last_bar is not None
    cautions = [
        f"{model.label} has no forecast of {symbol}: "
        + (f"it needs {model.warmup_left:,} more bars." if model.warmup_left else "it failed.")
        for model in view.models
        if np.isnan(model.var).all()
    ]
    results = *book.stress_tests(standing), view.last_bar.bar_return or 0.0, cautions
    return Subject(symbol, config, view.last_bar.time, losses, change, limits, standing, *results)


def _run(
    symbol: str, series: PriceSeries, config: Config, first: int, last: int, since: int
) -> tuple[SymbolView, Floats]:
    """Score from the bar `first`. Also give the forecasts that stood after the bar `since`."""
    partition = Partition(replace(config, portfolios=Portfolios()), None)
    partition.feed(symbol, NO_TICKS, first)
    then = np.full((len(config.models), 2, len(config.levels), 1 + len(config.horizons)), np.nan)
    for ticks in ticks_of(symbol, series, config, last):
        scored = partition.feed(symbol, ticks, first).scored
        if scored and (count := int(scored.bars.time.searchsorted(since, "right"))):
            made = scored.forecasts
            then = _losses(made.coming[:, count - 1], made.factors[1, count - 1])
    (view,) = partition.views()
    return view, then


def _losses(figures: Floats, factors: Floats) -> Floats:
    return over_horizons(figures.reshape(2, len(factors), -1).swapaxes(0, 1), factors)


def _limit_usage(symbol: str, losses: Floats, config: Config) -> Iterator[LimitUsage]:
    for limit in (x for x in config.limits if not x.is_money and matches(x.symbols, symbol)):
        for label, figures in zip(config.columns.labels, losses[:, limit.part], strict=True):
            if limit.level is not None and matches(limit.models, label):
                yield LimitUsage.of(
                    symbol, limit, label, figures.item(config.levels.index(limit.level))
                )


def _no_forecast(symbol: str, closes: int, config: Config) -> str:
    quickest = min(config.models, key=lambda model: model.options.warmup)
    if closes > quickest.options.warmup:
        return f"{symbol} has no forecast, since no model could be fitted to it."
    return (
        f"{symbol} has {closes:,} closes, and {quickest.label} needs "
        f"{quickest.options.warmup + 1:,}. Use a longer tape, or --model ewma:warmup=20."
    )
