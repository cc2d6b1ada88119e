"""`method=sample`: encode returns as LLMTime does, and take the tail of the model's draws."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from forecasters.distributions import empirical_tail
from forecasters.protocol import Floats

FLOOR_MARGIN = 0.3
FEWEST_IN_TAIL = 5
"""A level gets no forecast unless this many valid draws are expected beyond it."""

_NUMBER = re.compile(r"\s*(-?[0-9]{1,3})[ \t]*([,\n]|\.?\Z)")


class Encoded(NamedTuple):
    """Code c stands for the return `floor + c * step`."""

    text: str
    floor: float
    step: float

    def losses(self, codes: Floats) -> Floats:
        return -self.floor - self.step * codes


class Draw(NamedTuple):
    text: str
    finished: bool
    """False if the limit on tokens cut it short, perhaps in the middle of a number."""


def encode(context: Floats) -> Encoded:
    """Encode returns that are not constant.

    Code 0 is 0.3 ranges below the lowest return, and code 100 is the 95% quantile.
    """
    floor = float(context.min() - FLOOR_MARGIN * np.ptp(context))
    step = float(np.quantile(context - floor, 0.95)) / 100.0
    codes = np.rint((context - floor) / step).astype(int).tolist()
    return Encoded("".join(f"{code}, " for code in codes), floor, step)


def read_codes(draws: Iterable[Draw]) -> list[int]:
    """Return the number that starts each draw, if any. Later numbers are for later bars."""
    matches = ((_NUMBER.match(draw.text), draw.finished) for draw in draws)
    return [int(m[1]) for m, finished in matches if m and (finished or m[2] in (",", "\n"))]


def reaches(count: int, tail: float) -> bool:
    return count * tail > FEWEST_IN_TAIL - 1e-9


def sample_tail(codes: ArrayLike, encoded: Encoded, tails: Floats) -> Floats:
    """Return the empirical VaR and ES, of shape (2, levels)."""
    ordered = np.sort(np.array(codes, dtype=np.float64))
    figures = np.full((2, len(tails)), np.nan)
    for j, tail in enumerate(tails.tolist()):
        if reaches(len(ordered), tail):
            figures[:, j] = empirical_tail(ordered, tail)
    return encoded.losses(figures)
