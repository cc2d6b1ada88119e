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
    """The fitting plan, as seen from the start of a block."""

    first: int
    """Bars since the end of the warm-up at the block's first row; negative during it."""
    refit: int
    window: int
    phase: int = 0
    """From the symbol's name, so that symbols which close together are not refitted together."""

    def most_fits(self, bars: int) -> int:
        """An upper bound on the good fits in a block."""
        return 3 + (bars // self.refit if self.refit else 0)


class FittedOptions(Options, frozen=True, kw_only=True):
    window: FitWindow = 1000
    warmup: FitWarmup = 250
    refit: Refit = 20

    def schedule(self, seen: int, seed: int) -> Schedule:
        return Schedule(seen + 1 - self.warmup, self.refit, self.window, seed)


@kernel
def fit_is_due(schedule: Schedule, row: int, fitted: bool) -> bool:
    """Whether to fit after the return in this row of the block."""
    since = schedule.first + row
    if since <= 0:
        return since == 0
    if not fitted and since % RETRY_BARS == 0:
        return True
    return schedule.refit > 0 and (since + schedule.phase) % schedule.refit == 0


@kernel
def explore_is_due(schedule: Schedule, row: int) -> bool:
    """Whether this row's fit is the first in its stretch of `EXPLORE_BARS`."""
    return (schedule.first + row + schedule.phase) % EXPLORE_BARS < schedule.refit


@kernel
def has_enough_moves(window: Floats) -> bool:
    """Whether the price moved often enough in `window` for a fit to mean anything."""
    moves = 0
    for value in window:
        if value != 0.0:
            moves += 1
    return moves >= FEWEST_MOVES and 3 * moves > len(window)
