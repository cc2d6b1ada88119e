"""Tests of the time between breaches: Haas's (2001), and Christoffersen and Pelletier's (2004).

Their chi-squared p-values are what MATLAB and rugarch print, and they reject correct models far too
often once there are many breaches. So each also has a p-value from simulated correct models.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.coverage import kupiec, p_value_1df
from backtest.simulation import path_count, simulate_rows, simulated_p
from backtest.untestable import UntestableError
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints

PATHS = 2000
FEWEST_PATHS = 100
FEWEST_FOR_DURATION = 3
_CELLS = 2**13
_QUARTERS = np.linspace(0.0, 1.0, 5)
_BREACHES, _TBFI, _KUPIEC, _SHAPE, _WEIBULL, _EXPONENTIAL = range(6)


class FirstFailure(NamedTuple):
    tuff: float
    tuff_p: float


class BetweenFailures(NamedTuple):
    tbfi: float
    tbfi_p: float
    tbfi_simulated_p: float
    tbf: float
    tbf_p: float
    tbf_simulated_p: float
    gap_min: float
    gap_q1: float
    gap_median: float
    gap_q3: float
    gap_max: float


class Duration(NamedTuple):
    duration_shape: float
    """Below 1, breaches come in clusters."""
    duration: float
    duration_p: float
    duration_simulated_p: float


def time_until_first_failure(breach: Flags, tail: float) -> FirstFailure:
    """TUFF is Kupiec's ratio for one breach in the bars up to the first, chi-squared(1).

    With no breach, it rejects if even one on the next bar would be too late, as in MATLAB.
    """
    wait = int(breach.argmax()) + 1 if breach.any() else len(breach) + 1
    ratio = kupiec(wait, 1, tail)
    if not breach.any() and (wait * tail < 1.0 or p_value_1df(ratio) >= 0.05):
        raise UntestableError("there is no breach")
    return FirstFailure(ratio, p_value_1df(ratio))


def time_between_failures(breach: Flags, tail: float) -> BetweenFailures:
    """TBFI sums TUFF's ratio over every gap, chi-squared(breaches). TBF adds Kupiec's ratio.

    The first gap runs from the start. The quartiles are MATLAB's (Hazen's).
    """
    if not breach.any():
        raise UntestableError("there is no breach")
    figures = []
    nulls = _haas_null(len(breach), tail)
    for observed, null in zip(_haas(_observe(breach, tail)), nulls, strict=True):
        p = simulated_p(null, -float(_normal_score(*observed)))
        figures += [float(observed[1]), float(special.chdtrc(*observed)), p]
    gaps = np.diff(np.flatnonzero(breach), prepend=-1)
    middles = np.arange(len(gaps)) + 0.5  # `np.quantile` would take longer than the test.
    quartiles = np.interp(_QUARTERS * len(gaps), middles, np.sort(gaps)).tolist()
    return BetweenFailures(*figures, *quartiles)


def duration_test(breach: Flags, tail: float) -> Duration:
    """The likelihood ratio of Weibull gaps against gaps with no memory, chi-squared(1).

    The stretches before the first breach and after the last are censored, as in rugarch.
    """
    if np.count_nonzero(breach) < FEWEST_FOR_DURATION:
        raise UntestableError(f"there are fewer than {FEWEST_FOR_DURATION} breaches")
    observed = _observe(breach, tail)
    ratio = max(2.0 * float(observed[_WEIBULL] - observed[_EXPONENTIAL]), 0.0)
    p = simulated_p(_duration_null(len(breach), tail), -ratio)
    return Duration(float(observed[_SHAPE]), ratio, p_value_1df(ratio), p)


@lru_cache(maxsize=256)
def _haas_null(bars: int, tail: float) -> list[Floats]:
    return [-_normal_score(*each) for each in _haas(_usable_paths(bars, tail, 1).T)]


@lru_cache(maxsize=256)
def _duration_null(bars: int, tail: float) -> Floats:
    null = _usable_paths(bars, tail, FEWEST_FOR_DURATION)
    return -2.0 * (null[:, _WEIBULL] - null[:, _EXPONENTIAL])


def _haas(figures: Floats) -> list[tuple[Floats, Floats]]:
    """Return the degrees of freedom and the statistic of TBFI, and those of TBF."""
    breaches, ratio = figures[_BREACHES], figures[_TBFI]
    return [(breaches, ratio), (breaches + 1, ratio + figures[_KUPIEC])]


def _normal_score(df: Floats, statistic: Floats) -> Floats:
    """Turn a chi-squared statistic into a normal score, by Wilson and Hilferty's approximation.

    Paths are ranked by this score, since on a long tape all their p-values would be 0.
    """
    variance = 2.0 / (9.0 * df)
    return np.asarray((np.cbrt(statistic / df) - 1.0 + variance) / np.sqrt(variance))


def _usable_paths(bars: int, tail: float, fewest_breaches: int) -> Floats:
    """Return the figures of the simulated paths that have enough breaches for the test."""
    simulated = _simulate(bars, tail)
    usable = simulated[simulated[:, _BREACHES] >= fewest_breaches]
    if len(usable) < FEWEST_PATHS:
        raise UntestableError("a correct model seldom has enough breaches in so few bars")
    return usable


def _observe(breach: Flags, tail: float) -> Floats:
    figures, bars = np.empty(6), len(breach)
    _measure(np.flatnonzero(breach) + 1, bars, tail, np.zeros(bars + 1, dtype=np.int64), figures)
    return figures


@lru_cache(maxsize=256)
def _simulate(bars: int, tail: float) -> Floats:
    figures = np.zeros((path_count(PATHS, bars * tail), 6))
    return simulate_rows(partial(_simulate_paths, bars, tail), figures)


@kernel
def _simulate_paths(bars: int, tail: float, uniforms: Floats, figures: Floats) -> tuple[int, int]:
    """Write the figures of a correct model's breaches, for `simulate_rows`.

    `figures` is (paths, 6). Each uniform gives one gap.
    """
    breach_bars, gap_counts = np.empty(bars, dtype=np.int64), np.zeros(bars + 1, dtype=np.int64)
    # Tabulate the gap for each narrow cell of uniforms, which saves most of the logarithms.
    # A cell that spans several gaps holds 0.
    log_level, cell_gaps = math.log(1.0 - tail), np.zeros(_CELLS, dtype=np.int64)
    lower = 1
    for cell in range(_CELLS - 1):
        upper = _gap((cell + 1) / _CELLS, log_level)
        cell_gaps[cell], lower = upper if upper == lower else 0, upper
    used = 0
    for path in range(len(figures)):
        count = bar = 0
        for uniform in uniforms[used:]:
            bar += cell_gaps[np.uint32(uniform * _CELLS)] or _gap(uniform, log_level)
            if bar > bars:
                break
            breach_bars[count] = bar
            count += 1
        if bar <= bars:  # The uniforms ran out before the path's end.
            return path, used
        used += count + 1
        if count:
            _measure(breach_bars[:count], bars, tail, gap_counts, figures[path])
    return len(figures), used


@kernel
def _gap(uniform: float, log_level: float) -> int:
    """Return the geometric distribution's quantile. `log_level` is log(1 - a)."""
    return max(math.ceil(math.log(1.0 - uniform) / log_level), 1)


