"""Backtest forecasts of several bars."""

from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.assessment import Design, SeriesForecasts
from backtest.battery import TESTS, ResultRow
from backtest.coverage import tail_of
from backtest.overlapping import WHY_UNTESTED, overlap_p
from backtest.scores import breached, quantile_score

UNTESTED = ", ".join(["kupiec", "christoffersen", "traffic_light", "drift", *TESTS])
HORIZON_COLUMNS = pl.Schema({"horizon": pl.Int64, "rule": pl.String, "overlap_p": pl.Float64})


class HorizonSeries(NamedTuple):
    horizon: int
    rules: list[str]
    """By model."""
    series: SeriesForecasts
    """A time is that of a span's last bar, and a return is over the whole span."""
    rows: list[ResultRow]
    """Its backtests, by level and model."""

    @classmethod
    def tested(
        cls, horizon: int, rules: list[str], series: SeriesForecasts, design: Design
    ) -> "HorizonSeries":
        whose: ResultRow = {"symbol": series.symbol, "horizon": horizon}
        rows = [
            whose
            | {"model": model, "level": level, "rule": rules[i]}
            | _tests(series, i, j, horizon, tail_of(level))
            for j, level in enumerate(design.levels)
            for i, model in enumerate(design.models)
        ]
        return cls(horizon, rules, series, rows)


def _tests(series: SeriesForecasts, i: int, j: int, horizon: int, tail: float) -> ResultRow:
    scored = ~np.isnan(series.var[i, j])
    returns, var = series.returns[scored], series.var[i, j, scored]
    count, breaches = len(var), int(breached(returns, var).sum())
    if not count:
        return {"observations": 0, "breaches": 0, "untested": "all: there is no forecast"}
    return {
        "observations": count,
        "breaches": breaches,
        "ae": breaches / (count * tail),
        "overlap_p": overlap_p(count, breaches, horizon, tail),
        "quantile_score": float(quantile_score(returns, var, tail).mean()),
        "untested": f"{UNTESTED}: {WHY_UNTESTED}",
    }
