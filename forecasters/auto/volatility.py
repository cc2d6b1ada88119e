"""The expected size of the next return, from a regression that is updated at every bar.

With m the means of past absolute returns over 10, 60 and 1,500 bars,

    log size = log m60 + w . (1, log(m10 / m60), log(m1500 / m60), fall, echo)

`fall` is the mean loss of the last 10 bars over m60: the leverage effect. `echo` is how far jumps
stood out a whole number of quarters ago, since companies report on a calendar. The weights w start
at what suits most markets, and a Kalman filter moves them to what suits this one.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import inlined_kernel, lean_kernel
from forecasters.protocol import Floats, State

SPANS = (10.0, 60.0, 1500.0)
FALL_SPAN = 10.0
PRIOR = (0.0, 0.65, 0.3, 0.23, 0.5)
PRIOR_VARIANCE = (0.01, 0.006, 0.004, 0.04, 0.22)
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
_ECHO = _TERMS - 1
_FALL, _USUAL_JUMP, _BASE, _SIZE, _COUNT, _STILL, _BARS = range(3, 10)
"""The places in the memory, after the three means. The base is the size without the echo."""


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


def initial_filter() -> State:
    memory, features = np.zeros(_BARS + 1), np.zeros(_TERMS)
    start = Filter(memory, features, np.array(PRIOR), np.diag(PRIOR_VARIANCE), np.zeros(_RING))
    return start._asdict()


@lean_kernel
def filter_return(r: float, state: Filter, gain: Floats) -> tuple[float, float]:
    """Give the size expected of the next return, and this one over the size expected of it.

    That residual is NaN for a return that teaches nothing. `gain` is room for the Kalman gain.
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
    if moves:
        _advance(state, shock, shock if r < 0.0 else -shock)
    return memory[_SIZE], residual


@inlined_kernel
def _learn(state: Filter, surprise: float, gain: Floats) -> None:
    weights, covariance, spread = state.weights, state.covariance, NOISE
    for i in range(_TERMS):
        gain[i] = 0.0
        for j in range(_TERMS):
            gain[i] += covariance[i, j] * state.features[j]
        spread += gain[i] * state.features[i]
    for i in range(_TERMS):
        weights[i] += gain[i] * surprise / spread + FORGETTING * (PRIOR[i] - weights[i])
        for j in range(_TERMS):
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
    for i in range(_TERMS):
        x[i] = min(max(x[i], -LARGEST_FEATURE), LARGEST_FEATURE)
        if i == _ECHO:
            memory[_BASE] = usual * math.exp(lift)
        lift += state.weights[i] * x[i]
    memory[_SIZE] = usual * math.exp(lift)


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

    `base` is the expected size without the echo. e^2 is the mean of exp(min(echo, 2)) over the h
    bars, so that a report which is due counts once, and not for every bar.
    """
    if memory[_SIZE] == 0.0:
        return math.sqrt(horizon)
    variance = 0.0
    for ahead in range(horizon):
        variance += math.exp(min(_echo(memory, jumps, ahead), LARGEST_FEATURE))
    reversion = (memory[2] / memory[_BASE]) ** REVERSION
    return float(math.sqrt(variance) * memory[_BASE] / memory[_SIZE] * reversion)
