"""What a model may know of a bar besides its return. NaN stands for anything that is not known."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COLUMNS = 5
OPEN, HIGH, LOW, DAY_NUMBER, ENDS_SESSION = range(COLUMNS)
"""The columns of an array of details, which has a row for each bar. The first three are `Ranges`.
Only daily bars have a day number, which counts from 1970. The last is 1 before a night."""


class Ranges(NamedTuple):
    """Each bar's open, high and low, as returns from the close before it.

    They are in the units of the model's returns, so the bar's own return lies from `low` to `high`.
    """

    open: NDArray[np.float64]
    high: NDArray[np.float64]
    low: NDArray[np.float64]

    @classmethod
    def of(cls, details: NDArray[np.float64]) -> "Ranges":
        return cls(*details[:, :DAY_NUMBER].T.copy())


def unknown_details(bars: int) -> NDArray[np.float64]:
    return np.full((bars, COLUMNS), np.nan)
