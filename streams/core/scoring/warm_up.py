"""Backtest a warm-up, for people to look at until the live backtest has enough bars.

It is worked out from the forecast history when it is asked for. No tally, alarm or metric has it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from backtest.coverage import Coverage, traffic_light
from backtest.running import SPANS, CoverageColumns, read_coverage
from backtest.running_scores import SUMS, Scores, add_to_sums, read_scores
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints
from streams.core.config import Config
from streams.core.messages import or_none
from streams.core.scoring.backtest_state import BacktestState
from streams.core.scoring.forecast_history import UNSCORED, PastForecasts
from streams.core.times import BEFORE_ALL

_BARS, _BREACHES, _PAIRS, _COUNTS = 0, 1, 2, 6


class WarmUpBacktest(NamedTuple):
    coverage: Coverage
    scores: Scores


class WarmUpTests(NamedTuple):
    """Those of some rows."""

    tails: Floats
    counts: Ints
    """By row and column: bars, breaches, and Christoffersen's n00, n01, n10 and n11."""
    scores: Floats
    """By quantile score or Z2, row and column."""

    @classmethod
    def of(
        cls,
        rings: PastForecasts,
        ends: Ints,
        rows: Ints,
        wanted: Flags,
        tails: Floats,
        window: int,
    ) -> "WarmUpTests":
        """Test the last `window` bars that have a forecast and were not scored.

        `ends` has how many bars each ring has had. `wanted` is by row of `rows`, and column.
        """
        counts, sums = _count(rings, ends, rows, wanted, tails, window)
        return cls(tails, counts, read_scores(sums, tails))

    def backtest(self, k: int, column: int) -> WarmUpBacktest | None:
        if not (counts := tuple(self.counts[k, column].tolist()))[_BARS]:
            return None
        scores = Scores(*map(or_none, self.scores[:, k, column].tolist()))
        return WarmUpBacktest(_coverage(counts, self.tails.item(column)), scores)


class WarmUps(NamedTuple):
    """What a view has of the warm-ups of its rows."""

    is_wanted: Flags
    """By row and column: the live backtest has too few bars."""
    tests: WarmUpTests | None = None
    """A portfolio has none here, as it makes no forecasts in a warm-up."""
    until: int = BEFORE_ALL
    """Of a portfolio: the bars before this are its warm-up."""

    @classmethod
    def of(cls, backtests: BacktestState, rows: Ints, config: Config) -> "WarmUps":
        history, live = backtests.history, backtests.coverage.state["tallies"][rows]
        is_wanted = CoverageColumns(live).observations[..., SPANS.index("all")] < history.fewest
        if config.is_for_portfolios:
            return cls(is_wanted, until=history.scored_from(0))
        rings, tails = (history.rings(), history.state["count"]), config.columns.tails
        return cls(is_wanted, WarmUpTests.of(*rings, rows, is_wanted, tails, config.test_window))


@lru_cache(maxsize=4096)
def _coverage(counts: tuple[int, ...], tail: float) -> Coverage:
    at_most = float(special.bdtr(counts[_BREACHES], counts[_BARS], tail))
    return read_coverage([*counts, traffic_light(counts[_BREACHES], at_most)], tail)


@kernel
def _count(
    rings: PastForecasts, ends: Ints, rows: Ints, wanted: Flags, tails: Floats, window: int
) -> tuple[Ints, Floats]:
    """Give the counts and the sums of the scores, by row and column.

    The history has VaR to seven digits. A return is rounded likewise, so that a tie stays a tie.
    """
    counts = np.zeros((len(rows), len(tails), _COUNTS), np.int64)
    sums, size = np.zeros((len(rows), len(tails), SUMS)), rings.time.shape[1]
    for k, row in enumerate(rows):
        for j, tail in enumerate(tails):
            if not (wanted[k, j] and ends[row]):
                continue
            count, cell, slot, following = counts[k, j], sums[k, j], ends[row] % size, 0
            for _ in range(min(ends[row], size)):
                slot = slot - 1 if slot else size - 1
                r, var = rings.returns[row, slot], rings.var[row, slot, j]
                if rings.outcome[row, slot, j] != UNSCORED or math.isnan(var):
                    continue
                hit = 1 if np.float32(r) < -var else 0
                es = np.float64(rings.es[row, slot, j])
                add_to_sums(cell, r, np.float64(var), es, hit == 1, tail)
                if count[_BARS]:
                    count[_PAIRS + 2 * hit + following] += 1
                count[_BARS] += 1
                count[_BREACHES] += hit
                following = hit
                if count[_BARS] == window:
                    break
    return counts, sums
