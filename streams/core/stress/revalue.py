"""Revalue a portfolio's positions in stress scenarios."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from forecasters.protocol import Floats
from streams.core.config import Config
from streams.core.stress.moves import end_bars, episode_returns
from streams.core.stress.scenarios import Stressed, StressScenario
from streams.core.valuation.layout import Layout, padded
from streams.core.valuation.market import Market, Moves, Valuation, total


def stress(market: Market, held: Valuation, end: int, config: Config) -> tuple[Stressed, ...]:
    """After the market's bar number `end`, at whose close the positions are `held`.

    A built-in episode is left out unless the move of some position in it is known.
    """
    every = [(x, _returns(x, market, end, config)) for x in config.scenarios]
    if not (found := [(x, y) for x, y in every if x.is_asked_for or not np.isnan(y).all()]):
        return ()
    returns = np.array([y for _, y in found]).T
    # A rate that fell to zero could not be inverted.
    moves = market.moves_of(returns, np.where(returns > -1.0, 1.0 + returns, np.nan))
    results = revalue([x for x, _ in found], market, held, moves)
    return tuple(x for x in results if x.scenario.is_asked_for or not np.isnan(x.change))


def revalue(
    scenarios: Sequence[StressScenario], market: Market, held: Valuation, moves: Moves
) -> list[Stressed]:
    """`held` is at one close, and `moves` has a column for each scenario."""
    layout, gains, sizes = market.layout, market.gains(held, moves), np.abs(held.weights)
    no_price, no_rate = np.isnan(moves.positions), np.isnan(moves.currencies)
    is_lacking = no_price | padded(no_rate, False)[layout.currency]
    left_out = total(np.nan_to_num(sizes) * is_lacking) / (np.nansum(sizes) or 1.0)
    is_traded = layout.own >= 0
    is_blind = no_price[is_traded].all(axis=0) if is_traded.any() else no_rate.all(axis=0)
    changes = np.where(is_blind | np.isnan(sizes).any(), np.nan, total(gains))
    parts = np.where(no_price & (gains == 0.0), np.nan, gains)
    risks = np.concatenate((no_price, no_rate))
    return [
        Stressed(
            scenario,
            changes.item(k),
            parts[:, k],
            left_out.item(k),
            list(compress(layout.positions.risks, risks[:, k].tolist())),
        )
        for k, scenario in enumerate(scenarios)
    ]


def _returns(scenario: StressScenario, market: Market, end: int, config: Config) -> Floats:
    """By symbol. An episode that no tape gave may lie within the portfolio's own window."""
    symbols, bars = market.layout.symbols, market.bars
    returns = np.full(len(symbols), np.nan if scenario.span or scenario.spreads else 0.0)
    if scenario.known_from <= bars[end]:
        returns[:] = [scenario.moves.get(symbol, np.nan) for symbol in symbols]
    if scenario.span is None:
        return _shocked(returns, scenario, market.layout)
    ends = bars[: end + 1].searchsorted(end_bars(scenario.span, config.bar), "right") - 1
    is_kept = ends[0] >= max(end - config.portfolios.options.reach, 0)
    if not (is_kept and scenario.span[1] < bars[end] + config.bar):
        return returns
    own = episode_returns(market.aligned.at(ends), scenario.span, config.bar)
    return np.where(np.isnan(returns), own, returns)


def _shocked(returns: Floats, scenario: StressScenario, layout: Layout) -> Floats:
    for i, symbol in enumerate(layout.symbols):
        is_rate = symbol not in layout.positions.sizes and any(
            i == rate for steps in layout.rates for rate, _ in steps
        )
        if (k := scenario.pattern_of(symbol, is_rate=is_rate)) is not None:
            returns[i] = scenario.shocks[k][1]
    return returns
