"""What a block of one symbol's ticks led to, and that as messages."""

import math
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints
from streams.core.alarms.evaluator import Raised
from streams.core.bars.builder import Bars
from streams.core.config import Config
from streams.core.messages import Alert, Forecast, Risk, ScoredForecast, or_none
from streams.core.scoring.backtest_state import Judged, TrackStep
from streams.core.times import format_time


class Step(NamedTuple):
    """There is a row for each closed bar that has a return."""

    symbol: str
    config: Config
    time: Ints
    price: Floats
    returns: Floats
    judged: Judged | None
    raised: Raised
    fates: NDArray[np.uint8]
    bars: Bars

    @property
    def tracks(self) -> list[TrackStep]:
        return list(self.judged.tracks()) if self.judged else []

    @property
    def alerts(self) -> list[Alert]:
        return self.raised.alerts()

    def risk(self, first_row: int = 0) -> list[Risk]:
        """The rows as messages."""
        if (judged := self.judged) is None:
            return []
        columns, messages = judged.columns, []
        whose = columns.every_label, columns.every_level
        var, es = judged.var[first_row].tolist(), judged.es[first_row].tolist()
        for row in range(first_row, len(self.time)):
            breach = judged.breach[row].tolist()
            next_var, next_es = judged.var[row + 1].tolist(), judged.es[row + 1].tolist()
            if judged.is_whole:
                scored = list(map(ScoredForecast, *whose, var, es, breach))
                coming = list(map(Forecast, *whose, next_var, next_es))
            else:
                every = map(ScoredForecast, *whose, var, map(or_none, es), breach)
                scored = list(compress(every, judged.scored[row].tolist()))
                coming = forecasts_of(*whose, next_var, next_es)
            time, var, es = format_time(self.time.item(row)), next_var, next_es
            bar = (time, columns.bar, self.price.item(row), self.returns.item(row))
            messages.append(Risk(f"{self.symbol}@{time}", self.symbol, *bar, scored, coming))
        return messages


def forecasts_of(
    models: Iterable[str], levels: Iterable[float], var: Iterable[float], es: Iterable[float]
) -> list[Forecast]:
    every = map(Forecast, models, levels, var, map(or_none, es))
    return [forecast for forecast in every if not math.isnan(forecast.var)]
