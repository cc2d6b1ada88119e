"""Score each forecast against its return, and keep the running backtests."""

import math
from typing import NamedTuple

import numpy as np

from backtest.challengers import ChallengerWin
from backtest.drift import DriftChange, DriftDetector
from backtest.running import AlarmChange, RunningBacktest
from backtest.running_scores import SUMS, add_to_sums
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints, State
from forecasters.rows import Rows
from streams.core.bars.builder import Bars
from streams.core.config import Config
from streams.core.forecasting.model_set import BlockForecasts
from streams.core.scoring.comparison import Comparison
from streams.core.scoring.forecast_history import ForecastHistory
from streams.core.scoring.horizon_backtest import HorizonBacktest, HorizonScores


class ScoredBlock(NamedTuple):
    """The bars that closed with a return, their forecasts, and how those did."""

    bars: Bars
    forecasts: BlockForecasts
    scored: Flags
    """By bar and column, as is `breach`."""
    breach: Flags
    missed: Flags
    """By model and bar: it was due a forecast, and lacked one at some level."""
    changes: list[AlarmChange | DriftChange | ChallengerWin]
    horizons: list[HorizonScores]


class BacktestState:
    def __init__(self, config: Config) -> None:
        self._columns, levels = config.columns, config.columns.every_level
        self.coverage = RunningBacktest(levels, config.test_window)
        self.drift = DriftDetector(levels, config.false_alarm_every / config.bar)
        self.history = ForecastHistory(self._columns.tails, config.test_window)
        self.horizons, self.comparison = HorizonBacktest(config), Comparison(config)
        self.scores = Rows(sums=np.zeros((len(levels), SUMS)))
        self.misses = Rows(missed=np.zeros(len(config.models), np.int64))
        self._stored = {
            "backtest ": self.coverage.state,
            "scores ": self.scores,
            "drift ": self.drift.state,
            "": self.misses,
        }

    def reset(self, row: int) -> None:
        for part in (*self._stored.values(), self.history.state, self.comparison.state):
            part.reset(row)
        self.horizons.reset(row)

    def score(self, bars: Bars, forecasts: BlockForecasts, is_scored: Flags) -> ScoredBlock:
        """A bar that is not `is_scored` only trains the models."""
        rows, returns, held = bars.rows, bars.returns, forecasts.held
        columns = self._columns.tails, self._columns.reached
        totals = self.scores["sums"], self.misses["missed"]
        scored, breach, missed = _score(
            rows, returns, held, is_scored, forecasts.is_due, *columns, *totals
        )
        changes = self.coverage.update(breach, scored, rows)
        drifts = self.drift.update(returns, held[0], held[1], scored, rows)
        self.history.append(rows, bars.time, returns, held, scored, breach)
        spans = self.horizons.score(rows, returns, held, forecasts.factors[0], scored)
        wins = self.comparison.update(returns, held[0], scored, rows)
        found = scored, breach, missed
        return ScoredBlock(bars, forecasts, *found, [*changes, *drifts, *wins], spans)

    def save(self, row: int) -> State:
        """The first axis of each array can be cut into a share for each model."""
        parts = self._stored.items()
        return {prefix + name: x[row] for prefix, part in parts for name, x in part.items()}

    def restore(self, row: int, state: State) -> None:
        for prefix, part in self._stored.items():
            part.restore({name: state[prefix + name] for name in part}, row)


@kernel
def _score(
    rows: Ints,
    returns: Floats,
    held: Floats,
    is_scored: Flags,
    is_due: Flags,
    tails: Floats,
    reached: Flags,
    sums: Floats,
    misses: Ints,
) -> tuple[Flags, Flags, Flags]:
    shape, levels = (len(rows), len(tails)), len(tails) // len(is_due)
    scored, breach = np.empty(shape, np.bool_), np.empty(shape, np.bool_)
    missed = np.zeros(is_due.shape, np.bool_)
    for bar, row in enumerate(rows):
        for j, tail in enumerate(tails):
            r, var, es = returns[bar], held[0, bar, j], held[1, bar, j]
            scored[bar, j], breach[bar, j] = is_scored[bar] and not math.isnan(var), r < -var
            if scored[bar, j]:
                add_to_sums(sums[row, j], r, var, es, r < -var, tail)
                continue
            model = j // levels
            if reached[j] and is_scored[bar] and is_due[model, bar] and not missed[model, bar]:
                missed[model, bar] = True
                misses[row, model] += 1
    return scored, breach, missed
