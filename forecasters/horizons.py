"""From the forecast of one bar to that of several: VaR and ES are both multiplied by a factor.

It is the square root of the horizon, except for `auto`, whose rule is `volatility.horizon_factor`.
On intraday bars, `Seasonal` adds a factor for the times of day that the horizon covers.
"""

import numpy as np

from forecasters.auto.volatility import PRIOR, Filter, filter_of, filter_return, horizon_factor
from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints

ONE_BAR = "one-bar"
RULES = {
    ONE_BAR: "the model's own forecast",
    "square-root": "the one-bar figure times the square root of the horizon",
    "mean-reverting": "the square-root rule, adjusted for volatility's return to its long-run "
    "level and for the quarterly jumps that are due",
}
TIME_OF_DAY = "+time-of-day"


def rule_of(horizon: int, *, is_auto: bool, is_seasonal: bool) -> str:
    if horizon == 1:
        return ONE_BAR
    return ("mean-reverting" if is_auto else "square-root") + TIME_OF_DAY * is_seasonal


def describe_rule(rule: str) -> str:
    hours = ", scaled for the times of day that it covers" * rule.endswith(TIME_OF_DAY)
    return RULES[rule.removesuffix(TIME_OF_DAY)] + hours


@kernel
def standing_factors(filters: Filter, horizons: Ints) -> Floats:
    """Those of `auto`, by row of `filters` and horizon."""
    factors = np.empty((len(filters.memory), len(horizons)))
    for row in range(len(factors)):
        for k, horizon in enumerate(horizons):
            factors[row, k] = horizon_factor(filters.memory[row], filters.jumps[row], horizon)
    return factors


@kernel
def factors_after(
    rows: Ints, returns: Floats, details: Floats, filters: Filter, horizons: Ints
) -> Floats:
    """Those of `auto` after each return, by bar and horizon. It runs the `filters` on, in place."""
    factors, gain = np.empty((len(rows), len(horizons))), np.empty(len(PRIOR))
    for bar, row in enumerate(rows):
        state = filter_of(filters, row)
        filter_return(returns[bar], details[bar], state, gain)
        for k, horizon in enumerate(horizons):
            factors[bar, k] = horizon_factor(state.memory, state.jumps, horizon)
    return factors
