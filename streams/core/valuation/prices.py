"""The latest prices of the symbols that portfolios hold.

They are not state: hosts copy them about, and only an alert that they cause is recorded.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.times import BEFORE_ALL


class Marks(NamedTuple):
    """By symbol."""

    bar: Ints
    """That of its latest price, or BEFORE_ALL."""
    previous: Ints
    """Its bar before that one."""
    price: Floats
    split_factor: Floats
    """It turns the price into the value of one share from before every split."""


_NONE = Marks(*np.full((2, 1), BEFORE_ALL), *np.full((2, 1), np.nan))


class LatestPrices(NamedTuple):
    symbols: list[str]
    marks: Marks

    def plain(self) -> list[list[object]]:
        """For JSON, in which NaN is null."""
        return [list(self.symbols), *(column.tolist() for column in self.marks)]

    @classmethod
    def of(cls, plain: list[list[object]]) -> "LatestPrices":
        symbols, *columns = plain
        marks = (np.array(x, kind.dtype) for x, kind in zip(columns, _NONE, strict=True))
        return cls(list(map(str, symbols)), Marks._make(marks))


class PriceBoard:
    """Those of several partitions. It never changes, so any thread may read it."""

    def __init__(self, parts: Iterable[LatestPrices] = ()) -> None:
        """Of a symbol that is in several parts, the last stands."""
        parts = list(parts)
        symbols = [symbol for part in parts for symbol in part.symbols]
        self._places = dict(zip(symbols, range(1, len(symbols) + 1), strict=True))
        columns = zip(_NONE, *(part.marks for part in parts), strict=True)
        self._marks = Marks._make(map(np.concatenate, columns))

    def marks(self, symbols: list[str]) -> Marks:
        places = np.array([self._places.get(symbol, 0) for symbol in symbols])
        return Marks._make(column[places] for column in self._marks)
