"""What a block of ticks led to, as arrays, and the risk messages that are built from them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Flags
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.bars.builder import BuiltBars
from streams.core.bars.checks import WEEKENDS, Checked
from streams.core.config import Config
from streams.core.forecasting.horizons import horizon_forecasts
from streams.core.messages import Forecast, Risk, ScoredForecast, or_none
from streams.core.scoring.backtest_state import ScoredBlock
from streams.core.state.entries import Entries, entries_of
from streams.core.times import format_time


class Step(NamedTuple):
    config: Config
    symbols: Mapping[int, str]
    """By row."""
    built: BuiltBars
    scored: ScoredBlock | None
    """None if no bar closed with a return."""
    raised: BlockAlerts
    failures: dict[int, Exception]
    """By row, an error that has left that symbol's state in doubt. It has no messages."""
    checked: Checked | None = None
    is_suspect: Flags | None = None
    """These two are of the scored block's bars."""

    def repeating_weekends(self) -> list[str]:
        if not (self.scored and self.checked):
            return []
        return [self.symbols[x] for x in self.scored.bars.rows[self.checked.has(WEEKENDS)].tolist()]

    def entries(self, score_from: int) -> Entries:
        """Its closed bars, for the bar log."""
        none = np.empty((2, 0, len(self.config.columns.tails)))
        return entries_of(
            self.built.bars, self.scored.forecasts.held if self.scored else none, score_from
        )

    def risk(self, bars: slice = slice(None)) -> Iterator[Risk]:
        """A message for each of these scored bars."""
        if self.scored is None or self.is_suspect is None:
            return
        closed, forecasts, is_scored, breach, *_ = self.scored
        held = forecasts.held[:, bars]
        coming, factors = forecasts.coming[:, bars], forecasts.factors[1, bars]
        length = self.config.columns.bar
        whose = self.config.columns.every_label, self.config.columns.every_level
        is_whole = (is_scored[bars] & ~np.isnan(held + coming)).all(axis=(0, 2)).ravel().tolist()
        is_suspect = self.is_suspect[bars].tolist()
        columns = (closed.rows, closed.time, closed.close, closed.returns, breach, is_scored)
        for i, (row, start, price, change, breached, kept) in enumerate(
            zip(*(column[bars].tolist() for column in columns), strict=True)
        ):
            if row in self.failures:
                continue
            (var, es), following = held[:, i].tolist(), coming[:, i].tolist()
            if is_whole[i]:
                scored = list(map(ScoredForecast, *whose, var, es, breached))
                later = list(map(Forecast, *whose, *following))
            else:
                every = map(ScoredForecast, *whose, var, map(or_none, es), breached)
                scored, later = list(compress(every, kept)), forecasts_of(*whose, *following)
            symbol, time = self.symbols[row], format_time(start)
            bar = (f"{symbol}@{time}", symbol, time, length, price, change)
            longer = (
                horizon_forecasts(self.config, coming[:, i], factors[i]) if factors.size else []
            )
            yield Risk(*bar, scored, later, suspect=is_suspect[i], horizons=longer)


def forecasts_of(
    models: Iterable[str], levels: Iterable[float], var: Iterable[float], es: Iterable[float]
) -> list[Forecast]:
    every = map(Forecast, models, levels, var, map(or_none, es))
    return [forecast for forecast in every if not math.isnan(forecast.var)]
