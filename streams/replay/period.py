"""The part of a tape that is scored, and one symbol's run through it."""

from typing import NamedTuple

import numpy as np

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
    end = np.searchsorted(prices.time, (period.last // rules.bar + 1) * rules.bar)
    monitor = SymbolMonitor(symbol, rules)
    ticks = Ticks.of_prices(prices.time[:end], prices.price[:end], close=True)
    return monitor, monitor.feed(ticks, period.first)
