"""Scan a series once, to summarise it and to find bad data that would distort a backtest."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.bars.splits import Splits
from streams.core.bars.timetable import Calendar
from streams.core.times import DAY, HOUR, is_weekend, show_length, show_time
from streams.files.series import Prices, PriceSeries

NAMED = 3
LEAST_SPIKE, LEAST_JUMP = 0.02, math.log(1.4)
UNUSUAL = 8.0
"""A move is unusual at this many times the 90th percentile of the moves' sizes."""
FLAT_DAYS, FLAT_BARS = 10, 120
_OVERLAP = 4

WARNINGS = {
    "split": "Jumps that look like unadjusted splits, and would count as returns",
    "adjusted": "Splits that were given, but that the prices do not show",
    "jump": "Prices that double or halve at once",
    "spike": "Spikes that revert at once, as a wrong price does",
    "duplicate": "Prices that share a bar with a later one, which replaces them",
    "gap": "Long gaps, each of which counts as one bar's return",
    "flat": "Bars that only repeat the price before, as filler does, and so lower VaR",
    "unusable": "Zero or negative prices, which give no return",
    "future": "Prices dated in the future, which a live monitor rejects",
}
REMEDIES = {
    "split": " If it is one, pass --split {}.",
    "adjusted": " If the prices are adjusted already, drop --split.",
    "flat": " If the market was closed, remove them or pass --skip-flat.",
    "unusable": " If another column has the price, pass --price-column.",
}
FILLED_WEEKENDS = " For weekends that repeat Friday, pass --calendar, as in --calendar XNYS."


@dataclass
class Finding:
    count: int = 0
    examples: list[str] = field(default_factory=list)
    flag: str = ""


@dataclass
class Summary:
    """Summarises the usable prices of a series, which are those above zero."""

    symbol: str
    spacing: int | None
    prices: int = 0
    first: tuple[int, float] | None = None
    last: tuple[int, float] | None = None
    findings: dict[str, Finding] = field(default_factory=dict)
    has_filled_weekends: bool = False
    weekdays: Counter[int] = field(default_factory=Counter)
    """Its daily bars by their weekday in UTC, from Monday. With a calendar, none is counted."""

    def note(self, kind: str, count: int, example: str, flag: str = "") -> None:
        finding = self.findings.setdefault(kind, Finding(flag=flag))
        finding.count += count
        finding.examples = [*finding.examples, f"{self.symbol} {example}"][:NAMED]

    def note_each(self, kind: str, times: Ints) -> None:
        if len(times):
            self.note(kind, len(times), f"at {show_time(int(times[0]))}")


