"""GAS walked forward: filter every bar, refit on schedule, one fit for each level."""

import math

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.gas.estimate import BETA, DRIFT, FLOOR, JUMP, LOG_VAR, RATIO, SIZE, fit
from forecasters.gas.recursion import Dynamics, advance, log_loss
from forecasters.protocol import Floats, State
from forecasters.rows import Block, BlockResult, RowForecaster, window_of
from forecasters.schedule import (
    FittedOptions,
    FitWarmup,
    FitWindow,
    Refit,
    Schedule,
    fit_is_due,
    has_enough_moves,
)


class GasOptions(FittedOptions, frozen=True, kw_only=True):
    window: FitWindow = 2500
    warmup: FitWarmup = 500
    refit: Refit = 125

    @property
    def empirical(self) -> bool:
        return True


class Gas(RowForecaster[GasOptions]):
    """One-factor score-driven VaR and ES, fitted by the FZ0 loss with no assumed distribution.

    Each level has its own fit, so two can cross. The forecasts of a bar are then sorted into order
    (Chernozhukov, Fernandez-Val and Galichon's rearrangement), which keeps ES >= VaR.
    """

    options_type = GasOptions

    def initial_state(self) -> State:
        return {"fits": np.full((len(self.tails), SIZE), np.nan)}

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        _walk(block, self.options.schedule, self.tails, state["fits"], result)


@kernel
def _walk(
    block: Block, schedule: Schedule, tails: Floats, fits: Floats, result: BlockResult
) -> None:
    """`fits` is by row, level and parameter."""
    for bar, row in enumerate(block.rows):
        latest = log_loss(block.history[block.ends[bar] - 1])
        logged_losses = ordered = block.history[:0]
        var, es = result.losses[bar, 0], result.losses[bar, 1]
        for j in range(len(tails)):
            state = fits[row, j]
            dynamics = Dynamics(state[DRIFT], state[BETA], state[JUMP], state[FLOOR])
            fitted = not math.isnan(state[LOG_VAR])
            if fitted:
                state[LOG_VAR] = advance(state[LOG_VAR], latest, dynamics, 0.0)[0]
            if fit_is_due(schedule, block.seen[bar], block.seeds[bar], fitted):
                if len(ordered) == 0:
                    logged_losses, ordered = _prepare(window_of(block, bar, schedule.window))
                if not (has_enough_moves(ordered) and fit(logged_losses, ordered, tails[j], state)):
                    result.failures[bar] += 1
                result.fits[bar] = -1 if result.failures[bar] else 1
            var[j] = math.exp(state[LOG_VAR])
            es[j] = var[j] * state[RATIO]
        _uncross(var, tails)
        _uncross(es, tails)


@kernel
def _prepare(window: Floats) -> tuple[Floats, Floats]:
    logged_losses, ordered = window.copy(), window.copy()
    for t in range(len(window)):
        logged_losses[t] = log_loss(window[t])
    ordered.sort()
    return logged_losses, ordered


@lean_kernel
def _uncross(losses: Floats, tails: Floats) -> None:
    """Give the larger loss to the smaller tail. A level with no forecast (NaN) stays as it is."""
    crossed = True
    while crossed:
        crossed = False
        for i in range(len(tails)):
            for j in range(len(tails)):
                if tails[i] < tails[j] and losses[i] < losses[j]:
                    losses[i], losses[j] = losses[j], losses[i]
                    crossed = True
