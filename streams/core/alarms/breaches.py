"""Breaches: provisional when the live price crosses VaR, then confirmed or withdrawn."""

import math
from collections.abc import Iterable

import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints
from streams.core.alarms.alarm import Alarm, id_of
from streams.core.alarms.crossings import CONFIRMED, PROVISIONAL, WITHDRAWN, Crossings
from streams.core.bars.builder import Bars, Moves
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.times import AFTER_ALL, BEFORE_ALL, parse_time

WARNS_FROM = 0.99
"""A correct model is breached at lower levels too often for it to be a warning."""
_NONE_MUTED = np.empty(0, np.int64)


class BreachWatch:
    """A provisional breach stands until its bar closes, however often the price goes to and fro."""

    def __init__(self, symbol: str, config: Config) -> None:
        self._config = config
        self._alarms = [
            Alarm("breach", "warning" if level >= WARNS_FROM else "info", symbol, m.label, level)
            for m in config.models
            for level in config.levels
        ]
        self._watched = np.array([a.level in config.breach_levels for a in self._alarms])
        self._crossed = np.full(len(self._alarms), AFTER_ALL)
        """The bar in which each has a provisional breach."""
        self._open: dict[int, Alert] = {}
        self.muted: dict[str, int] = {}
        """By model, a bar whose provisional breach was withdrawn by a change of settings. Another
        in that bar would have the same id."""
        self._muted = _NONE_MUTED

    def least_var(self, figures: Floats) -> float:
        """The smallest VaR whose breach would be news. `figures` are VaR and ES by column."""
        return _least(figures, self._watched, self._crossed)

    def provisional(self) -> list[Alert]:
        return [self._open[column] for column in sorted(self._open)]

    def follow(self, bars: Bars, closes: Moves, var: Floats, score_from: int) -> Crossings | None:
        """`var` has a row for each close and one more, and a column for each model and level."""
        lows, skipped = bars.lows, len(bars.time) - len(closes.bar)
        moves = (lows.bar, lows.returns, bars.lows_after, skipped, closes.bar, closes.returns)
        found = _cross(*moves, var, score_from, self._watched, self._crossed, self._muted)
        if not len(found):
            return None
        rows, columns, statuses, sources = found.T
        both = (np.concatenate(pair)[sources] for pair in zip(lows, closes, strict=True))
        crossings = Crossings(
            self._alarms,
            self._config,
            found[:, 1:3].astype(np.int16),
            Moves(*both),
            var[rows, columns],
        )
        self._open = {c: alert for c, alert in self._open.items() if self._crossed[c] != AFTER_ALL}
        opened = (statuses == PROVISIONAL) & (crossings.moves.bar == self._crossed[columns])
        self._open.update(zip(columns[opened].tolist(), crossings.alerts(opened), strict=True))
        return crossings

    def restore(self, provisional: Iterable[Alert], muted: dict[str, int]) -> None:
        if muted:
            self.muted = muted
            self._muted = np.array([muted.get(x.model or "", BEFORE_ALL) for x in self._alarms])
        columns = {id_of(alarm): column for column, alarm in enumerate(self._alarms)}
        self._open = {columns[alert.alarm_id]: alert for alert in provisional}
        self._crossed[:] = AFTER_ALL
        for column, alert in self._open.items():
            self._crossed[column] = parse_time(alert.time)


@kernel
def _least(figures: Floats, watched: Flags, crossed: Ints) -> float:
    least = math.inf
    for column in range(len(watched)):
        if watched[column] and crossed[column] == AFTER_ALL and figures[0, column] < least:
            least = figures[0, column]
    return least


@kernel
def _cross(
    low_bars: Ints,
    falls: Floats,
    lows_after: Ints,
    skipped: int,
    bars: Ints,
    returns: Floats,
    var: Floats,
    score_from: int,
    watched: Flags,
    crossed: Ints,
    muted: Ints,
) -> Ints:
    """A row for each event: row, column, status, and its place among the lows and then closes."""
    events = [0 for _ in range(0)]
    low = 0
    for row in range(len(var)):
        while low < len(low_bars) and lows_after[low] - skipped <= row:
            for column in range(len(watched)):
                may = watched[column] and crossed[column] == AFTER_ALL
                may = may and (len(muted) == 0 or low_bars[low] > muted[column])
                if may and low_bars[low] >= score_from and falls[low] < -var[row, column]:
                    crossed[column] = low_bars[low]
                    for value in (row, column, PROVISIONAL, low):
                        events.append(value)
            low += 1
        if row == len(bars) or bars[row] < score_from:
            continue
        for column in range(len(watched)):
            breach = returns[row] < -var[row, column]
            # It may be a later bar's, if a tick out of order has since opened this one.
            settles = crossed[column] == bars[row]
            if settles or (breach and watched[column]):
                status = CONFIRMED if breach else WITHDRAWN
                for value in (row, column, status, len(low_bars) + row):
                    events.append(value)
            if settles:
                crossed[column] = AFTER_ALL
    return np.array(events).reshape(-1, 4)
