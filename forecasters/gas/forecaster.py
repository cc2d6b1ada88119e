"""GAS walked forward: filter every bar, refit on schedule, one fit for each level."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.gas.estimate import BETA, DRIFT, FLOOR, JUMP, LOG_VAR, RATIO, SIZE, fit
from forecasters.gas.recursion import Dynamics, advance, log_loss
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, State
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


class Gas(Forecaster[GasOptions]):
    """One-factor score-driven VaR and ES, fitted by the FZ0 loss with no assumed distribution.

    Each level has its own fit, so two can cross. The forecasts of a bar are then sorted into order
    (Chernozhukov, Fernandez-Val and Galichon's rearrangement), which keeps ES >= VaR.
    """

    options_type = GasOptions

    def initial_state(self) -> State:
        return {"fits": np.full((len(self.tails), SIZE), np.nan)}

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        var, es = np.empty((fresh, len(self.tails))), np.empty((fresh, len(self.tails)))
        schedule = tuple(self.options.schedule(self.seen, self.series.seed))
        self.fit_outcomes = outcomes = np.zeros(fresh, dtype=np.int64)
        fits = self.carried["fits"]
        self.refit_failures += _walk(history, schedule, self.tails, fits, var, es, outcomes)
        return Forecasts(var, es)


@kernel
def _walk(
    history: Floats,
    plan: tuple[int, ...],
    tails: Floats,
    fits: Floats,
    var: Floats,
    es: Floats,
    outcomes: Ints,
) -> int:
    """Fill `var`, `es` and `outcomes`, and give the number of failed fits."""
    schedule, failures = Schedule(*plan), 0
    for row in range(len(var)):
        end = len(history) - len(var) + row + 1
        latest = log_loss(history[end - 1])
        logged_losses = ordered = history[:0]
        for j in range(len(tails)):
            state = fits[j]
            dynamics = Dynamics(state[DRIFT], state[BETA], state[JUMP], state[FLOOR])
            fitted = not math.isnan(state[LOG_VAR])
            if fitted:
                state[LOG_VAR] = advance(state[LOG_VAR], latest, dynamics, 0.0)[0]
            if fit_is_due(schedule, row, fitted):
                if len(ordered) == 0:
                    logged_losses, ordered = _prepare(history[max(end - schedule.window, 0) : end])
                if not (has_enough_moves(ordered) and fit(logged_losses, ordered, tails[j], state)):
                    failures += 1
                    outcomes[row] = -1
                elif outcomes[row] == 0:
                    outcomes[row] = 1
            var[row, j] = math.exp(state[LOG_VAR])
            es[row, j] = var[row, j] * state[RATIO]
        _uncross(var[row], tails)
        _uncross(es[row], tails)
    return failures


@kernel
def _prepare(window: Floats) -> tuple[Floats, Floats]:
    logged_losses, ordered = window.copy(), window.copy()
    for t in range(len(window)):
        logged_losses[t] = log_loss(window[t])
    ordered.sort()
    return logged_losses, ordered


@kernel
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
