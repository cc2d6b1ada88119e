"""Reduce the tests of many series to one verdict for each model and level."""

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
Fault = Literal["too many", "too few", "clustered"]


class SeriesResult(NamedTuple):
    """One model's result on one series at one level."""

    model: str
    level: float
    coverage: Coverage
    relative_score: float | None
    """Its quantile score over the best model's, on the bars that all of them forecast."""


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
    """A series passes if neither Kupiec's nor Christoffersen's test rejects the model.

    A correct model passes on about 93% of series, and series in one market fail together, so
    "holds" asks for less than that.
    """
    groups: dict[tuple[str, float], list[SeriesResult]] = defaultdict(list)
    for result in results:
        groups[result.model, result.level].append(result)

    verdicts = []
    for (model, level), group in groups.items():
        tested = [result for result in group if is_long_enough(result.coverage.observations, level)]
        faults = [fault for result in tested if (fault := _fault(result.coverage))]
        passed = len(tested) - len(faults)
        ratios = [result.coverage.ae for result in tested if result.coverage.ae is not None]
        scores = [result.relative_score for result in tested if result.relative_score is not None]
        verdicts.append(
            Verdict(
                model,
                level,
                _word(passed, len(tested)),
                passed,
                len(tested),
                statistics.mode(faults) if faults else None,
                statistics.median(ratios) if ratios else None,
                statistics.fmean(scores) if scores else None,
            )
        )
    return verdicts


def conclusion(verdicts: Iterable[Verdict], level: float) -> str:
    """Say in a sentence which models hold up at a level."""
    tested = [v for v in verdicts if v.level == level and v.word != "untested"]
    holding = [verdict.model for verdict in tested if verdict.word == "holds"]
    if len(holding) > 1:
        finding = f"{', '.join(holding[:-1])} and {holding[-1]} hold up."
    elif holding:
        finding = f"{holding[0]} holds up."
    elif tested and (best := max(tested, key=lambda v: v.passed / v.tested)).passed:
        finding = f"none holds up. Nearest: {best.model} ({best.passed} of {best.tested} series)."
    else:
        finding = "none holds up." if tested else "too few bars to tell."
    return f"At {percent(level)}, {finding}"


def percent(level: float) -> str:
    return f"{level * 100:.10g}%"


def is_long_enough(observations: int, level: float) -> bool:
    return observations * (1.0 - level) > FEWEST_EXPECTED_BREACHES - 1e-9


def _fault(coverage: Coverage) -> Fault | None:
    rate_p = coverage.kupiec_p or 0.0
    if min(rate_p, coverage.christoffersen_p or 0.0) >= SIGNIFICANCE:
        return None
    if coverage.independence_p is not None and coverage.independence_p < rate_p:
        return "clustered"
    return "too many" if (coverage.ae or 0.0) > 1.0 else "too few"


def _word(passed: int, tested: int) -> VerdictWord:
    if tested == 0:
        return "untested"
    if passed >= HOLDS_FROM * tested:
        return "holds"
    return "mixed" if passed >= MIXED_FROM * tested else "fails"


def show_p(p: float) -> str:
    """Format a p-value, rounding down so that a rejection never reads 0.050."""
    return "< 0.001" if p < 0.001 else f"{int(p * 1000 + 1e-9) / 1000:.3f}"
