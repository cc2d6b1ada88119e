"""The expected size of the next return, from a regression that is updated at every bar.

With m the means of past absolute returns over 10, 60 and 1,500 bars,

    log size = log m60 + w . (1, log(m10 / m60), log(m1500 / m60), fall, echo, near, far, due)

`fall` is the mean loss of the last 10 bars over m60: the leverage effect. `echo` is how far jumps
stood out a whole number of quarters ago, in bars, and `due` is the same in calendar days. `near`
and `far` are the logs of the sizes that the ranges imply, over the base, which is the size by the
first four terms. A term that is not known is zero. The weights w start at what suits most markets,
and a Kalman filter moves them to what suits this one.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from forecasters.auto.earnings import RING, Ring, due_after, note_jump
from forecasters.auto.ranges import MEMORY, follow_range
from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.details import DAY_NUMBER, ENDS_SESSION
from forecasters.protocol import Floats, State

SPANS = (10.0, 60.0, 1500.0)
FALL_SPAN = 10.0
PRIOR = (0.0, 0.65, 0.3, 0.23, 0.5, 0.4, 0.3, 0.3)
PRIOR_VARIANCE = (0.01, 0.006, 0.004, 0.04, 0.22, 0.01, 0.01, 0.05)
FORGETTING = 0.0012
"""The share of the way back to the prior that the weights go at each bar."""
NOISE = 0.8
"""The variance of an absolute return over its expectation."""
LARGEST_SURPRISE = 8.0
SHOCK_FROM = 5.0
"""Times the expected size. Beyond it a return counts by its square root, as jumps do not last."""
JUMP_FROM, LARGEST_JUMP, JUMP_SPAN = 2.0, 5.0, 250.0
SETTLING_BARS = 20
"""Before this many, the means are too rough to judge a return by."""
LONGEST_STILL = 5
"""Zero returns in a row past this are a halt or a filled-forward feed, and teach nothing."""
LARGEST_FEATURE = 2.0
LARGEST_RESIDUAL = 50.0
REVERSION = 0.15
"""How far the size over a horizon goes from today's towards the long-run one, in logs."""

QUARTER = 62.8
"""Trading days."""
_RING = 512
_TERMS = len(PRIOR)
_ECHO, _NEAR, _FAR, _DUE = range(4, _TERMS)
_FALL, _USUAL_JUMP, _BASE, _SIZE, _COUNT, _STILL, _BARS, _DAY, _HAS_DETAILS = range(3, 12)
"""The places in the memory, after the three means."""


def _echo_weights() -> tuple[Floats, Floats]:
    """A peak at each of the last eight quarters. They fade, and whole years count double."""
    quarters = np.repeat(np.arange(1, 9), 6)
    lags = np.floor(QUARTER * quarters) + np.tile(np.arange(-2, 4), 8)
    peaks = np.where(quarters % 4, 1.0, 2.2) * 0.8**quarters
    weights = peaks * np.exp(-0.5 * ((lags - QUARTER * quarters) / 1.3) ** 2)
    return lags.astype(np.int64), weights / weights.sum()


_LAGS, _LAG_WEIGHTS = _echo_weights()


class Filter(NamedTuple):
    memory: Floats
    features: Floats
    weights: Floats
    covariance: Floats
    jumps: Floats
    dated_jumps: Ring
    ranges: Floats


def initial_filter() -> State:
    memory, features = np.zeros(_HAS_DETAILS + 1), np.zeros(_TERMS)
    past = np.zeros(_RING), np.zeros(RING, np.uint8), np.zeros(MEMORY)
    return Filter(memory, features, np.array(PRIOR), np.diag(PRIOR_VARIANCE), *past)._asdict()


def upgraded_filter(saved: Mapping[str, Floats]) -> State:
    """State format 1 had only the first five terms. The others start as in a new filter."""
    state = initial_filter()
    for name in state.keys() & saved.keys():
        state[name][tuple(map(slice, saved[name].shape))] = saved[name]
    return state


@inlined_kernel
def filter_of(filters: Filter, row: int) -> Filter:
    memory, features, weights, covariance, jumps, dated, ranges = filters
    return Filter(
        memory[row],
        features[row],
        weights[row],
        covariance[row],
        jumps[row],
        dated[row],
        ranges[row],
    )


@lean_kernel
def filter_return(r: float, bar: Floats, state: Filter, gain: Floats) -> tuple[float, float]:
    """Give the size expected of the next return, and this one over the size expected of it.

    That residual is NaN for a return that teaches nothing. `bar` has the details of this one, and
    `gain` is room for the Kalman gain.
    """
    memory = state.memory
    memory[_STILL] = memory[_STILL] + 1.0 if r == 0.0 else 0.0
    moves = r != 0.0 or (memory[_COUNT] > 0.0 and memory[_STILL] <= LONGEST_STILL)
    shock, jump, residual = abs(r), 0.0, math.nan
    if moves and memory[_COUNT] >= SETTLING_BARS:
        residual = min(max(r / memory[_SIZE], -LARGEST_RESIDUAL), LARGEST_RESIDUAL)
        _learn(state, min(abs(residual), LARGEST_SURPRISE) - 1.0, gain)
        jump = min(max(shock / memory[_BASE] - JUMP_FROM, 0.0), LARGEST_JUMP)
        memory[_USUAL_JUMP] += (jump - memory[_USUAL_JUMP]) / JUMP_SPAN
        shock = min(shock, math.sqrt(shock * SHOCK_FROM * memory[_BASE]))
    state.jumps[int(memory[_BARS]) % _RING] = jump
    memory[_BARS] += 1.0
    day = bar[DAY_NUMBER]
    if not math.isnan(day):
        note_jump(state.dated_jumps, int(memory[_DAY]), int(day), jump)
        memory[_DAY] = day
    if moves:
        _advance(state, shock, shock if r < 0.0 else -shock)
        _use_details(state, r, shock, bar)
    return memory[_SIZE], residual


