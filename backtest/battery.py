"""Run every test of one model on one series at one level, giving a row of the summary."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from backtest import gaps, traffic_light
from backtest.coverage import Coverage, tail_of
from backtest.dynamic_quantile import LAGS, DynamicQuantile, dynamic_quantile
from backtest.running import whole_coverage
from backtest.scores import breached, fz0, ordered_sum, quantile_score
from backtest.shortfall.calibration import Calibration, calibration_test
from backtest.shortfall.residuals import ResidualTest, residual_test
from backtest.shortfall.z2 import z2, z2_p
from backtest.shortfall.z3 import QuantileGrid, RankTest, rank_test
from backtest.untestable import UntestableError
from forecasters.protocol import Flags, Floats

ResultRow = dict[str, Any]


class Choices(NamedTuple):
    """The options of tests that have more than one form in the literature."""

    dq_lags: int = LAGS
    dq_squared_return: bool = False
    z2_breach_level: float | None = None
    """Adds Pele et al.'s Z2, which counts this level's breaches against a lower level's ES."""


@dataclass(frozen=True)
class BacktestSample:
    """One model's forecasts at one level, and their returns. ES is NaN where there is none."""

    level: float
    returns: Floats
    var: Floats
    given_es: Floats
    choices: Choices = field(default_factory=Choices)
    grid: QuantileGrid | None = None
    volatility: Floats | None = None
    z2_breach_var: Floats | None = None
    """The VaR at `choices.z2_breach_level`."""

    @cached_property
    def tail(self) -> float:
        return tail_of(self.level)

    @cached_property
    def breach(self) -> Flags:
        return breached(self.returns, self.var)

    @cached_property
    def coverage(self) -> Coverage:
        return whole_coverage(self.breach, self.level)

    @cached_property
    def es(self) -> Floats:
        """The ES forecasts. Raises `UntestableError` if any is missing or below VaR."""
        if missing := int(np.count_nonzero(np.isnan(self.given_es))):
            every = missing == len(self.var)
            raise UntestableError("there is no ES" if every else f"{missing:,} bars have no ES")
        if below := int(np.count_nonzero(self.given_es < self.var - 1e-9 * np.abs(self.var))):
            raise UntestableError(f"ES is below VaR on {below:,} bars")
        return self.given_es


def _independence(sample: BacktestSample) -> tuple[float]:
    if (p := sample.coverage.independence_p) is None:
        raise UntestableError(
            "every bar is a breach" if sample.breach.any() else "there is no breach"
        )
    return (p,)


def _dq(sample: BacktestSample) -> DynamicQuantile:
    lags, squared = sample.choices.dq_lags, sample.choices.dq_squared_return
    return dynamic_quantile(
        sample.returns, sample.var, sample.tail, lags=lags, squared_return=squared
    )


def _multiplier(sample: BacktestSample) -> tuple[float | None]:
    is_basel = sample.tail == traffic_light.BASEL_TAIL
    return (traffic_light.basel_multiplier(sample.breach) if is_basel else None,)


def _excess(sample: BacktestSample) -> tuple[float, float]:
    """Return the mean and the largest loss beyond VaR."""
    if not sample.breach.any():
        raise UntestableError("there is no breach")
    excess = -(sample.returns + sample.var)[sample.breach]
    return float(excess.mean()), float(excess.max())


def _fz0(sample: BacktestSample) -> tuple[float]:
    if not (sample.es > 0.0).all():
        raise UntestableError("ES is not always above zero")
    return (float(fz0(sample.returns, sample.var, sample.es, sample.tail).mean()),)


def _z2(sample: BacktestSample) -> tuple[float, float]:
    statistic = z2(sample.returns, sample.var, sample.es, sample.tail)
    return statistic, z2_p(statistic, sample.var, sample.es, sample.tail)


def _z2_pele(sample: BacktestSample) -> tuple[float | None]:
    if sample.z2_breach_var is None:
        return (None,)
    if np.isnan(sample.z2_breach_var).any():
        raise UntestableError("some bars have no VaR at the breach level")
    return (z2(sample.returns, sample.z2_breach_var, sample.es, sample.tail),)


def _z3(sample: BacktestSample) -> RankTest:
    if sample.grid is None:
        raise UntestableError("there is no forecast distribution")
    return rank_test(sample.grid, sample.tail)


class Test(NamedTuple):
    """A test's columns in the summary, and the function that computes them."""

    columns: tuple[str, ...]
    run: Callable[[BacktestSample], tuple[float | None, ...]]


TESTS: dict[str, Test] = {
    "independence": Test(("independence_p",), _independence),
    "binomial": Test(
        traffic_light.Binomial._fields, lambda s: traffic_light.binomial_test(s.breach, s.tail)
    ),
    "basel_multiplier": Test(("basel_multiplier",), _multiplier),
    "dq": Test(DynamicQuantile._fields, _dq),
    "tuff": Test(
        gaps.FirstFailure._fields, lambda s: gaps.time_until_first_failure(s.breach, s.tail)
    ),
    "tbf": Test(
        gaps.BetweenFailures._fields, lambda s: gaps.time_between_failures(s.breach, s.tail)
    ),
    "duration": Test(gaps.Duration._fields, lambda s: gaps.duration_test(s.breach, s.tail)),
    "excess": Test(("excess_mean", "excess_max"), _excess),
    "fz0": Test(("fz0",), _fz0),
    "z2": Test(("z2", "z2_p"), _z2),
    "z2_pele": Test(("z2_pele",), _z2_pele),
    "z3": Test(RankTest._fields, _z3),
    "mcneil_frey": Test(
        ResidualTest._fields, lambda s: residual_test(s.returns, s.var, s.es, s.volatility)
    ),
    "calibration": Test(
        Calibration._fields,
        lambda s: calibration_test(s.returns, s.var, s.es, s.tail, s.volatility),
    ),
}


def run_tests(sample: BacktestSample, tests: Mapping[str, Test] = TESTS) -> ResultRow:
    """Return each test's columns. One that cannot be computed has none, and `untested` says why."""
    row: ResultRow = sample.coverage._asdict()
    if not len(sample.returns):
        return row | {"untested": "all: there is no forecast"}
    scores = quantile_score(sample.returns, sample.var, sample.tail)
    row["quantile_score"] = ordered_sum(scores) / len(scores)
    reasons: dict[str, list[str]] = defaultdict(list)
    if row["christoffersen_p"] is None:
        reasons["there is only one bar"].append("christoffersen")
    for name, test in tests.items():
        try:
            row.update(zip(test.columns, test.run(sample), strict=True))
        except UntestableError as reason:
            reasons[str(reason)].append(name)
    untested = "; ".join(f"{', '.join(names)}: {reason}" for reason, names in reasons.items())
    return row | {"untested": untested or None}


def reasons_of(untested: str | None) -> dict[str, str]:
    """Parse an `untested` entry into a reason for each test. "all" stands for every test."""
    parts = (part.partition(": ") for part in untested.split("; ")) if untested else ()
    return {name: reason for names, _, reason in parts for name in names.split(", ")}
