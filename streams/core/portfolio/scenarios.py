"""A portfolio's window of past bars, and its forecasts on the returns that its symbols had then."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from forecasters.portfolio import simulate
from forecasters.protocol import Flags, Floats, Ints, tails_of
from forecasters.seasonal import Seasonal
from streams.core.config import Config
from streams.core.portfolio.figures import Figures
from streams.core.portfolio.legs import Aligned, Leg, align
from streams.core.portfolio.positions import Positions
from streams.core.portfolio.staleness import Staleness, staleness
from streams.core.times import BEFORE_ALL, DAY

Legs = Mapping[str, Leg]


class Forecasts(NamedTuple):
    """After each of some bars."""

    figures: list[Figures]
    losses: Floats
    """By model, VaR or ES, bar and level."""
    staleness: Staleness


class Closed(NamedTuple):
    """What some new bars led to. A very first bar has a forecast after it, but no return."""

    returns: Floats
    values: Floats
    """The money that each return is a fraction of."""
    forecasts: Forecasts


class ScenarioWindow:
    def __init__(self, config: Config) -> None:
        self._config, self._options = config, config.portfolios.options
        self.seasonal = Seasonal(config.bar) if config.bar < DAY else None
        self.bars: Ints = np.empty(0, np.int64)
        """The window's, and the one before them."""
        self.scales: Floats = np.ones(1)
        """For the time of day: of each of their returns, and of the next."""

    @property
    def last(self) -> int:
        return int(self.bars[-1]) if len(self.bars) else BEFORE_ALL

    def forecast(self, positions: Positions, legs: Legs) -> Forecasts:
        """After the last bar."""
        return self._forecast(positions, legs, _aligned(positions, legs, self.bars), 1)

    def close(self, new: Ints, before: Positions, after: Positions, legs: Legs) -> Closed:
        """The returns are those of the positions `before`, and the forecasts of those `after`."""
        self.bars = bars = np.concatenate((self.bars, new))
        fresh, aligned = min(len(new), len(bars) - 1), _aligned(before, legs, bars)
        returns, values = _returns(before, aligned, fresh)
        scales = np.ones(fresh + 1)
        if self.seasonal:
            time = bars[len(bars) - fresh :]
            sessions = self._config.shared_timetable(before.sizes).sessions(time)
            scales = self.seasonal.scales(time, returns, sessions)
        self.scales = np.concatenate((self.scales[:-1], scales))
        if after is not before:
            aligned = _aligned(after, legs, bars)
        forecasts = self._forecast(after, legs, aligned, len(new))
        self.trim()
        return Closed(returns, values, forecasts)

    def trim(self) -> None:
        kept = self._options.window + 1
        self.bars, self.scales = self.bars[-kept:], self.scales[-kept:]

    def lengthen(self, held: Positions, legs: Legs) -> None:
        """Fill the front of the window with the bars that its symbols had before."""
        earlier = [legs[symbol].bars(BEFORE_ALL, self.bars[0] - 1) for symbol in held.sizes]
        bars = np.concatenate((np.unique(np.concatenate(earlier)), self.bars))
        bars = bars[-self._options.window - 1 :]
        scales = np.ones(len(bars) - len(self.bars))
        if self.seasonal and len(scales):  # As a new portfolio would have had them.
            returns, _ = _returns(held, _aligned(held, legs, bars), len(bars) - 1)
            sessions = self._config.shared_timetable(held.sizes).sessions(bars[1:])
            scales = Seasonal(self._config.bar).scales(bars[1:], returns, sessions)[: len(scales)]
        self.bars, self.scales = bars, np.append(scales, self.scales)

    def _forecast(self, positions: Positions, legs: Legs, aligned: Aligned, rows: int) -> Forecasts:
        """After each of the last `rows` bars."""
        prices, options, returns = aligned.price[:, -rows:].T, self._options, aligned.returns
        value, weights = positions.valued(prices)
        tails, weights = tails_of(self._config.levels), np.ascontiguousarray(weights)
        weights[np.isnan(aligned.worth[:, -rows:]).all(axis=0)] = np.nan
        losses, parts = simulate(returns, self.scales, weights, options, tails)
        is_flat = _is_flat(returns, options.window)[-rows:] & ~np.isnan(losses[0, 0, :, 0])
        losses[:, :, is_flat], parts[is_flat] = np.nan, np.nan
        timetables = [self._config.timetable(symbol) for symbol in positions.sizes]
        found = staleness(
            aligned, self.bars, timetables, options.window, needs_price=not positions.are_weights
        )
        found = Staleness._make(part[-rows:] for part in found)
        marks = found.stale, found.history, suspect_positions(positions, legs, self.bars[-rows:])
        columns = (weights, prices, *marks, np.moveaxis(losses, 2, 0), parts, is_flat.tolist())
        figures = [Figures(positions, *row) for row in zip(value.tolist(), *columns, strict=True)]
        return Forecasts(figures, losses, found)


def suspect_positions(positions: Positions, legs: Legs, bars: Ints) -> Flags:
    """By bar and position."""
    return np.asarray(bars[:, None] >= [legs[symbol].suspect_from for symbol in positions.sizes])


def _aligned(positions: Positions, legs: Legs, bars: Ints) -> Aligned:
    return align([legs[symbol] for symbol in positions.sizes], bars)


def _is_flat(returns: Floats, window: int) -> Flags:
    """For each bar, whether no position moved in the window that it ends. VaR would be zero."""
    moves = np.append(0, (np.abs(returns) > 0.0).any(axis=0).cumsum())
    return np.asarray(moves == moves[np.maximum(np.arange(len(moves)) - window, 0)])


def _returns(positions: Positions, aligned: Aligned, rows: int) -> tuple[Floats, Floats]:
    """Of the last `rows` bars, each on the weights at the close before, and the values then."""
    start = aligned.price.shape[1] - rows - 1
    values, weights = positions.valued(aligned.price[:, start:-1].T)
    gains = np.nan_to_num(weights * aligned.returns[:, start:].T)
    # A running sum has one order, whatever the number of rows.
    total: Floats = gains.cumsum(axis=1)[:, -1] + 0.0
    return total, values
