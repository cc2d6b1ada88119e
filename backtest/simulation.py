"""P-values from simulated statistics. The seed is fixed, so a backtest gives the same each time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from forecasters.protocol import Floats

SEED = 20_140_627
CACHED_UNIFORMS = 2**20
"""Enough for every test on twenty years of days."""
UNIFORMS_AT_ONCE = 2**18


def simulated_p(simulated: Floats, observed: float) -> float:
    """Return the chance of a statistic this low. It counts the observed one, so is never zero."""
    return (1 + int(np.count_nonzero(simulated <= observed))) / (1 + len(simulated))


def path_count(most: int, draws_each: float) -> int:
    """Return how many paths to simulate: fewer on a long tape, but enough to tell 5% from 2.5%."""
    return int(min(most, max(500, 2e7 / max(draws_each, 1.0))))


def simulate_rows(fill: Callable[[Floats, Floats], tuple[int, int]], out: Floats) -> Floats:
    """Fill the rows of `out` from the uniforms of `RandomState(SEED)`, and return it.

    `fill(uniforms, rows)` fills as many whole rows as the uniforms allow. It returns the number of
    those rows, and the number of uniforms that they used.
    """
    uniforms, state = _first_uniforms()
    done, used = fill(uniforms, out)
    if done < len(out):
        random = np.random.RandomState()
        random.set_state(state)
        while done < len(out):
            uniforms = np.concatenate((uniforms[used:], random.random(UNIFORMS_AT_ONCE)))
            rows, used = fill(uniforms, out[done:])
            done += rows
    return out


@cache
def _first_uniforms() -> tuple[Floats, Any]:
    """Draw the uniforms that every simulation starts with, and keep the state after them."""
    random = np.random.RandomState(SEED)
    return random.random(CACHED_UNIFORMS), random.get_state()