@inlined_kernel
def lift_of_details(state: Filter) -> float:
    """The factor by which ranges and dates have moved the size."""
    lift = 0.0
    for i in range(_NEAR, _TERMS):
        lift += state.weights[i] * state.features[i]
    return math.exp(lift)


@inlined_kernel
def _learn(state: Filter, surprise: float, gain: Floats) -> None:
    weights, covariance, spread = state.weights, state.covariance, NOISE
    terms = _TERMS if state.memory[_HAS_DETAILS] else _NEAR  # The others would stay as they are.
    for i in range(terms):
        gain[i] = 0.0
        for j in range(terms):
            gain[i] += covariance[i, j] * state.features[j]
        spread += gain[i] * state.features[i]
    for i in range(terms):
        weights[i] += gain[i] * surprise / spread + FORGETTING * (PRIOR[i] - weights[i])
        for j in range(terms):
            covariance[i, j] -= gain[i] * gain[j] / spread
            covariance[i, j] *= 1.0 - 2.0 * FORGETTING
        covariance[i, i] += 2.0 * FORGETTING * PRIOR_VARIANCE[i]


@inlined_kernel
def _advance(state: Filter, shock: float, loss: float) -> None:
    memory, x = state.memory, state.features
    memory[_COUNT] += 1.0
    for k in range(len(SPANS)):
        memory[k] += (shock - memory[k]) / min(SPANS[k], memory[_COUNT])
    memory[_FALL] += (loss - memory[_FALL]) / FALL_SPAN
    usual = memory[1]
    x[0], x[1], x[2] = 1.0, math.log(memory[0] / usual), math.log(memory[2] / usual)
    x[3], x[_ECHO] = memory[_FALL] / usual, _echo(memory, state.jumps, 0)
    lift = 0.0
    for i in range(_NEAR):
        x[i] = min(max(x[i], -LARGEST_FEATURE), LARGEST_FEATURE)
        if i == _ECHO:
            memory[_BASE] = usual * math.exp(lift)
        lift += state.weights[i] * x[i]
    memory[_SIZE] = usual * math.exp(lift)


@inlined_kernel
def _use_details(state: Filter, r: float, shock: float, bar: Floats) -> None:
    """The last few bars of a session say little of the night, so its size is the usual one."""
    memory, x = state.memory, state.features
    x[_NEAR], x[_FAR] = follow_range(state.ranges, r, shock, bar, memory[_BASE])
    x[_DUE] = 0.0
    if not math.isnan(bar[DAY_NUMBER]):
        x[_DUE] = due_after(state.dated_jumps, int(memory[_DAY]), memory[_USUAL_JUMP])
    for i in range(_NEAR, _TERMS):
        x[i] = min(max(x[i], -LARGEST_FEATURE), LARGEST_FEATURE)
        memory[_HAS_DETAILS] = max(memory[_HAS_DETAILS], x[i] != 0.0)
    memory[_SIZE] *= lift_of_details(state)
    if bar[ENDS_SESSION] == 1.0:
        memory[_SIZE] = memory[_BASE] = math.sqrt(memory[1] * memory[2])
        for i in range(_TERMS):
            x[i] = 0.0


@inlined_kernel
def _echo(memory: Floats, jumps: Floats, ahead: int) -> float:
    """For the bar that is `ahead` of the next one, from the jumps that are known today."""
    bar, echo = int(memory[_BARS]) + ahead, 0.0
    for k in range(len(_LAGS)):
        if ahead < _LAGS[k] <= bar:
            echo += _LAG_WEIGHTS[k] * (jumps[(bar - _LAGS[k]) % _RING] - memory[_USUAL_JUMP])
    return echo


@lean_kernel
def horizon_factor(memory: Floats, jumps: Floats, horizon: int) -> float:
    """What turns the next bar's VaR or ES into that of the next h bars.

        sqrt(h) (base / size) (m1500 / base)^0.15 e

    `base` leaves out what is known of that bar alone. e^2 is the mean of exp(min(echo, 2))
    over the h bars, so that a report which is due counts once, and not for every bar.
    """
    if memory[_SIZE] == 0.0:
        return math.sqrt(horizon)
    variance = 0.0
    for ahead in range(horizon):
        variance += math.exp(min(_echo(memory, jumps, ahead), LARGEST_FEATURE))
    reversion = (memory[2] / memory[_BASE]) ** REVERSION
    return float(math.sqrt(variance) * memory[_BASE] / memory[_SIZE] * reversion)
