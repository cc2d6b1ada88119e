"""Fit GAS at one level: choose the best start, minimise a smoothed loss, then the true loss."""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel, lean_kernel
from forecasters.distributions import empirical_tail
from forecasters.gas.recursion import Dynamics, Stops, find_stops, leap, run
from forecasters.protocol import Floats

# A point is log(1 - beta), log(jump), and the long-run log VaR, in steps of LEVEL_UNIT from the
# window's historical log VaR. A window holds few breaches, and without these bounds they overfit.
MEMORY_BOUNDS = (math.log(0.001), math.log(0.1))
JUMP_BOUNDS = (math.log(0.05), math.log(0.5))
LEVEL_UNIT = 0.2
DEEPEST_FALL = math.log(0.2)
"""VaR stays above a fifth of the window's historical VaR."""

START_BETAS = (0.93, 0.97, 0.99)
START_JUMPS = (0.07, 0.15, 0.3)
BLUR = 0.2
MOST_STEPS = 150
SMALLEST_SIMPLEX = 0.02

# The layout of a level's state: the point, then what the forecaster needs.
DRIFT, BETA, JUMP, FLOOR, RATIO, LOG_VAR = range(3, 9)
SIZE = 9

Point = tuple[float, float, float]


class _Problem(NamedTuple):
    stops: Stops
    tail: float
    start: float
    """The recursion starts from this log of the window's historical VaR."""
    rough_ratio: float


@kernel
def fit(logged_losses: Floats, ordered: Floats, tail: float, state: Floats) -> bool:
    """Refit a level's `state` on a window, or leave it untouched and give False.

    `logged_losses` and `ordered`, the returns in ascending order, have shape (window,), and `state`
    (SIZE,). The model needs B < A < 0, so a window whose quantile is not a loss cannot be fitted.
    """
    quantile, tail_mean = empirical_tail(ordered, tail)
    if quantile >= 0.0:
        return False
    start = math.log(-quantile)
    stops = find_stops(logged_losses, start + DEEPEST_FALL - BLUR)
    problem = _Problem(stops, tail, start, tail_mean / quantile)

    point = (state[0], state[1], state[2])
    lowest = _loss(problem, point, BLUR)
    for beta in START_BETAS:
        for jump in START_JUMPS:
            trial = (math.log(1.0 - beta), math.log(jump), 0.0)
            value = _loss(problem, trial, BLUR)
            if value < lowest:
                point, lowest = trial, value
    point = _nelder_mead(problem, point, BLUR, 0.5)
    point = _nelder_mead(problem, point, 0.0, 0.1)

    dynamics = _dynamics(problem, point)
    value, ratio, log_var = run(logged_losses, problem.start, dynamics, tail, 0.0)
    if not math.isfinite(value + log_var):
        return False
    state[0], state[1], state[2] = point[0], point[1], point[2]
    state[DRIFT], state[BETA], state[JUMP], state[FLOOR] = dynamics
    state[RATIO], state[LOG_VAR] = ratio, log_var
    return True


@lean_kernel
def _dynamics(problem: _Problem, point: Point) -> Dynamics:
    """Convert a point. The drift offsets the expected jump, which nearly decouples the three."""
    forgetting, jump = math.exp(point[0]), math.exp(point[1])
    resting = problem.start + LEVEL_UNIT * point[2]
    drift = forgetting * resting - jump * problem.tail * problem.rough_ratio
    return Dynamics(drift, 1.0 - forgetting, jump, problem.start + DEEPEST_FALL)


@lean_kernel
def _loss(problem: _Problem, point: Point, blur: float) -> float:
    if not (
        MEMORY_BOUNDS[0] <= point[0] <= MEMORY_BOUNDS[1]
        and JUMP_BOUNDS[0] <= point[1] <= JUMP_BOUNDS[1]
    ):
        return math.inf
    dynamics = _dynamics(problem, point)
    return leap(problem.stops, problem.start, dynamics, problem.tail, blur)


@kernel
def _nelder_mead(problem: _Problem, start: Point, blur: float, size: float) -> Point:
    """Minimise the loss, which has no derivatives. Corner 0 of the simplex is kept the best."""
    x, y, z = start
    corners, values = [start, (x + size, y, z), (x, y + size, z), (x, y, z + size)], np.empty(4)
    for i in range(4):
        values[i] = _loss(problem, corners[i], blur)
    for _ in range(MOST_STEPS):
        if _rank(corners, values) < SMALLEST_SIMPLEX:
            break
        centre = _along(_along(corners[0], corners[1], 0.5), corners[2], 1.0 / 3.0)
        trial = _along(centre, corners[3], -1.0)
        value = _loss(problem, trial, blur)
        if value < values[0] or value >= values[2]:
            reach = -2.0 if value < values[0] else -0.5 if value < values[3] else 0.5
            other = _along(centre, corners[3], reach)
            other_value = _loss(problem, other, blur)
            if other_value < min(value, values[3]):
                trial, value = other, other_value
            elif reach > -1.0:
                for i in range(1, 4):
                    corners[i] = _along(corners[0], corners[i], 0.5)
                    values[i] = _loss(problem, corners[i], blur)
                continue
        corners[3], values[3] = trial, value
    _rank(corners, values)
    return corners[0]


@kernel
def _rank(corners: list[Point], values: Floats) -> float:
    """Order the corners from best to worst, and give the simplex's extent."""
    for i in range(1, 4):
        for j in range(i, 0, -1):
            if values[j] < values[j - 1]:
                values[j], values[j - 1] = values[j - 1], values[j]
                corners[j], corners[j - 1] = corners[j - 1], corners[j]
    extent = 0.0
    for i in range(1, 4):
        for k in range(3):
            extent = max(extent, abs(corners[i][k] - corners[0][k]))
    return extent


@kernel
def _along(origin: Point, towards: Point, fraction: float) -> Point:
    return (
        origin[0] + fraction * (towards[0] - origin[0]),
        origin[1] + fraction * (towards[1] - origin[1]),
        origin[2] + fraction * (towards[2] - origin[2]),
    )
