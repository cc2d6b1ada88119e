"""The stretches of a long history that would be worst for today's positions."""

import re
from typing import NamedTuple

import numpy as np

from backtest.coverage import tail_of
from forecasters.compiled import kernel
from forecasters.distributions import empirical_tail
from forecasters.protocol import Floats, Ints
from streams.core.stress.revalue import revalue
from streams.core.stress.scenarios import Stressed, StressScenario
from streams.core.times import DAY
from streams.core.valuation.market import Market, Moves, total
from streams.core.valuation.standing import Standing

STRESSED_BARS, WORST_SPANS, LONG_SPAN = 250, 3, 10
BARS_AT_ONCE = 4096
_RANKS = ("", "2nd ", "3rd ")


class StressedRisk(NamedTuple):
    """Plain historical simulation on the 250 bars whose VaR at this level is the greatest."""

    level: float
    var: float
    es: float
    first: int
    last: int
    """The bars of the first return and of the last."""
    left_out: float
    """The share of the gross exposure with no return in the first."""


def spacing_of(bars: Ints) -> int:
    """The usual time between them. It is a week for weekly closes, though their bar is a day."""
    return int(np.median(np.diff(bars[-STRESSED_BARS:]))) if len(bars) > 1 else 0


def is_found_name(name: str) -> bool:
    return bool(re.fullmatch(f"({'|'.join(_RANKS)})worst (ten )?(day|bar)s?", name))


def worst_spans(standing: Standing, bars: Ints) -> list[Stressed]:
    """The worst days, and the worst ten days, none of which overlap. Days are UTC's."""
    closes = bars[np.diff(bars // DAY, append=-1) != 0]
    market, held = Market(standing.layout, standing.legs, closes), standing.at_close.held
    unit, found = "day" if spacing_of(closes // DAY * DAY) == DAY else "bar", list[Stressed]()
    for length, name in ((1, f"worst {unit}"), (LONG_SPAN, f"worst ten {unit}s")):
        if len(closes) <= length:
            continue
        changes = total(market.gains(held, moves := market.moves_over(length)))
        starts = list[int]()
        while len(starts) < WORST_SPANS and changes.min() < 0.0:
            starts.append(start := int(changes.argmin()))
            changes[max(start - length + 1, 0) : start + length] = 0.0
        days = closes // DAY * DAY
        scenarios = [
            StressScenario(rank + name, (days.item(t), days.item(t + length)), is_asked_for=False)
            for rank, t in zip(_RANKS, starts, strict=False)
        ]
        found += revalue(scenarios, market, held, Moves._make(x[:, starts] for x in moves))
    return found


def stressed_risk(standing: Standing, bars: Ints) -> list[StressedRisk]:
    """One for each level, or none if there are too few bars."""
    if len(bars) <= STRESSED_BARS:
        return []
    held, rows = standing.at_close.held, []

    def market_of(start: int, count: int) -> Market:
        return Market(standing.layout, standing.legs, bars[start : start + count + 1])

    markets = (market_of(start, BARS_AT_ONCE) for start in range(0, len(bars) - 1, BARS_AT_ONCE))
    changes = np.concatenate([total(market.gains(held, market.moves)) for market in markets])
    for level in standing.config.levels:
        start, var, es = _worst_window(changes, STRESSED_BARS, tail_of(level))
        first = market_of(start, 1)
        (opening,) = revalue([StressScenario("")], first, held, first.moves)
        span = bars.item(start + 1), bars.item(start + STRESSED_BARS)
        rows.append(StressedRisk(level, var, es, *span, opening.left_out))
    return rows


@kernel
def _worst_window(returns: Floats, length: int, tail: float) -> tuple[int, float, float]:
    """Its start, VaR and ES. Of windows with one VaR, the greater ES wins, and then the later.

    To choose by ES would let one outlier pick a year that was otherwise calm.
    """
    start, var, es = 0, -np.inf, -np.inf
    for t in range(len(returns) - length + 1):
        quantile, mean = empirical_tail(np.sort(returns[t : t + length]), tail)
        if -quantile > var or (-quantile == var and -mean >= es):
            start, var, es = t, 0.0 - quantile, 0.0 - mean
    return start, var, es
