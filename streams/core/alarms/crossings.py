"""A block's breach events, and their words."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.verdicts import percent
from forecasters.protocol import Flags, Floats
from streams.core.alarms.alarm import Alarm, share
from streams.core.bars.builder import Moves
from streams.core.config import Config
from streams.core.messages import Alert, Status
from streams.core.times import show_time

_STATUSES: tuple[Status, ...] = ("provisional", "confirmed", "withdrawn")
PROVISIONAL, CONFIRMED, WITHDRAWN = range(3)

_shown = lru_cache(maxsize=16_384)(show_time)


class Crossings(NamedTuple):
    """A block's breach events. A long replay has many, so they are put into words on demand."""

    alarms: list[Alarm]
    config: Config
    events: NDArray[np.int16]
    """A row for each: its index in `alarms`, and in the statuses."""
    moves: Moves
    """The price that made each."""
    var: Floats

    def alerts(self, chosen: Flags | slice = slice(None)) -> Iterator[Alert]:
        kind, moves = "log return" if self.config.returns == "log" else "return", self.moves
        whose = [f"the {percent(alarm.level or 0)} VaR of {alarm.model}" for alarm in self.alarms]
        has_prices = not self.config.are_for_portfolios
        columns = (*self.events.T, moves.bar, moves.price, moves.returns, self.var)
        rows = zip(*(column[chosen].tolist() for column in columns), strict=True)
        last, opening = None, ""
        for column, status, bar, price, change, var in rows:
            # One move crosses several forecasts in a row, and is put into words once.
            if last != (status, bar, price, change):
                last = (status, bar, price, change)
                move = f"{price:.8g}, " * has_prices + f"a {kind} of {share(change)}"
                opening = _opening(status, bar, move)
            alarm = self.alarms[column]
            if math.isnan(var):  # A tick out of order gave its forecast to an earlier bar.
                told = f"closed the bar of {_shown(bar)}, which {alarm.model} had not forecast"
                yield alarm.alert(_STATUSES[status], bar, f"{alarm.symbol} {told}.", -change)
            else:
                message = f"{alarm.symbol} {opening} {whose[column]}, which is {share(var)}."
                yield alarm.alert(_STATUSES[status], bar, message, -change, var)


def _opening(status: int, bar: int, move: str) -> str:
    if status == PROVISIONAL:
        return f"is at {move} in the open bar of {_shown(bar)}. That is beyond"
    verdict = "That breaches" if status == CONFIRMED else "That is back within"
    return f"closed the bar of {_shown(bar)} at {move}. {verdict}"