def survey(
    symbol: str, series: PriceSeries, spacing: int | None, splits: Splits, calendar: Calendar | None
) -> Summary:
    summary = Summary(symbol, spacing)
    before = Prices(np.empty(0, np.int64), np.empty(0))
    gaps, flats, judged = _Gaps(summary), _Flats(summary, calendar), -math.inf
    tomorrow = time.time_ns() // 1000 + DAY
    for times, prices in series.blocks():
        summary.note_each("future", times[np.searchsorted(times, tomorrow) :])
        if not prices.min() > 0:
            usable = prices > 0
            summary.note_each("unusable", times[~usable])
            times, prices = times[usable], prices[usable]
        if not len(times):
            continue
        summary.prices += len(times)
        if spacing == DAY and calendar is None:
            summary.weekdays.update(dict(enumerate(np.bincount((times // DAY + 3) % 7).tolist())))
        summary.first = summary.first or (int(times[0]), float(prices[0]))
        summary.last = int(times[-1]), float(prices[-1])
        new = max(len(before.time) - 1, 0)
        times, prices = np.concatenate((before.time, times)), np.concatenate((before.price, prices))
        gaps.add(times[new:])
        if spacing:
            summary.note_each("duplicate", times[new:-1][np.diff(times[new:] // spacing) == 0])
            flats.add(times[new:], prices[new:])
        if not series.is_index:
            is_last = times[-1] == series.last
            judged = _jumps(summary, times, prices, splits, judged, is_last=is_last)
        before = Prices(times[-2 * _OVERLAP :], prices[-2 * _OVERLAP :])
    gaps.finish()
    flats.finish()
    return summary


def warnings(summaries: Mapping[str, Summary]) -> Iterator[str]:
    """Yield one warning for each kind of finding, over all the symbols."""
    for kind, what in WARNINGS.items():
        found = [s.findings[kind] for s in summaries.values() if kind in s.findings]
        if found:
            examples = [example for finding in found for example in finding.examples]
            count = sum(finding.count for finding in found)
            shown = examples[: NAMED if kind in ("split", "adjusted") else 1]
            remedy = REMEDIES.get(kind, "").format(found[0].flag)
            if kind == "flat" and any(s.has_filled_weekends for s in summaries.values()):
                remedy = FILLED_WEEKENDS + (remedy if len(examples) > 1 else "")
            some = "such as " if count > len(shown) else ""
            yield f"{what}: {count:,}, {some}{'; '.join(shown)}.{remedy}"


def _jumps(
    summary: Summary, times: Ints, prices: Floats, splits: Splits, judged: float, *, is_last: bool
) -> float:
    """Check the moves after the time `judged` for spikes and jumps. Return the time reached."""
    # The last few wait for the next block, which shows whether they revert.
    end = len(times) - 1 if is_last else max(len(times) - _OVERLAP, 0)
    reached = max(judged, int(times[end])) if end else judged
    if not splits and _is_quiet(prices):
        return reached
    factors = splits.factors(times) if splits else 1.0
    levels = np.log(prices * factors)
    moves = np.diff(levels)
    sizes = np.abs(moves)
    large = np.flatnonzero(sizes[:end] > LEAST_SPIKE)
    if len(large):
        moving = np.sort(sizes[sizes > 0])
        usual = moving[int(0.9 * (len(moving) - 1))] if len(moving) >= 20 else 0.03
        reverted = -1
        for i in large[sizes[large] > min(UNUSUAL * usual, max(LEAST_JUMP, 4 * usual))].tolist():
            if i <= reverted:
                continue
            back = np.flatnonzero(
                np.abs(levels[i + 2 : i + 1 + _OVERLAP] - levels[i]) < 0.2 * sizes[i]
            )
            reverted = i + 1 + int(back[0]) if len(back) else reverted
            if times[i + 1] <= judged:
                continue
            where = f"at {show_time(int(times[i + 1]))} ({prices[i]:.6g} to {prices[i + 1]:.6g})"
            if len(back):
                summary.note("spike", 1, where)
            elif not np.isscalar(factors) and factors[i] != factors[i + 1]:  # type: ignore[index]
                summary.note("adjusted", 1, where)
            elif sizes[i] > LEAST_JUMP:
                around = np.delete(sizes[max(i - 2, 0) : i + 3], min(i, 2)).max(initial=0.0)
                is_calm = around < max(3 * usual, 0.05)
                _note_jump(summary, float(moves[i]), is_calm, int(times[i + 1]), where)
    return reached


def _is_quiet(prices: Floats) -> bool:
    """Return whether no move can be a spike. It needs no logarithms, since ln(1 + x) is below x."""
    with np.errstate(over="ignore", under="ignore"):
        if prices.max() / prices.min() < 1 + LEAST_SPIKE:
            return True
        ratios = prices[1:] / prices[:-1]
    return bool(ratios.max() < 1 + LEAST_SPIKE and ratios.min() > 1 / (1 + LEAST_SPIKE))


def _note_jump(summary: Summary, move: float, is_calm: bool, time: int, where: str) -> None:
    size = math.exp(min(abs(move), 50.0))
    ratio = min(
        (*((1.5, 2.5) if move < 0 else ()), max(float(round(size)), 2.0)),
        key=lambda whole: abs(math.log(size / whole)),
    )
    ratio = round(size / 5) * 5.0 if size > 17 else ratio
    # A fall of a third or a half is as often a crash, which seldom comes amid calm.
    tolerance = 0.15 if ratio >= 3 else 0.08 if ratio == 2 else 0.03
    if abs(math.log(size / ratio)) < tolerance and (is_calm or ratio >= 3):
        text = f"{ratio:g}:1" if move < 0 else f"1:{ratio:g}"
        summary.note("split", 1, where, f"'{summary.symbol},{show_time(time)},{text}'")
    elif size >= 1.9:
        summary.note("jump", 1, where)


class _Gaps:
    """Finds pauses that are both long and unusual, so nights and weekends do not count."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._found: list[tuple[int, int]] = []
        self._step = 0
        self._days = 0

    def add(self, times: Ints) -> None:
        steps = np.diff(times)
        if not self._step and (forward := steps[steps > 0]).size:
            self._step = int(np.median(forward))
        if steps.max(initial=0) <= HOUR:  # No day is skipped, and no pause is long.
            self._days += int(times[-1] // DAY - times[0] // DAY)
            return
        self._days += int(np.count_nonzero(np.diff(times // DAY)))
        least = (
            max(10 * DAY, 5 * self._step) if self._step >= 20 * HOUR else max(HOUR, 50 * self._step)
        )
        for i in np.flatnonzero(steps > min(least, max(5 * DAY, 10 * self._step))).tolist():
            self._found.append((int(steps[i]), int(times[i])))

    def finish(self) -> None:
        found = self._found
        is_routine = self._step < 20 * HOUR and len(found) > 0.1 * self._days
        found = [gap for gap in found if gap[0] > 5 * DAY] if is_routine else found
        if found:
            longest, latest = (
                f"for {show_length(length)} from {show_time(start)} to {show_time(start + length)}"
                for length, start in (max(found), found[-1])
            )
            self._summary.note(
                "gap", len(found), longest + f", and last {latest}" * (latest != longest)
            )


class _Flats:
    """Finds long runs of one price, and weekends that a daily tape has filled forward."""

    def __init__(self, summary: Summary, calendar: Calendar | None) -> None:
        self._summary, self._calendar = summary, calendar
        self._is_daily = (summary.spacing or 0) >= DAY
        self._run, self._start, self._end = 0, 0, 0
        self._weekends, self._filled, self._first_filled = 0, 0, 0

    def add(self, times: Ints, prices: Floats) -> None:
        same, times = prices[1:] == prices[:-1], times[1:]
        edges = np.flatnonzero(np.diff(np.r_[False, same, False])).reshape(-1, 2)
        if len(same) and not same[0]:
            self._end_run()
        is_kept = (
            (edges[:, 1] - edges[:, 0] >= FLAT_DAYS)
            | (edges[:, 0] == 0)
            | (edges[:, 1] == len(same))
        )
        for start, end in edges[is_kept].tolist():
            self._start = self._start if self._run else int(times[start])
            self._run, self._end = self._run + end - start, int(times[end - 1])
            if end < len(same):
                self._end_run()
        if self._is_daily:
            weekend = is_weekend(times)
            if self._calendar:  # A day with no session makes no bar, and so does no harm.
                weekend &= np.isin(times // DAY * DAY, self._calendar.hours.date)
            self._weekends += int(weekend.sum())
            if len(filled := times[weekend & same]):
                self._first_filled = self._first_filled if self._filled else int(filled[0])
                self._filled += len(filled)

    def finish(self) -> None:
        self._end_run()
        if self._filled > max(0.8 * self._weekends, 5):
            self._summary.has_filled_weekends = True
            self._summary.note(
                "flat", self._filled, f"at weekends from {show_time(self._first_filled)}"
            )

    def _end_run(self) -> None:
        if self._run >= (FLAT_DAYS if self._is_daily else FLAT_BARS):
            when = f"from {show_time(self._start)} to {show_time(self._end)}"
            self._summary.note("flat", self._run, f"for {self._run:,} bars {when}")
        self._run = 0
