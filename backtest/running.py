"""Coverage tests kept up to date at constant cost a bar, and the alarms that they raise."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from backtest.coverage import (
    GREEN,
    RED,
    ZONES,
    Coverage,
    binomial_mass,
    independence,
    kupiec,
    p_value_1df,
    p_value_2df,
    tail_of,
    traffic_light,
)
from forecasters.compiled import kernel, lean_kernel
from forecasters.protocol import Flags, Floats, Ints, State
from forecasters.rows import Rows

Span = Literal["rolling", "all"]
BacktestAlarm = Literal["kupiec", "christoffersen", "traffic_light"]
SPANS: tuple[Span, ...] = ("rolling", "all")
ALARMS: tuple[BacktestAlarm, ...] = ("kupiec", "christoffersen", "traffic_light")

FIRE_BELOW = 0.05
RESOLVE_FROM = 0.10
"""The gap between the two p-values keeps an alarm from flapping on every bar."""
FEWEST_BARS = 50
"""No alarm before this many scored bars (or a full window, if that is shorter)."""
_QUIET = 2.5
"""A statistic up to this has a p-value above both, which then need not be computed."""

_ROLLING, _ALL = range(2)
# A tally is the counts of one level over one span. `_PAIRS + 2 * i + j` is Christoffersen's nij,
# `_ZONE` is an index of ZONES, and `_FIRING + k` is 1 while ALARMS[k] fires.
_BARS, _BREACHES, _PAIRS, _ZONE, _FIRING, _TALLY_SIZE = 0, 1, 2, 6, 7, 10


class AlarmChange(NamedTuple):
    """An alarm began or ceased to fire at a bar of the block, with the tests as they then stood."""

    bar: int
    column: int
    span: Span
    alarm: BacktestAlarm
    firing: bool
    coverage: Coverage


class RunningBacktest:
    """Over a window and since the start. A series is a row, with a column for each level given."""

    def __init__(self, levels: Sequence[float], window: int) -> None:
        self._tails = np.array([tail_of(level) for level in levels])
        self.state = Rows(
            tallies=np.zeros((len(levels), len(SPANS), _TALLY_SIZE), np.int64),
            at_most=np.ones((len(levels), len(SPANS))),
            recent=np.zeros((len(levels), window), np.uint8),
        )

    def update(self, breach: Flags, scored: Flags, rows: Ints | None = None) -> list[AlarmChange]:
        """Take flags by bar and column, and each bar's row. Cells not `scored` are skipped."""
        rows = np.zeros(len(breach), np.int64) if rows is None else rows
        return [
            AlarmChange(
                bar,
                column,
                SPANS[span],
                ALARMS[alarm],
                bool(tally[_FIRING + alarm]),
                read_coverage(tally, self._tails.item(column)),
            )
            for bar, column, span, alarm, *tally in _record(
                rows, breach, scored, self._tails, *self.state.values()
            ).tolist()
        ]


def with_window(
    state: State, outcomes: list[Flags], levels: Sequence[float], window: int
) -> tuple[State, list[AlarmChange]]:
    """Give one row's state with another window, and the alarms that then fire or cease to.

    `outcomes` has each column's breaches, from as far back as they are known.
    """
    tallies, at_most, changes = state["tallies"].copy(), state["at_most"].copy(), []
    recent = np.zeros((len(levels), window), np.uint8)
    for j, level in enumerate(levels):
        seen, ring = tallies[j, _ALL, _BARS], state["recent"][j]
        in_ring = np.roll(ring, -seen)[len(ring) - tallies[j, _ROLLING, _BARS] :] == 1
        known = max(outcomes[j][max(len(outcomes[j]) - seen, 0) :], in_ring, key=len)[:, None]
        (afresh := RunningBacktest([level], window)).update(known.copy(), np.ones_like(known))
        counted = afresh.state.save()
        tallies[j, _ROLLING] = counted["tallies"][0, _ROLLING]
        at_most[j, _ROLLING] = counted["at_most"][0, _ROLLING]
        recent[j] = np.roll(counted["recent"][0], seen - len(known))
        if len(known) == seen:
            tallies[j, _ALL, _FIRING:] = counted["tallies"][0, _ALL, _FIRING:]
        elif seen <= window:  # One alarm will do while the two spans are the same bars.
            tallies[j, _ALL, _FIRING:] = 0
    for j, span, k in np.argwhere(
        tallies[..., _FIRING:] != state["tallies"][..., _FIRING:]
    ).tolist():
        tally = tallies[j, span].tolist()
        coverage = read_coverage(tally, tail_of(levels[j]))
        changes.append(
            AlarmChange(0, j, SPANS[span], ALARMS[k], bool(tally[_FIRING + k]), coverage)
        )
    return {"tallies": tallies, "at_most": at_most, "recent": recent}, changes


