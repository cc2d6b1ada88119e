"""Forecast past bars for the positions that a portfolio holds now, each from the bars before it."""

from collections.abc import Iterator
from hashlib import blake2b

import numpy as np

from forecasters.portfolio import Scenarios
from forecasters.protocol import Floats
from streams.core.scoring.forecast_history import UNSCORED, PastForecasts
from streams.core.state.bar_log import SYMBOL_REACH
from streams.core.valuation.market import Market, Moves, total
from streams.core.valuation.standing import Standing


class Hindcast:
    """What a replay would give, of these positions on just the closes that the portfolio keeps.

    Quantities stay as they are and are valued at each past close, and weights stay as they are.
    """

    def __init__(self, standing: Standing, bars: int, most: int) -> None:
        """Of the portfolio's first `bars` bars, forecast up to the last `most`."""
        self._config, self._scales = standing.config, standing.scales
        market = Market(standing.layout, standing.legs, standing.bars[:bars])
        self._first = first = max(bars - 1 - most, 0)
        held, moves = market.valued(slice(first, -1)), (x[:, first:] for x in market.moves)
        self._time, self._returns = market.bars[first + 1 :], market.returns
        self._weights = market.by_risk(held)
        self._gains = total(market.gains(held, Moves._make(moves)))

    def digest(self) -> bytes:
        """It changes with the positions and with a correction, and not as old bars are dropped."""
        recent = self._returns[:, -SYMBOL_REACH:]
        parts = self._time[-1:], self._weights[-1], self._gains[-SYMBOL_REACH:], recent
        return blake2b(b"".join(part.tobytes() for part in parts)).digest()

    def losses(self) -> Iterator[Floats]:
        """For each bar in turn, by model, VaR or ES, and level. This is the slow part."""
        config, options = self._config, self._config.portfolios.options
        has_moved = np.asarray((np.abs(self._returns) > 0.0).any(axis=0))
        for end, weights in enumerate(self._weights, self._first):
            scenarios = Scenarios(self._returns, self._scales, end, options)
            losses = scenarios.forecast(weights, config.levels).losses[: len(config.models)]
            is_flat = not has_moved[max(end - options.window, 0) : end].any()
            yield np.full_like(losses, np.nan) if is_flat else losses

    def history(self, losses: list[Floats]) -> PastForecasts:
        by_column = np.array(losses).transpose(2, 0, 1, 3).reshape(2, len(losses), -1)
        var, es = by_column.astype(np.float32)
        outcome = np.full(var.shape, UNSCORED, np.uint8)
        return PastForecasts(self._time, self._gains, var, es, outcome)
