"""Which of a portfolio's bars can close, and under which positions."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Ints
from streams.core.portfolio.legs import Leg
from streams.core.positions.positions import Positions
from streams.core.positions.schedule import PositionChange
from streams.core.times import AFTER_ALL

BARS_AT_ONCE = 512


class Closing(NamedTuple):
    bars: Ints
    changes: int
    """How many of the coming changes have come in at the close of the last bar."""
    awaited: set[str]
    """The symbols whose watermarks must pass a bar before it can close."""
    traded: set[str]
    """Those of them that make its bars."""


def next_closing(
    last: int, held: Positions, coming: list[PositionChange], legs: Mapping[str, Leg]
) -> Closing:
    """A portfolio has a bar wherever one of its symbols has. A change is a closing of its own."""
    due, awaited, traded = coming[0].bar if coming else AFTER_ALL, held.symbols, held.traded
    ready = min(_through(legs, awaited), due - 1)
    if len(bars := _bars(legs, traded, last, ready)):
        return Closing(bars, 0, awaited, traded)
    if not coming or len(_bars(legs, traded, last, due - 1)):
        return Closing(bars, 0, awaited, traded)

    awaited, traded = awaited | coming[0].positions.symbols, traded | coming[0].positions.traded
    first = _bars(legs, traded, max(last, due - 2), AFTER_ALL)[:1]
    changes = bisect_right(coming, first[0], key=lambda change: change.bar) if len(first) else 0
    if changes:
        after = coming[changes - 1].positions
        awaited, traded = awaited | after.symbols, traded | after.traded
        if _through(legs, awaited) >= first[0]:
            return Closing(first, changes, awaited, traded)
    return Closing(bars, 0, awaited, traded)


def _through(legs: Mapping[str, Leg], symbols: Iterable[str]) -> int:
    return min(legs[symbol].through for symbol in symbols)


def _bars(legs: Mapping[str, Leg], symbols: Iterable[str], after: int, through: int) -> Ints:
    if through <= after:
        return np.empty(0, np.int64)
    found = [legs[symbol].bars(after, through)[:BARS_AT_ONCE] for symbol in symbols]
    return np.unique(np.concatenate(found))[:BARS_AT_ONCE]
