"""A trial trade: the figures that a portfolio and its parents would have after it."""

from collections.abc import Iterable, Mapping

import msgspec
import numpy as np
from msgspec.structs import asdict, replace

from streams.core.messages import HorizonForecast, PortfolioForecast
from streams.core.portfolio.legs import Leg
from streams.core.portfolio.records import Delivery
from streams.core.positions.positions import Positions
from streams.core.positions.tree import joined
from streams.core.stress.scenarios import StressResult, stress_cautions
from streams.core.times import BEFORE_ALL
from streams.core.valuation.figures import Figures
from streams.core.valuation.forecast import forecast
from streams.core.valuation.layout import Layout
from streams.core.valuation.limit_usage import LimitUsage, limit_usage
from streams.core.valuation.market import Market
from streams.core.valuation.standing import Standing

_TRADES = "\ttrades"
"""The name of the part that they are. No portfolio's has a tab."""


class TriedLimit(LimitUsage, frozen=True, kw_only=True):
    before: float | None
    """The value without the trades."""


class WhatIf(msgspec.Struct, frozen=True):
    """What a portfolio's figures would be after some trades.

    `before` and `after` have a forecast for each model and level. `limits` has each limit of the
    portfolio and of its parents after the trades, and `within_limits` says whether all would hold.
    The stress scenarios and any longer horizons are given before and after too.
    """

    symbol: str
    before: list[PortfolioForecast]
    after: list[PortfolioForecast]
    limits: list[TriedLimit]
    within_limits: bool
    cautions: list[str]
    stress_before: list[StressResult] = []
    stress_after: list[StressResult] = []
    horizons_before: list[HorizonForecast] = []
    horizons_after: list[HorizonForecast] = []


def lacking(standing: Standing, trades: Positions) -> list[str]:
    """The symbols whose closes must be fetched."""
    return sorted(trades.symbols - set(standing.layout.symbols))


def try_trades(
    standing: Standing, trades: Positions, histories: Mapping[str, Delivery], change: float
) -> WhatIf:
    """Of one portfolio, whose return in the open bar is `change`. A ValueError says why not."""
    name, config, before = standing.name, standing.config, standing.figures
    if np.isnan(before.losses).all():
        raise ValueError(f"{name} has no forecast yet: warm it up, or wait for more bars")
    positions, legs = _with_trades(name, before.positions, trades), dict(standing.legs)
    config.check_bars_agree(positions.symbols)
    for symbol in lacking(standing, trades):
        if symbol not in histories:
            raise ValueError(f"the monitor has no closes of {symbol}: send or warm up its prices")
        legs[symbol] = Leg()
        legs[symbol].take(histories[symbol], BEFORE_ALL)
    market = Market(Layout(positions, config), legs, standing.bars)
    (after,), found = forecast(market, standing.scales, standing.outlook[None], config, [True])
    symbols = np.array(list(positions.sizes))
    if unpriced := sorted(trades.sizes.keys() & symbols[found.unpriced[0]].tolist()):
        raise ValueError(f"{unpriced[0]} had no price, or no rate, at the last close of {name}")
    was = limit_usage(name, before, change, config)
    now = limit_usage(name, after, np.nan, config)  # A trade leaves the loss so far as it is.
    limits = [
        TriedLimit(**asdict(old if old.measure == "loss_money" else new), before=old.value)
        for old, new in zip(was, now, strict=True)
    ]
    cautions = _cautions(after, symbols[found.short[0] | found.quiet[0]].tolist())
    cautions += stress_cautions(name, after.stress)
    rows = before.forecasts(config.levels), after.forecasts(config.levels)
    return WhatIf(
        name,
        *rows,
        limits,
        all(x.within is not False for x in limits),
        cautions,
        stress_before=before.stress_results(),
        stress_after=after.stress_results(),
        horizons_before=before.horizons(config),
        horizons_after=after.horizons(config),
    )


def with_parents(own: WhatIf, parents: Iterable[WhatIf]) -> WhatIf:
    limits = [*own.limits, *(limit for parent in parents for limit in parent.limits)]
    unchecked = [
        f"The {x.measure} limit of {x.portfolio} is not checked: a figure is lacking."
        for x in limits
        if x.within is None
    ]
    is_within = all(x.within is not False for x in limits)
    return replace(own, limits=limits, within_limits=is_within, cautions=own.cautions + unchecked)


def _with_trades(name: str, held: Positions, trades: Positions) -> Positions:
    """The trades are a part of their own, since they are counted after every split so far."""
    if held.are_weights:
        parts = {name: replace(held, capital=1.0), _TRADES: replace(trades, capital=1.0)}
        return replace(joined(name, parts, held), are_weights=True, capital=held.capital, parts={})
    whole = joined(name, (held.parts or {name: held}) | {_TRADES: trades}, held)
    return replace(whole, capital=held.capital)


def _cautions(after: Figures, thin: list[str]) -> list[str]:
    symbols = np.array(list(after.positions.sizes))
    faults = {
        "has no price, so it is left out": symbols[np.isnan(after.prices) & after.stale].tolist(),
        "has too few or no recent returns, so its risk is understated": thin,
        "has a suspect close": symbols[after.suspect].tolist(),
    }
    return [f"{symbol} {fault}." for fault, listed in faults.items() for symbol in listed]
