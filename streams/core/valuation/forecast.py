"""The figures that positions have after each of a market's last bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forecasters.portfolio import Scenarios, Simulated
from forecasters.protocol import Flags, Floats, Ints
from streams.core.config import Config
from streams.core.portfolio.legs import Leg
from streams.core.portfolio.staleness import Staleness, staleness
from streams.core.stress.revalue import stress
from streams.core.stress.scenarios import Stressed
from streams.core.times import AFTER_ALL
from streams.core.valuation.figures import Figures
from streams.core.valuation.layout import Layout
from streams.core.valuation.market import Market, Valuation


class Forecasts(NamedTuple):
    figures: list[Figures]
    staleness: Staleness


def forecast(
    market: Market, scales: Floats, outlooks: Floats, config: Config, wanted: Sequence[bool]
) -> Forecasts:
    """`wanted` says for each of those bars whether to run the models, which takes some time.

    `outlooks` has the factors for the time of day after each, by horizon.
    """
    is_limited = any(limit.measure == "stress_money" for limit in config.limits)
    options, returns, rows = config.portfolios.options, market.returns, len(wanted)
    held, bars = market.valued(slice(-rows, None)), len(market.bars)
    found = staleness(market, config, rows)
    suspect = suspect_positions(market.layout, market.legs, market.bars[-rows:])
    is_flat = _is_flat(returns, rows, config)
    figures = []
    for row, weights in enumerate(market.by_risk(held)):
        simulated = Simulated.unknown(len(config.levels), len(weights), len(config.horizons))
        end, stressed = bars - rows + row, tuple[Stressed, ...]()
        if wanted[row]:
            outlook = dict(zip(config.horizons, outlooks[row].tolist(), strict=True))
            scenarios = Scenarios(returns, scales, end, options)
            simulated = scenarios.forecast(weights, config.levels, outlook)
        if wanted[row] and (is_limited or row == rows - 1):  # Only limits read the earlier ones.
            at_close = Valuation._make(part[..., row, None] for part in held)
            stressed = stress(market, at_close, end, config)
        if flat := bool(is_flat[row] and not np.isnan(simulated.losses).all()):
            for part in simulated:
                part.fill(np.nan)
        sizes = held.prices[:, row], held.quantities[:, row], held.split_factors[:, row]
        marks = found.missing[row] | found.unpriced[row], found.history[row], suspect[row]
        whose = market.layout.positions, held.value.item(row)
        figures.append(Figures(*whose, *sizes, *marks, weights, *simulated, flat, stressed))
    return Forecasts(figures, found)


def suspect_positions(layout: Layout, legs: Sequence[Leg], bars: Ints) -> Flags:
    """By bar and position: whether its own close, its proxy's or its rate's is suspect."""
    since = np.array([*(leg.suspect_from for leg in legs), AFTER_ALL])
    rates = [min(since[i] for i, _ in steps) for steps in layout.rates]
    each = since[layout.own], since[layout.proxy], np.array([*rates, AFTER_ALL])[layout.currency]
    return np.asarray(np.minimum.reduce(each) <= bars[:, None])


def _is_flat(returns: Floats, rows: int, config: Config) -> Flags:
    """For each of the last bars, whether nothing moved in the window that it ends."""
    window = config.portfolios.options.window
    moves = np.append(0, (np.abs(returns[:, -rows - window :]) > 0.0).any(axis=0).cumsum())
    return np.asarray(moves == moves[np.maximum(np.arange(len(moves)) - window, 0)])[-rows:]
