"""A GARCH walked forward through a block: filter every bar, refit on schedule."""

import math
from typing import NamedTuple

import numpy as np

from forecasters.compiled import inlined_kernel, kernel, lean_kernel
from forecasters.distributions import empirical_tail
from forecasters.garch.estimate import fit, without_halts
from forecasters.garch.exponential import limited_step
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
    SKEW,
    SLOPE,
    Terms,
    lag_weights,
)
from forecasters.protocol import Floats, Ints
from forecasters.rows import Block, BlockResult, window_of
from forecasters.schedule import Schedule, explore_is_due, fit_is_due, has_enough_moves

VARIANCE, MEAN, CENTRE, REACH, LAGGED = range(5)
"""The filter's memory: the next return's variance and mean, that mean without its ARMA part, the
largest prediction that the fit saw, then the last deviations and the last errors, newest first."""


class Path(NamedTuple):
    """What the walk finds at each bar of a block."""

    moments: Floats
    """The next return's mean and volatility."""
    shapes: Floats
    """After a good fit, its 1 / df and its skew."""
    tails: Floats
    """After a good fit, the quantile and tail mean of its errors, at each level."""


@kernel
def walk(
    block: Block,
    predictions: Floats,
    windows: Ints,
    schedule: Schedule,
    form: Form,
    edf_tails: Floats,
    points: Floats,
    memories: Floats,
    path: Path,
    result: BlockResult,
) -> None:
    """Fill in `path`, and the fits of `result`. `points` and `memories` have a row for each series.

    `predictions` are of each return of the history, and of the next. `windows` are the returns that
    a fit at each bar takes, in place of the schedule's. Either may be empty.
    """
    is_chosen, bar = len(windows) > 0, 0
    while bar < len(block.rows):
        point, memory = points[block.rows[bar]], memories[block.rows[bar]]
        weights = lag_weights(point, form.terms)[0] if len(memory) > LAGGED else memory[:0]
        filtering = (memory, point, weights, form.terms, path.moments)
        bar, is_due = _filter_to_next_fit(block, bar, predictions, schedule, *filtering)
        if is_due:
            seen, seed, end = block.seen[bar], block.seeds[bar], block.ends[bar]
            window = window_of(block, bar, windows[bar] if is_chosen else schedule.window)
            size, h = len(window), math.nan
            predicted = (
                predictions[end - size : end + 1] if len(predictions) else np.zeros(size + 1)
            )
            if has_enough_moves(window):
                window, predicted = without_halts(window, predicted)
                explores = is_chosen or explore_is_due(schedule, seen, seed)
                h = fit(window, predicted, form, point, explores)
            if math.isnan(h):
                result.fits[bar], result.failures[bar] = -1, 1
            else:
                result.fits[bar] = 1
                path.shapes[bar, 0], path.shapes[bar, 1] = point[INVERSE_DF], point[SKEW]
                weights = lag_weights(point, form.terms)[0]
                residuals = np.empty(len(window))
                _refilter(memory, point, weights, form.terms, window, predicted, h, residuals)
                _read_tail(residuals, edf_tails, path.tails[bar])
                path.moments[bar, 0], path.moments[bar, 1] = (
                    memory[MEAN],
                    math.sqrt(memory[VARIANCE]),
                )
        bar += 1


@lean_kernel
def _filter_to_next_fit(
    block: Block,
    bar: int,
    predictions: Floats,
    schedule: Schedule,
    memory: Floats,
    point: Floats,
    weights: Floats,
    terms: Terms,
    moments: Floats,
) -> tuple[int, bool]:
    """Filter from `bar` until a fit is due or the row ends. Give that bar, and which it was."""
    while True:
        end = block.ends[bar]
        prediction = predictions[end] if len(predictions) else 0.0
        _advance(memory, point, weights, terms, block.history[end - 1], prediction)
        moments[bar, 0], moments[bar, 1] = memory[MEAN], math.sqrt(memory[VARIANCE])
        is_due = fit_is_due(schedule, block.seen[bar], block.seeds[bar], not math.isnan(point[MU]))
        if is_due or bar + 1 == len(block.rows) or block.rows[bar + 1] != block.rows[bar]:
            return bar, is_due
        bar += 1


@lean_kernel
def _refilter(
    memory: Floats,
    point: Floats,
    weights: Floats,
    terms: Terms,
    window: Floats,
    predictions: Floats,
    first_variance: float,
    residuals: Floats,
) -> None:
    """Run a new fit through its window, and fill in the standardised residuals."""
    memory.fill(0.0)
    slope = point[SLOPE] if len(point) > PLAIN_SIZE else 0.0
    memory[VARIANCE] = first_variance
    memory[MEAN] = memory[CENTRE] = point[MU] + slope * predictions[0]
    reach = 0.0
    for t in range(len(window)):
        reach = max(reach, abs(predictions[t]))
    memory[REACH] = reach
    for t in range(len(window)):
        residuals[t] = (window[t] - memory[MEAN]) / math.sqrt(memory[VARIANCE])
        _advance(memory, point, weights, terms, window[t], predictions[t + 1])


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
    if terms.exponential:
        memory[VARIANCE] = limited_step(point, h, e)
    else:
        memory[VARIANCE] = floor + weight * news + point[SHARE] * (1.0 - point[ALPHA]) * h
    memory[MEAN] = mean
