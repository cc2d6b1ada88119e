"""Coverage tests kept up to date at constant cost a bar, and the alarms that they raise."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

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
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints

Span = Literal["rolling", "all"]
Alarm = Literal["kupiec", "christoffersen", "traffic_light"]
SPANS: tuple[Span, ...] = ("rolling", "all")
ALARMS: tuple[Alarm, ...] = ("kupiec", "christoffersen", "traffic_light")

FIRE_BELOW = 0.05
RESOLVE_FROM = 0.10
"""The gap between the two p-values keeps an alarm from flapping on every bar."""
FEWEST_BARS = 50
"""No alarm before this many scored bars (or a full window, if that is shorter)."""

_ROLLING, _ALL = range(2)
# A tally is the counts of one level over one span. `_PAIRS + 2 * i + j` is Christoffersen's nij,
# `_ZONE` is an index of ZONES, and `_FIRING + k` is 1 while ALARMS[k] fires.
_BARS, _BREACHES, _PAIRS, _ZONE, _FIRING, _TALLY_SIZE = 0, 1, 2, 6, 7, 10


class AlarmChange(NamedTuple):
    """An alarm began or ceased to fire at a row of the block, with the tests as they then stood."""

    row: int
    level_index: int
    span: Span
    alarm: Alarm
    firing: bool
    coverage: Coverage


class Standing:
    """The tests at one moment, safe to read from another thread."""

    def __init__(self, tails: Floats, tallies: Ints) -> None:
        self._tails, self._tallies = tails, tallies

    def coverage(self, level_index: int, span: Span) -> Coverage:
        tally = self._tallies[level_index, SPANS.index(span)].tolist()
        return _read(tally, float(self._tails[level_index]))

    def firing(self, level_index: int, span: Span) -> dict[Alarm, bool]:
        flags = self._tallies[level_index, SPANS.index(span), _FIRING:].tolist()
        return {alarm: bool(flag) for alarm, flag in zip(ALARMS, flags, strict=True)}


class RunningBacktest:
    """The record of one series, at each level of each model, over a window and since the start."""

    def __init__(self, levels: Sequence[float], window: int) -> None:
        self._tails = np.array([tail_of(level) for level in levels])
        self._tallies = np.zeros((len(levels), len(SPANS), _TALLY_SIZE), dtype=np.int64)
        self._at_most = np.ones((len(levels), len(SPANS)))
        self._recent = np.zeros((len(levels), window), dtype=np.uint8)

    def update(self, breach: Flags, scored: Flags) -> list[AlarmChange]:
        """Take a row for each bar and a column for each level. Cells not `scored` are skipped."""
        changes = _record(breach, scored, self._tails, self._tallies, self._at_most, self._recent)
        return [
            AlarmChange(
                row,
                level,
                SPANS[span],
                ALARMS[alarm],
                bool(tally[_FIRING + alarm]),
                _read(tally, float(self._tails[level])),
            )
            for row, level, span, alarm, *tally in changes.tolist()
        ]

    def standing(self) -> Standing:
        return Standing(self._tails, self.tallies())

    def tallies(self) -> Ints:
        """A row for each level, from which a `Standing` can be made later."""
        return self._tallies.copy()

    def save(self) -> dict[str, NDArray[Any]]:
        return {
            "tallies": self._tallies.copy(),
            "at_most": self._at_most.copy(),
            "recent": self._recent.copy(),
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self._tallies[:], self._at_most[:] = state["tallies"], state["at_most"]
        self._recent[:] = state["recent"]


def whole_coverage(breach: Flags, level: float) -> Coverage:
    """What the span "all" holds after these bars, without the alarms on the way."""
    bars, breaches, tail = len(breach), int(np.count_nonzero(breach)), tail_of(level)
    pairs = np.bincount(2 * breach[:-1] + breach[1:], minlength=4).tolist()
    zone = traffic_light(breaches, float(special.bdtr(breaches, bars, tail)))
    return _read([bars, breaches, *pairs, zone], tail)


def _read(tally: Sequence[int], tail: float) -> Coverage:
    bars, breaches = tally[_BARS], tally[_BREACHES]
    if bars == 0:
        return Coverage(0, 0, None, None, None, None, None)
    rate, clustering = kupiec(bars, breaches, tail), independence(*tally[_PAIRS : _PAIRS + 4])
    return Coverage(
        observations=bars,
        breaches=breaches,
        ae=breaches / (bars * tail),
        kupiec_p=p_value_1df(rate),
        independence_p=p_value_1df(clustering) if bars > 1 and 0 < breaches < bars else None,
        christoffersen_p=p_value_2df(rate + clustering) if bars > 1 else None,
        traffic_light=ZONES[tally[_ZONE]],
    )


@kernel
def _record(
    breach: Flags,
    scored: Flags,
    tails: Floats,
    tallies: Ints,
    at_most: Floats,
    recent: NDArray[np.uint8],
) -> Ints:
    """Give a row for each change of an alarm: row, level, span and alarm, then the tally."""
    window = recent.shape[1]
    changes = [0 for _ in range(0)]
    for row in range(len(breach)):
        for level in range(len(tails)):
            if not scored[row, level]:
                continue
            is_still = _count(
                1 if breach[row, level] else 0,
                tails[level],
                tallies[level],
                at_most[level],
                recent[level],
            )
            for span in range(_ALL if is_still else _ROLLING, 2):
                tally = tallies[level, span]
                # Until the window has filled, the two spans are the same bars: one alarm will do.
                if tally[_BARS] < (window + 1 if span == _ALL else min(window, FEWEST_BARS)):
                    continue
                for alarm, firing in enumerate(_should_fire(tally, tails[level])):
                    if firing != (tally[_FIRING + alarm] == 1):
                        tally[_FIRING + alarm] = 1 if firing else 0
                        for value in (row, level, span, alarm):
                            changes.append(value)
                        for value in tally:
                            changes.append(value)
    return np.array(changes).reshape(-1, 4 + _TALLY_SIZE)


@kernel
def _count(hit: int, tail: float, tallies: Ints, at_most: Floats, ring: NDArray[np.uint8]) -> bool:
    """Add one bar to both spans, drop the rolling one's oldest, and say if that is unchanged.

    `at_most` is the binomial distribution function at the tally. Each step moves it by one term,
    where summing it afresh would cost more as the count grows.
    """
    seen, window = tallies[_ALL, _BARS], len(ring)
    previous = ring[(seen + window - 1) % window]
    is_still = (
        seen >= window and ring[seen % window] == ring[(seen + 1) % window] == previous == hit
    )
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


@kernel
def _should_fire(tally: Ints, tail: float) -> tuple[bool, bool, bool]:
    """For each of ALARMS. The traffic light fires on red, and goes on until it is green again."""
    rate = kupiec(tally[_BARS], tally[_BREACHES], tail)
    pairs = tally[_PAIRS : _PAIRS + 4]
    both = rate + independence(pairs[0], pairs[1], pairs[2], pairs[3])
    return (
        p_value_1df(rate) < (RESOLVE_FROM if tally[_FIRING] else FIRE_BELOW),
        p_value_2df(both) < (RESOLVE_FROM if tally[_FIRING + 1] else FIRE_BELOW),
        tally[_ZONE] != GREEN if tally[_FIRING + 2] else tally[_ZONE] == RED,
    )
