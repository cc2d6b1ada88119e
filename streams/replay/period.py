"""The part of a tape that is scored, and one symbol's run through it."""

from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.bars import BarBuilder
from streams.core.rules import Rules
from streams.core.symbol import Step, SymbolMonitor
from streams.core.ticks import Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.tapes.reader import Prices


class Period(NamedTuple):
    """The bars that are scored: those that start from `first` to `last`, inclusive."""

    first: int = BEFORE_ALL
    last: int = AFTER_ALL


def run_symbol(
    symbol: str, prices: Prices, rules: Rules, period: Period
) -> tuple[SymbolMonitor, Step]:
    monitor = SymbolMonitor(symbol, rules)
    return monitor, monitor.feed(_ticks(prices, rules, period.last), period.first)


def returns_of(prices: Prices, rules: Rules, last: int) -> tuple[Ints, Floats]:
    """The times and returns that a model would be given."""
    bars, _ = BarBuilder(rules).add(_ticks(prices, rules, last))
    return bars.time[1:], bars.returns[1:]


def _ticks(prices: Prices, rules: Rules, last: int) -> Ticks:
    end = np.searchsorted(prices.time, (last // rules.bar + 1) * rules.bar)
    return Ticks.of_prices(prices.time[:end], prices.price[:end], close=True)
