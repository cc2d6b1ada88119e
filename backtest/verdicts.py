"""Reduce the tests of many series to one verdict for each model and level."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal, NamedTuple

from backtest.coverage import Coverage

SIGNIFICANCE = 0.05
FEWEST_EXPECTED_BREACHES = 2.5
"""Basel's sample of 250 bars at 99% expects this many. With fewer, the tests have little power."""
HOLDS_FROM = 0.75
MIXED_FROM = 0.5

VerdictWord = Literal["holds", "mixed", "fails", "untested"]
Fault = Literal["too many", "too few", "clustered", "red last year"]


class SeriesResult(NamedTuple):
    """One model's result on one series at one level."""

    model: str
    level: float
    coverage: Coverage
    relative_score: float | None
    """Its quantile score over the best model's, on the bars that all of them forecast."""
    is_red: bool = False
    """Whether its last 250 days are in Basel's red zone."""

    @property
    def fault(self) -> Fault | None:
        """A series that is too short to pass can still be rejected."""
        coverage = self.coverage
        p_values = (p for p in (coverage.kupiec_p, coverage.christoffersen_p) if p is not None)
        if min(p_values, default=1.0) >= SIGNIFICANCE:
            return "red last year" if self.is_red else None
        if coverage.independence_p is not None and coverage.independence_p < (
            coverage.kupiec_p or 0
        ):
            return "clustered"
        return "too many" if (coverage.ae or 0.0) > 1.0 else "too few"


class Verdict(NamedTuple):
    model: str
    level: float
    word: VerdictWord
    passed: int
    tested: int
    fault: Fault | None
    """What was most often wrong with the breaches of the series that did not pass."""
    median_ae: float | None
    relative_score: float | None


def judge(results: Iterable[SeriesResult]) -> list[Verdict]:
    """A series passes if neither Kupiec nor Christoffersen rejects it, and it is not red.

    A correct model passes on about 93% of series, and series in one market fail together, so
    "holds" asks for less than that.
    """
    groups: dict[tuple[str, float], list[SeriesResult]] = defaultdict(list)
    for result in results:
        groups[result.model, result.level].append(result)

    verdicts = []
    for (model, level), group in groups.items():
        tested = [x for x in group if x.fault or is_long_enough(x.coverage.observations, level)]
        faults = [fault for result in tested if (fault := result.fault)]
        passed = len(tested) - len(faults)
        ratios = [result.coverage.ae for result in tested if result.coverage.ae is not None]
        scores = [result.relative_score for result in tested if result.relative_score is not None]
        verdicts.append(
            Verdict(
                model,
                level,
                _word(passed, len(tested), sum(x.coverage.observations > 0 for x in group)),
                passed,
                len(tested),
                statistics.mode(faults) if faults else None,
                statistics.median(ratios) if ratios else None,
                statistics.fmean(scores) if scores else None,
            )
        )
    return verdicts


def best_of(verdicts: Iterable[Verdict], level: float) -> Verdict | None:
    """Of the models that hold, that with the best quantile score. If none does, the nearest."""
    tested = [v for v in verdicts if v.level == level and v.word != "untested"]
    if holding := [verdict for verdict in tested if verdict.word == "holds"]:
        return min(holding, key=lambda v: (v.relative_score or math.inf, -v.passed / v.tested))
    nearest = sorted(tested, key=lambda v: (-v.passed / v.tested, v.relative_score or math.inf))
    return next(iter(nearest), None)


def advice(verdicts: Iterable[Verdict], level: float) -> str:
    """Say which model to use at a level, and why."""
    every = [verdict for verdict in verdicts if verdict.level == level]
    holding = [verdict for verdict in every if verdict.word == "holds"]
    if (best := best_of(every, level)) is None:
        return "too few bars to tell."
    if len(every) == 1:
        return f"{best.model} {'holds up' if holding else 'does not hold up'}."
    if not holding:
        nearest = f" Nearest: {best.model} ({best.passed} of {best.tested} series)."
        return "none holds up." + nearest * bool(best.passed)
    if len(holding) == 1:
        return f"use {best.model}: it alone holds up."
    if best.relative_score is None:
        names = ", ".join(verdict.model for verdict in holding)
        return f"these hold up, and share too few bars to choose among them: {names}."
    return f"use {best.model}: of the models that hold up, it has the best quantile score."


def percent(level: float) -> str:
    return f"{level * 100:.10g}%"


def is_long_enough(observations: int, level: float) -> bool:
    return observations * (1.0 - level) > FEWEST_EXPECTED_BREACHES - 1e-9


def _word(passed: int, tested: int, scored: int) -> VerdictWord:
    """Among many short series, chance rejects a few. Those alone do not make a model fail."""
    if tested == 0:
        return "untested"
    if passed >= HOLDS_FROM * tested:
        return "holds"
    are_few = tested - passed <= (1 - HOLDS_FROM) * scored
    return "mixed" if are_few or passed >= MIXED_FROM * tested else "fails"


def show_p(p: float) -> str:
    """Format a p-value, rounding down so that a rejection never reads 0.050."""
    return "< 0.001" if p < 0.001 else f"{int(p * 1000 + 1e-9) / 1000:.3f}"