class CoverageColumns(NamedTuple):
    """`Coverage` of many tallies at once, in their shape. NaN stands for None."""

    tallies: Ints

    @property
    def observations(self) -> Ints:
        return self.tallies[..., _BARS]

    @property
    def breaches(self) -> Ints:
        return self.tallies[..., _BREACHES]

    @property
    def zones(self) -> Floats:
        """Each an index of ZONES."""
        return np.where(self.observations > 0, self.tallies[..., _ZONE], np.nan)

    @property
    def firing(self) -> Ints:
        """It has a further axis, for ALARMS."""
        return self.tallies[..., _FIRING:]

    def tests(self, tails: Floats) -> Floats:
        """A/E and the three p-values, along a new first axis. `tails` is broadcast."""
        shape = self.observations.shape
        tallies, tails = self.tallies.reshape(-1, _TALLY_SIZE), np.broadcast_to(tails, shape)
        return _test_each(tallies.copy(), tails.flatten()).reshape(-1, *shape)


def whole_coverage(breach: Flags, level: float) -> Coverage:
    """What the span "all" holds after these bars, without the alarms on the way."""
    bars, breaches, tail = len(breach), int(np.count_nonzero(breach)), tail_of(level)
    pairs = np.bincount(2 * breach[:-1] + breach[1:], minlength=4).tolist()
    zone = traffic_light(breaches, float(special.bdtr(breaches, bars, tail)))
    return read_coverage([bars, breaches, *pairs, zone], tail)


def read_coverage(tally: Sequence[int], tail: float) -> Coverage:
    bars, breaches = tally[_BARS], tally[_BREACHES]
    tests = _tests(bars, breaches, *tally[_PAIRS : _PAIRS + 4], tail)  # type: ignore[call-arg]
    ae, kupiec_p, independence_p, both = (None if math.isnan(x) else x for x in tests)
    zone = ZONES[tally[_ZONE]] if bars else None
    return Coverage(bars, breaches, ae, kupiec_p, independence_p, both, zone)


@kernel
def _tests(
    bars: int, breaches: int, n00: int, n01: int, n10: int, n11: int, tail: float
) -> tuple[float, float, float, float]:
    """A/E, and the p-values of Kupiec, independence and Christoffersen. NaN if there is none."""
    if bars == 0:
        return math.nan, math.nan, math.nan, math.nan
    rate, clustering = kupiec(bars, breaches, tail), independence(n00, n01, n10, n11)
    return (
        breaches / (bars * tail),
        p_value_1df(rate),
        p_value_1df(clustering) if bars > 1 and 0 < breaches < bars else math.nan,
        p_value_2df(rate + clustering) if bars > 1 else math.nan,
    )


@kernel
def _test_each(tallies: Ints, tails: Floats) -> Floats:
    found = np.empty((4, len(tails)))
    for i, tail in enumerate(tails):
        t = tallies[i]
        pairs = t[_PAIRS], t[_PAIRS + 1], t[_PAIRS + 2], t[_PAIRS + 3]
        for k, figure in enumerate(_tests(t[_BARS], t[_BREACHES], *pairs, tail)):
            found[k, i] = figure
    return found