@kernel
def _measure(breach_bars: Ints, bars: int, tail: float, gap_counts: Ints, figures: Floats) -> None:
    """Write one path's breach count, likelihood ratios and Weibull fit to `figures`, (6,).

    `breach_bars` is (breaches,) and counts bars from 1. `gap_counts` is scratch space of
    (bars + 1,), which must be zeros and is left as zeros.
    """
    lengths, distinct = np.empty(len(breach_bars), dtype=np.int64), 0
    for i in range(1, len(breach_bars)):
        gap = breach_bars[i] - breach_bars[i - 1]
        if gap_counts[gap] == 0:
            lengths[distinct] = gap
            distinct += 1
        gap_counts[gap] += 1
    logs, counts = np.zeros(distinct + 2), np.zeros(distinct + 2)
    ratio, log_total = kupiec(breach_bars[0], 1, tail), 0.0
    for i in range(distinct):
        logs[i], counts[i], gap_counts[lengths[i]] = math.log(lengths[i]), gap_counts[lengths[i]], 0
        ratio += counts[i] * kupiec(lengths[i], 1, tail)
        log_total += counts[i] * logs[i]
    if breach_bars[0] > 1:
        logs[-2], counts[-2] = math.log(breach_bars[0]), 1.0
    if breach_bars[-1] < bars:
        logs[-1], counts[-1] = math.log(bars - breach_bars[-1]), 1.0
    figures[_BREACHES], figures[_TBFI] = len(breach_bars), ratio
    figures[_KUPIEC] = kupiec(bars, len(breach_bars), tail)
    if len(breach_bars) > 1:
        _fit_weibull(logs, counts, len(breach_bars) - 1, log_total, figures)


@kernel
def _fit_weibull(logs: Floats, counts: Floats, events: int, log_total: float, out: Floats) -> None:
    """Fit the Weibull shape b by Newton's method, and write it and both log-likelihoods to `out`.

    `logs` are the logs of the distinct gaps, and `counts` how often each occurs. `events` counts
    the uncensored gaps, and `log_total` sums their logs. With S the sum of every gap^b, the profile
    log-likelihood is concave in b:

    events * (log(events / S) + log(b) - 1) + (b - 1) * log_total
    """
    shape = 1.0
    for step in range(100):
        total = first = second = 0.0
        for i in range(len(logs)):
            term = counts[i] * math.exp(shape * logs[i])
            total += term
            first += term * logs[i]
            second += term * logs[i] ** 2
        value = events * (math.log(events * shape / total) - 1.0) + (shape - 1.0) * log_total
        out[_SHAPE], out[_WEIBULL] = shape, value
        if step == 0:
            out[_EXPONENTIAL] = value
        slope = log_total / events + 1.0 / shape - first / total
        curvature = 1.0 / shape**2 + second / total - (first / total) ** 2
        moved = min(max(shape + slope / curvature, shape / 2.0), 10.0)  # rugarch's upper bound
        if abs(moved - shape) < 1e-8:
            return
        shape = moved
