"""Maximise the GARCH likelihood from one starting point, within bounds."""

import math

import numpy as np

from forecasters.compiled import kernel
from forecasters.garch.likelihood import negative_log_likelihood
from forecasters.garch.point import Sample
from forecasters.protocol import Floats

MOST_STEPS = 200
MOST_HALVINGS = 25
RESCORE_EVERY = 12
CLOSE_ENOUGH = 1e-3
"""A search that stalls still counts as converged if it expected to gain less than this."""


@kernel
def climb(sample: Sample, point: Floats, lower: Floats, upper: Floats, tolerance: float) -> float:
    """Move `point` to a maximum, and give its negative log-likelihood, or infinity on failure.

    The first step is Fisher scoring, and BFGS then corrects the curvature. Every step is halved
    until the likelihood rises, since plain scoring diverges on some windows. The search ends when
    a full step promises less than `tolerance` in log-likelihood. The arrays all have shape (k,).
    """
    size = len(point)
    for i in range(size):
        point[i] = min(max(point[i], lower[i]), upper[i])
    gradient, next_gradient, trial = np.empty(size), np.empty(size), np.empty(size)
    curvature = np.empty((size, size))
    value = promised = math.inf
    unwanted = np.empty((0, 0))
    age = 0  # steps since the curvature was last taken from the information matrix
    for _ in range(MOST_STEPS):
        if age == 0:
            value = negative_log_likelihood(sample, point, gradient, curvature)
        step = _bounded_newton_step(point, gradient, curvature, lower, upper)
        promised = -_dot(gradient, step)
        if not math.isfinite(value + promised):
            return math.inf
        if promised < tolerance:
            return value

        length, next_value = 1.0, math.inf
        for _halving in range(MOST_HALVINGS):
            for i in range(size):
                trial[i] = min(max(point[i] + length * step[i], lower[i]), upper[i])
            next_value = negative_log_likelihood(sample, trial, next_gradient, unwanted)
            if next_value < value - 1e-4 * length * promised:
                break
            length /= 2.0
        if not next_value < value:
            if age == 0:
                break
            age = 0
            continue

        for i in range(size):
            step[i], point[i] = trial[i] - point[i], trial[i]
            next_gradient[i], gradient[i] = next_gradient[i] - gradient[i], next_gradient[i]
        _bfgs_update(curvature, step, next_gradient)
        value = next_value
        age = (age + 1) % RESCORE_EVERY
    return value if promised < CLOSE_ENOUGH else math.inf


@kernel
def _bfgs_update(curvature: Floats, step: Floats, change: Floats) -> None:
    """Make `curvature @ step` equal the gradient's `change`, damped as by Powell (1978)."""
    size = len(step)
    expected = np.empty(size)
    for i in range(size):
        expected[i] = _dot(curvature[i], step)
    modelled, observed = _dot(expected, step), _dot(change, step)
    if not modelled > 0.0:
        return
    if observed < 0.2 * modelled:
        weight = 0.8 * modelled / (modelled - observed)
        for i in range(size):
            change[i] = weight * change[i] + (1.0 - weight) * expected[i]
        observed = 0.2 * modelled
    for i in range(size):
        for j in range(size):
            curvature[i, j] += change[i] * change[j] / observed
            curvature[i, j] -= expected[i] * expected[j] / modelled


@kernel
def _bounded_newton_step(
    point: Floats, gradient: Floats, curvature: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Descend the quadratic model, pinning each coordinate as it meets its bound."""
    size = len(point)
    step, free = np.empty(size), np.empty(size)
    for i in range(size):
        step[i] = 0.0
        room = point[i] - lower[i] if gradient[i] > 0.0 else upper[i] - point[i]
        # A step that ended on a bound may have missed it by a rounding error.
        free[i] = 1.0 if room > 1e-12 else 0.0
    for _ in range(size):
        move = _newton_move(gradient, curvature, step, free)
        length, blocked = 1.0, -1
        for i in range(size):
            if move[i] != 0.0:
                reach = ((upper[i] if move[i] > 0.0 else lower[i]) - point[i] - step[i]) / move[i]
                if reach < length:
                    length, blocked = reach, i
        for i in range(size):
            step[i] += length * move[i]
        if blocked < 0:
            break
        free[blocked] = 0.0
    return step


@kernel
def _newton_move(gradient: Floats, curvature: Floats, step: Floats, free: Floats) -> Floats:
    """Return the move from `step` to the quadratic model's minimum over the free coordinates.

    It solves by Gaussian elimination.
    """
    size = len(step)
    matrix, move = np.empty((size, size)), np.empty(size)
    for i in range(size):
        move[i] = -free[i] * (gradient[i] + _dot(curvature[i], step))
        for j in range(size):
            matrix[i, j] = free[i] * free[j] * curvature[i, j]
        # The ridge keeps the system solvable at alpha = 0, where omega and beta do the same job.
        matrix[i, i] += 1e-10 * matrix[i, i] + 1e-10
    for i in range(size):
        for row in range(i + 1, size):
            factor = matrix[row, i] / matrix[i, i]
            move[row] -= factor * move[i]
            for j in range(i, size):
                matrix[row, j] -= factor * matrix[i, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            move[i] -= matrix[i, j] * move[j]
        move[i] /= matrix[i, i]
    return move


@kernel
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
