"""The moves that symbols make in a scenario, from their closes: in an episode, or by betas."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.portfolio.legs import Aligned, Leg, align
from streams.core.positions.currencies import is_rate
from streams.core.stress.scenarios import StressScenario
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY

OLDEST_CLOSE = 7 * DAY
"""A symbol with no close this near to each end of an episode has no history in it."""
BETA_BARS, FEWEST_BETA_BARS = 250, 60


def last_bar_by(time: int) -> int:
    """A date alone includes its whole day."""
    return time if time % DAY else time + DAY - 1


def end_bars(span: tuple[int, int], bar: int) -> Ints:
    """The last starts that an episode's two bars can have. A bar of several days must be over."""
    return np.array([last_bar_by(time) - max(bar - DAY, 0) for time in span])


def episode_returns(ends: Aligned, span: tuple[int, int], bar: int) -> Floats:
    """By symbol. `ends` has the closes that stood at the two ends, which must be two."""
    is_near = (ends.time >= np.array(span) - OLDEST_CLOSE - 2 * max(bar - DAY, 0)).all(axis=1)
    return np.where(is_near & (ends.time[:, 0] < ends.time[:, 1]), ends.returns[:, 0], np.nan)


def with_moves(
    scenarios: Sequence[StressScenario],
    symbols: Collection[str],
    leg_of: Callable[[str], Leg],
    bar: int,
) -> tuple[StressScenario, ...]:
    """Give each scenario the moves of these symbols. Only one's closes are held at a time."""
    spreads = {x.name: _Spread(x, symbols, leg_of) for x in scenarios if x.spreads}
    episodes = [(x.name, x.span, end_bars(x.span, bar)) for x in scenarios if x.span]
    moves: dict[str, dict[str, float]] = defaultdict(dict)
    latest: dict[str, int] = defaultdict(lambda: BEFORE_ALL)
    for symbol in symbols:
        leg = leg_of(symbol)
        found = {name: (x.move_of(leg), x.last) for name, x in spreads.items()}
        for name, span, bars in episodes:
            if len(leg.closes.time) and leg.closes.time[0] <= bars[0] and span[1] < leg.last + bar:
                ends = align([leg], bars)
                known_from = max(ends.time.item(-1), span[1] - bar + 1)
                found[name] = episode_returns(ends, span, bar).item(), known_from
        for name, (move, last) in found.items():
            if not np.isnan(move):
                moves[name][symbol], latest[name] = move, max(latest[name], last)
    return tuple(
        replace(x, moves=moves[x.name], known_from=latest.get(x.name, AFTER_ALL)) for x in scenarios
    )


class _Spread:
    """A symbol's move is the sum of its betas times the shocks.

    Each pattern makes one factor, the mean return of its symbols. The betas come from a regression
    on all the factors at once, with a constant, over their last 250 bars.
    """

    def __init__(
        self, scenario: StressScenario, symbols: Collection[str], leg_of: Callable[[str], Leg]
    ) -> None:
        groups: dict[int, list[Leg]] = defaultdict(list)
        for symbol in symbols:
            if (k := scenario.pattern_of(symbol, is_rate=is_rate(symbol))) is not None:
                groups[k].append(Leg(leg_of(symbol).closes.part(slice(-BETA_BARS - 1, None))))
        times = [leg.closes.time for legs in groups.values() for leg in legs]
        self._bars: Ints = np.unique(np.concatenate([np.empty(0, np.int64), *times]))
        self._bars = self._bars[-BETA_BARS - 1 :]
        self.last = int(self._bars.max(initial=BEFORE_ALL))
        self._shocks = np.array([scenario.shocks[k][1] for k in groups])
        means = [np.ma.masked_invalid(self._returns(legs)).mean(axis=0) for legs in groups.values()]
        self._factors = np.array([np.ma.filled(mean, np.nan) for mean in means]).T

    def move_of(self, leg: Leg) -> float:
        if len(self._bars) <= FEWEST_BETA_BARS:
            return np.nan
        returns = self._returns([leg])[0]
        known = ~np.isnan(returns + self._factors.sum(axis=1))
        if np.count_nonzero(known) < FEWEST_BETA_BARS:
            return np.nan
        factors = self._factors[known] - self._factors[known].mean(axis=0)
        return max(float(np.linalg.lstsq(factors, returns[known])[0] @ self._shocks), -1.0)

    def _returns(self, legs: list[Leg]) -> Floats:
        """NaN unless a symbol has a close at both ends of the bar: a stale one would bias betas."""
        aligned = align(legs, self._bars)
        is_fresh = aligned.time == self._bars
        return np.where(is_fresh[:, 1:] & is_fresh[:, :-1], aligned.returns, np.nan)