@kernel
def _record(
    rows: Ints,
    breach: Flags,
    scored: Flags,
    tails: Floats,
    tallies: Ints,
    at_most: Floats,
    recent: NDArray[np.uint8],
) -> Ints:
    """Give a line for each change of an alarm: bar, column, span and alarm, then the tally."""
    changes = [0 for _ in range(0)]
    flips = np.empty((len(tails) * len(SPANS) * len(ALARMS), 3), np.int64)
    for bar, row in enumerate(rows):
        count = _take_bar(
            breach[bar], scored[bar], tails, tallies[row], at_most[row], recent[row], flips
        )
        for k in range(count):
            for value in (bar, flips[k, 0], flips[k, 1], flips[k, 2]):
                changes.append(value)
            for value in tallies[row, flips[k, 0], flips[k, 1]]:
                changes.append(value)
    return np.array(changes).reshape(-1, 4 + _TALLY_SIZE)


@lean_kernel
def _take_bar(
    breach: Flags,
    scored: Flags,
    tails: Floats,
    tallies: Ints,
    at_most: Floats,
    recent: NDArray[np.uint8],
    flips: Ints,
) -> int:
    """Put the column, span and alarm of each change into `flips`, and give their number."""
    window, count = recent.shape[1], 0
    for j, tail in enumerate(tails):
        if not scored[j]:
            continue
        is_still = _count(1 if breach[j] else 0, tail, tallies[j], at_most[j], recent[j])
        for span in range(_ALL if is_still else _ROLLING, 2):
            tally = tallies[j, span]
            # Until the window has filled, the two spans are the same bars: one alarm will do.
            if tally[_BARS] < (window + 1 if span == _ALL else min(window, FEWEST_BARS)):
                continue
            for alarm, firing in enumerate(_should_fire(tally, tail)):
                if firing != (tally[_FIRING + alarm] == 1):
                    tally[_FIRING + alarm] = 1 if firing else 0
                    flips[count, 0], flips[count, 1], flips[count, 2] = j, span, alarm
                    count += 1
    return count


@lean_kernel
def _count(hit: int, tail: float, tallies: Ints, at_most: Floats, ring: NDArray[np.uint8]) -> bool:
    """Add one bar to both spans, drop the rolling one's oldest, and say if that is unchanged.

    `at_most` is the binomial distribution function at the tally. Each step moves it by one term,
    where summing it afresh would cost more as the count grows.
    """
    seen, window = tallies[_ALL, _BARS], len(ring)
    previous = ring[(seen + window - 1) % window]
    is_full = tallies[_ROLLING, _BARS] == window
    is_still = is_full and ring[seen % window] == ring[(seen + 1) % window] == previous == hit
    for span in range(2):
        tally = tallies[span]
        bars, breaches = tally[_BARS], tally[_BREACHES]
        if seen > 0:
            tally[_PAIRS + 2 * previous + hit] += 1
        if span == _ROLLING and bars == window:
            oldest = ring[seen % window]
            tally[_PAIRS + 2 * oldest + ring[(seen + 1) % window]] -= 1
            tally[_BREACHES] += hit - oldest
            if hit != oldest:
                at_most[span] += (hit - oldest) * binomial_mass(bars, breaches + hit, tail)
        else:
            tally[_BARS] += 1
            tally[_BREACHES] += hit
            at_most[span] += (hit - tail) * binomial_mass(bars, breaches + hit, tail)
        tally[_ZONE] = traffic_light(tally[_BREACHES], at_most[span])
    ring[seen % window] = hit
    return bool(is_still)


@lean_kernel
def _should_fire(tally: Ints, tail: float) -> tuple[bool, bool, bool]:
    """For each of ALARMS. The traffic light fires on red, and goes on until it is green again."""
    rate = kupiec(tally[_BARS], tally[_BREACHES], tail)
    pairs = tally[_PAIRS : _PAIRS + 4]
    both = rate + independence(pairs[0], pairs[1], pairs[2], pairs[3])
    return (
        rate > _QUIET and p_value_1df(rate) < (RESOLVE_FROM if tally[_FIRING] else FIRE_BELOW),
        both > _QUIET and p_value_2df(both) < (RESOLVE_FROM if tally[_FIRING + 1] else FIRE_BELOW),
        tally[_ZONE] != GREEN if tally[_FIRING + 2] else tally[_ZONE] == RED,
    )
