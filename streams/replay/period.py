"""The part of a tape that is scored, and one symbol's ticks and returns up to its end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.bars import BarBuilder
from streams.core.rules import Rules
from streams.core.ticks import Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL
from streams.tapes.series import Series


class Period(NamedTuple):
    """The bars that are scored: those that start from `first` to `last`, inclusive."""

    first: int = BEFORE_ALL
    last: int = AFTER_ALL


def ticks_of(series: Series, rules: Rules, last: int) -> Iterator[Ticks]:
    """Up to the end of the bar that holds `last`."""
    return series.ticks(before=min((last // rules.bar + 1) * rules.bar, AFTER_ALL))


def returns_of(symbol: str, series: Series, rules: Rules, last: int) -> tuple[Ints, Floats]:
    """The times and returns that a model would be given."""
    builder, times, returns = BarBuilder(rules, symbol), [np.empty(0, np.int64)], [np.empty(0)]
    for ticks in ticks_of(series, rules, last):
        bars, _ = builder.add(ticks)
        times.append(bars.time)
        returns.append(bars.returns.copy())
    return np.concatenate(times)[1:], np.concatenate(returns)[1:]
