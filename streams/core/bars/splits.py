"""Known splits, which change a price and are no return."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.times import DAY

MOST_SPLITS = 1000
LARGEST_RATIO = 1e6


class Split(NamedTuple):
    time: int
    """From when prices are of the new shares."""
    ratio: float
    """New shares for each old one: 4 for a split of 4:1, and 0.1 for a reverse split of 1:10."""


class Splits:
    """Of one symbol. Of two on one UTC day the later given stands, so a repeat does no harm."""

    def __init__(self, splits: Iterable[Split] = ()) -> None:
        self.all = sorted({split.time // DAY: split for split in splits}.values())
        self.times: Ints = np.array([split.time for split in self.all], np.int64)
        self.products: Floats = np.cumprod([1.0, *(split.ratio for split in self.all)], dtype=float)

    def __bool__(self) -> bool:
        return bool(self.all)

    def factors(self, times: Ints) -> Floats:
        """What turns a price at each time into the value of one share from before every split."""
        return self.products[self.times.searchsorted(times, "right")]


def parse_ratio(value: str | float) -> float:
    """4, or 4:1 as new for old. A ValueError says what is wrong."""
    new, *old = re.split(r":|/|[- ]for[- ]", str(value).strip(), maxsplit=1)
    try:
        ratio = float(new) / float(old[0] if old else 1.0)
    except (ValueError, ZeroDivisionError):
        ratio = 0.0
    if not 1.0 / LARGEST_RATIO <= ratio <= LARGEST_RATIO:
        raise ValueError(f"{str(value)[:40]!r} is not a split's ratio, such as 4:1 or 1:10")
    return ratio
