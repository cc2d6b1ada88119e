"""A GARCH walked forward through a block: filter every bar, refit on schedule."""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import inlined_kernel, kernel
from forecasters.distributions import empirical_tail
from forecasters.garch.estimate import fit, without_halts
from forecasters.garch.form import Form
from forecasters.garch.point import (
    ALPHA,
    INVERSE_DF,
    LEAN,
    LOAD,
    MU,
    OMEGA,
    PLAIN_SIZE,
    SHARE,
    SLOPE,
    Terms,
    lag_weights,
)
from forecasters.protocol import Floats, Ints
from forecasters.schedule import Schedule, explore_is_due, fit_is_due, has_enough_moves

VARIANCE, MEAN, CENTRE, REACH, LAGGED = range(5)
"""The filter's memory: the next return's variance and mean, that mean without its ARMA part, the
largest prediction that the fit saw, then the last deviations and the last errors, newest first."""


class Block(NamedTuple):
    history: Floats
    predictions: Floats
    """Of each return of the history, and of the next."""
    windows: Ints
    """For each row, the returns that a fit there takes. Empty for the schedule's window."""


class Path(NamedTuple):
    """A block's forecasts and the fit in force at each bar. Fit 0 is the one carried in."""

    mean: Floats
    sigma: Floats
    fit: Ints
    points: Floats
    tails: Floats
    outcome: Ints
    """At each bar: 1 a good fit, -1 a failed one, or 0."""


@kernel
def walk(
    block: Block, schedule: Schedule, form: Form, edf_tails: Floats, memory: Floats, path: Path
) -> tuple[int, int]:
    """Fill `path`, and give the number of good and of failed fits."""
    history, point = block.history, path.points[0].copy()
    weights = lag_weights(point, form.terms)[0]
    fits = failures = 0
    for row in range(len(path.sigma)):
        end = len(history) - len(path.sigma) + row + 1
        _advance(memory, point, weights, form.terms, history[end - 1], block.predictions[end])
        if fit_is_due(schedule, row, not math.isnan(point[MU])):
            chosen = len(block.windows) > 0
            start = max(end - (block.windows[row] if chosen else schedule.window), 0)
            window, predictions = history[start:end], block.predictions[start : end + 1]
            h = math.nan
            if has_enough_moves(window):
                window, predictions = without_halts(window, predictions)
                h = fit(window, predictions, form, point, chosen or explore_is_due(schedule, row))
            if math.isnan(h):
                failures += 1
                path.outcome[row] = -1
            else:
                fits += 1
                path.outcome[row] = 1
                for i in range(len(point)):
                    path.points[fits, i] = point[i]
                weights = lag_weights(point, form.terms)[0]
                residuals = _refilter(memory, point, weights, form.terms, window, predictions, h)
                _read_tail(residuals, edf_tails, path.tails[fits])
        path.mean[row], path.sigma[row] = memory[MEAN], math.sqrt(memory[VARIANCE])
        path.fit[row] = fits
    return fits, failures


@kernel
def _refilter(
    memory: Floats,
    point: Floats,
    weights: Floats,
    terms: Terms,
    window: Floats,
    predictions: Floats,
    first_variance: float,
) -> Floats:
    """Run a new fit through its window, and give the standardised residuals."""
    memory.fill(0.0)
    slope = point[SLOPE] if len(point) > PLAIN_SIZE else 0.0
    memory[VARIANCE] = first_variance
    memory[MEAN] = memory[CENTRE] = point[MU] + slope * predictions[0]
    reach = 0.0
    for t in range(len(window)):
        reach = max(reach, abs(predictions[t]))
    memory[REACH] = reach
    residuals = np.empty(len(window))
    for t in range(len(window)):
        residuals[t] = (window[t] - memory[MEAN]) / math.sqrt(memory[VARIANCE])
        _advance(memory, point, weights, terms, window[t], predictions[t + 1])
    return residuals


@kernel
def _read_tail(residuals: Floats, edf_tails: Floats, tail: Floats) -> None:
    if len(edf_tails):
        residuals.sort()
    for j in range(len(edf_tails)):
        tail[0, j], tail[1, j] = empirical_tail(residuals, edf_tails[j])


@inlined_kernel
def _advance(
    memory: Floats, point: Floats, weights: Floats, terms: Terms, r: float, prediction: float
) -> None:
    """Take the return `r`, and the `prediction` of the one after it."""
    h, e = memory[VARIANCE], r - memory[MEAN]
    floor, weight, news, mean = point[OMEGA], point[ALPHA], e * e, point[MU]
    if len(point) > PLAIN_SIZE:
        # Weights that were fitted to small predictions say nothing of a huge one.
        prediction = min(max(prediction, -memory[REACH]), memory[REACH])
        floor += point[LOAD] * prediction * prediction
        weight *= 1.0 + point[LEAN] if e < 0.0 else 1.0 - point[LEAN]
        if terms.score_driven:
            df = 1.0 / point[INVERSE_DF]
            news *= (df + 1.0) * h / ((df - 2.0) * h + news)
        deviation = r - memory[CENTRE]
        memory[CENTRE] = mean = mean + point[SLOPE] * prediction
        for k in range(len(weights) - 1, -1, -1):
            newest = e if k == terms.ar else deviation
            memory[LAGGED + k] = newest if k == 0 or k == terms.ar else memory[LAGGED + k - 1]
            mean += weights[k] * memory[LAGGED + k]
    memory[VARIANCE] = floor + weight * news + point[SHARE] * (1.0 - point[ALPHA]) * h
    memory[MEAN] = mean
