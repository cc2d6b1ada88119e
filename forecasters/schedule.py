"""When a model is fitted: by symbol and bar count, so replay and live refit on the same bars."""

from typing import Annotated, NamedTuple

from msgspec import Meta

from forecasters.compiled import kernel
from forecasters.protocol import MOST_RETURNS, Floats, Options

RETRY_BARS = 20
"""A model that has no parameters yet tries again this often, even with `refit=0`."""

EXPLORE_BARS = 100
"""Warm starts follow one peak as the window moves. This often, cold starts look for a higher."""

FEWEST_MOVES = 20
"""A window with fewer non-zero returns says nothing about dynamics, and its fit fails."""

FitWindow = Annotated[
    int, Meta(ge=FEWEST_MOVES, le=MOST_RETURNS, description="returns kept for estimation")
]
FitWarmup = Annotated[
    int, Meta(ge=FEWEST_MOVES, le=MOST_RETURNS, description="returns before the first forecast")
]
Refit = Annotated[int, Meta(ge=0, le=MOST_RETURNS, description="bars between fits; 0 fits once")]


class Schedule(NamedTuple):
    warmup: int
    refit: int
    window: int


class FittedOptions(Options, frozen=True, kw_only=True):
    window: FitWindow = 1000
    warmup: FitWarmup = 250
    refit: Refit = 20

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.warmup, self.refit, self.window)


@kernel
def fit_is_due(schedule: Schedule, seen: int, seed: int, fitted: bool) -> bool:
    """Whether to fit once `seen` returns have come.

    The seed comes from the symbol's name, so symbols that close together are not refitted together.
    """
    since = seen - schedule.warmup
    if since <= 0:
        return since == 0
    if not fitted and since % RETRY_BARS == 0:
        return True
    return schedule.refit > 0 and (since + seed) % schedule.refit == 0


@kernel
def explore_is_due(schedule: Schedule, seen: int, seed: int) -> bool:
    """Whether this fit is the first in its stretch of `EXPLORE_BARS`."""
    return (seen - schedule.warmup + seed) % EXPLORE_BARS < schedule.refit


@kernel
def has_enough_moves(window: Floats) -> bool:
    """Whether the price moved often enough in `window` for a fit to mean anything."""
    moves = 0
    for value in window:
        if value != 0.0:
            moves += 1
    return moves >= FEWEST_MOVES and 3 * moves > len(window)
