"""A portfolio's window of past bars, and its forecasts on the returns that its symbols had then."""

from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from forecasters.seasonal import NEXT, OUTLOOK, Seasonal
from streams.core.config import Config
from streams.core.positions.positions import Positions
from streams.core.times import BEFORE_ALL, DAY
from streams.core.valuation.forecast import Forecasts, forecast
from streams.core.valuation.layout import Layout
from streams.core.valuation.market import Legs, Market, Moves, Valuation, total


class Closed(NamedTuple):
    """What some new bars led to. A very first bar has a forecast after it, but no return."""

    gains: Floats
    """By position and bar. They add up to the `returns`."""
    returns: Floats
    held: Valuation
    """At the close before each return."""
    forecasts: Forecasts


class ScenarioWindow:
    def __init__(self, config: Config) -> None:
        self._config, self._kept = config, config.portfolios.options.reach + 1
        self.seasonal = Seasonal(config.bar, config.horizons) if config.bar < DAY else None
        self.bars: Ints = np.empty(0, np.int64)
        """The window's, and the one before them."""
        self.scales: Floats = np.ones(1)
        """For the time of day: of each of their returns, and of the next."""
        self._layout: Layout | None = None

    @property
    def last(self) -> int:
        return int(self.bars[-1]) if len(self.bars) else BEFORE_ALL

    @property
    def outlook(self) -> Floats:
        """By horizon, the factor for the time of day."""
        return self.seasonal.outlook() if self.seasonal else np.ones(len(self._config.horizons))

    def layout(self, positions: Positions) -> Layout:
        if self._layout is None or self._layout.positions is not positions:
            self._layout = Layout(positions, self._config)
        return self._layout

    def forecast(self, positions: Positions, legs: Legs) -> Forecasts:
        """After the last bar."""
        market = Market(self.layout(positions), legs, self.bars)
        return forecast(market, self.scales, self.outlook[None], self._config, [True])

    def close(
        self, new: Ints, before: Positions, after: Positions, legs: Legs, score_from: int
    ) -> Closed:
        """The returns are those of the positions `before`, and the forecasts of those `after`."""
        market, gains, held, outlooks = self._extend(new, before, legs)
        if after is not before:
            market = Market(self.layout(after), legs, self.bars)
        may_be_scored = np.append(new[1:] >= score_from, True).tolist()
        forecasts = forecast(market, self.scales, outlooks, self._config, may_be_scored)
        self.trim()
        return Closed(gains, total(gains), held, forecasts)

    def fill(self, bars: Ints, positions: Positions, legs: Legs) -> None:
        """Bring an empty window to where `close` would with these bars, but forecast nothing."""
        needed = bars if self.seasonal else bars[-self._kept :]
        for start in range(0, len(needed), 4 * self._kept):
            self._extend(needed[start : start + 4 * self._kept], positions, legs)
            self.trim()

    def _extend(
        self, new: Ints, positions: Positions, legs: Legs
    ) -> tuple[Market, Floats, Valuation, Floats]:
        """Give the gains in the new bars, what they were made on, and the outlook after each."""
        self.bars = bars = np.concatenate((self.bars, new))
        fresh, market = min(len(new), len(bars) - 1), Market(self.layout(positions), legs, bars)
        gains, held = _gains(market, fresh)
        scales, outlooks = np.ones(fresh + 1), np.ones((len(new), len(self._config.horizons)))
        if self.seasonal:
            time, scales[0] = bars[len(bars) - fresh :], self.seasonal.scale()
            sessions = self._config.shared_timetable(positions.traded).sessions(time)
            found = self.seasonal.update(np.zeros_like(time), time, total(gains), sessions)
            scales[1:], outlooks[len(new) - fresh :] = found[NEXT], found[OUTLOOK:].T
        self.scales = np.concatenate((self.scales[:-1], scales))
        return market, gains, held, outlooks

    def trim(self) -> None:
        self.bars, self.scales = self.bars[-self._kept :], self.scales[-self._kept :]

    def lengthen(self, held: Positions, legs: Legs) -> None:
        """Fill the front of the window with the bars that its symbols had before."""
        earlier = [legs[symbol].bars(BEFORE_ALL, self.bars[0] - 1) for symbol in held.traded]
        bars = np.concatenate((np.unique(np.concatenate(earlier)), self.bars))[-self._kept :]
        scales = np.ones(len(bars) - len(self.bars))
        if self.seasonal and len(scales):  # As a new portfolio would have had them.
            returns = total(_gains(Market(self.layout(held), legs, bars), len(bars) - 1)[0])
            sessions = self._config.shared_timetable(held.traded).sessions(bars[1:])
            scales = Seasonal(self._config.bar).scales(bars[1:], returns, sessions)[: len(scales)]
        self.bars, self.scales = bars, np.append(scales, self.scales)


def _gains(market: Market, rows: int) -> tuple[Floats, Valuation]:
    """Of the last `rows` bars, each on the positions as they were valued at the close before."""
    start = len(market.bars) - rows - 1
    held = market.valued(slice(start, -1))
    return market.gains(held, Moves._make(part[:, start:] for part in market.moves)), held
