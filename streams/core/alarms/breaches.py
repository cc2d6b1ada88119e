"""Breaches: provisional when the live price crosses VaR, then confirmed or withdrawn at the close.

A provisional breach stands until its bar closes, however often the price goes to and fro.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.verdicts import percent
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints, State
from forecasters.rows import Rows
from streams.core.alarms.alarm import Alarm, share
from streams.core.bars.builder import Bars
from streams.core.bars.rules import Records
from streams.core.config import Columns, Config
from streams.core.messages import Alert, Status
from streams.core.times import AFTER_ALL, BEFORE_ALL, parse_time, show_time

WARNS_FROM = 0.99
"""A correct model is breached at lower levels too often for it to be a warning."""

_STATUSES: tuple[Status, ...] = ("provisional", "confirmed", "withdrawn")
_PROVISIONAL, _CONFIRMED, _WITHDRAWN = range(3)
_EVENT = np.dtype(
    [
        *(("row", "i4"), ("column", "i4"), ("status", "i8"), ("bar", "i8")),
        *(("price", "f8"), ("change", "f8"), ("var", "f8")),
    ]
)

_STORED = ("column", "bar", "price", "change", "var")

_shown = lru_cache(maxsize=16_384)(show_time)


class BreachEvents(NamedTuple):
    """There are many, so they are kept as rows, and put into words only for a reader."""

    events: Records
    symbols: Mapping[int, str]
    """By row."""
    config: Config
    words: Callable[[Alarm, Status, int, float], str] | None = None
    """A portfolio has its own, for an alarm's status in a bar against a VaR."""

    def alerts(self) -> Iterator[Alert]:
        config, columns = self.config, self.config.columns
        kind = "log return" if config.returns == "log" else "return"
        alarms: dict[tuple[int, int], tuple[Alarm, str]] = {}
        last, opening = None, ""
        for row, column, status, bar, price, change, var in self.events.tolist():
            if (known := alarms.get((row, column))) is None:
                known = alarms[row, column] = _alarm(self.symbols[row], columns, column)
            alarm, forecast = known
            if math.isnan(var):  # A tick out of order gave its forecast to an earlier bar.
                closed = f"closed the bar of {_shown(bar)}, which {alarm.model} had not forecast"
                yield alarm.alert(_STATUSES[status], bar, f"{alarm.symbol} {closed}.", -change)
                continue
            if self.words:
                message = self.words(alarm, _STATUSES[status], bar, var)
                yield alarm.alert(_STATUSES[status], bar, message, -change, var)
                continue
            # One move crosses several forecasts in a row, and is put into words once.
            if last != (status, bar, price, change):
                last = (status, bar, price, change)
                move = f"{price:.8g}, a {kind} of {share(change)}"
                opening = _opening(status, bar, move)
            message = f"{alarm.symbol} {opening} {forecast}, which is {share(var)}."
            yield alarm.alert(_STATUSES[status], bar, message, -change, var)


class BreachAlarms:
    def __init__(self, config: Config) -> None:
        self._config, levels = config, config.columns.every_level
        self.watched = np.array([level in config.breach_levels for level in levels])
        provisional = np.zeros(len(levels), _EVENT)
        provisional["bar"] = AFTER_ALL
        self.state = Rows(provisional=provisional, muted=np.full(len(levels), BEFORE_ALL))
        """By column: the open provisional breach, and the last bar in which none may be raised."""
        self._worded: dict[tuple[int, int], tuple[int, Alert]] = {}
        """By row and column, the bar and the alert of the last provisional breach that was read."""

    def reset(self, row: int) -> None:
        self.state.reset(row)
        for column in range(len(self.watched)):
            self._worded.pop((row, column), None)

    def detect(
        self,
        lows: Records,
        bars: Bars,
        held: Floats,
        standing: Floats,
        score_from: int,
        skipped: list[int],
    ) -> Records:
        """`held` is the VaR of each of the `bars`, and `standing` each row's figures after them."""
        closes = (bars.rows, bars.time, bars.close, bars.returns, held)
        provisional = self.state["provisional"]
        before = provisional[skipped] if skipped else None
        events = _cross(lows, *closes, standing, score_from, self.watched, *self.state.values())
        if before is None:
            return events
        provisional[skipped] = before
        kept: Records = events[~np.isin(events["row"], skipped)]
        return kept

    def provisional(self, symbols: Mapping[int, str]) -> Iterator[Alert]:
        """The open ones of these rows."""
        events = self.state["provisional"][list(symbols)]
        events = events[events["bar"] != AFTER_ALL]
        keys = list(zip(events["row"].tolist(), events["column"].tolist(), strict=True))
        bars, worded = events["bar"].tolist(), self._worded
        new = [i for i, key in enumerate(keys) if worded.get(key, (None,))[0] != bars[i]]
        for i, alert in zip(
            new, BreachEvents(events[new], symbols, self._config).alerts(), strict=True
        ):
            worded[keys[i]] = bars[i], alert
        return (worded[key][1] for key in keys)

    def restore(self, row: int, provisional: Iterable[Alert], muted: Mapping[str, int]) -> None:
        columns = self._config.columns
        cells = list(zip(columns.every_label, columns.every_level, strict=True))
        self.state["muted"][row] = [
            max(muted.get(label, BEFORE_ALL), muted.get(column_key(label, level), BEFORE_ALL))
            for label, level in cells
        ]
        self.open(row, provisional)

    def open(self, row: int, provisional: Iterable[Alert]) -> None:
        """Hold these breaches, which are in words already, until their bars close."""
        columns = self._config.columns
        cells = list(zip(columns.every_label, columns.every_level, strict=True))
        for alert in provisional:
            column = cells.index((alert.model or "", alert.level or 0.0))
            bar = parse_time(alert.time)
            self.state["provisional"][row, column] = row, column, _PROVISIONAL, bar, 0, 0, 0
            self._worded[row, column] = bar, alert

    def save_open(self, rows: Ints) -> State:
        """Give the rows' provisional breaches, each with its row's place in `rows`."""
        places, columns = np.nonzero(self.state["provisional"]["bar"][rows] != AFTER_ALL)
        events = self.state["provisional"][rows[places], columns]
        return {name: events[name] for name in _STORED} | {"place": places}

    def restore_open(self, rows: Ints, events: State) -> None:
        """These rows have just these provisional breaches, which have a column `row`."""
        self.state["provisional"]["bar"][rows] = AFTER_ALL
        for name in ("row", *_STORED):
            self.state["provisional"][name][events["row"], events["column"]] = events[name]


def confirmed_breach(
    symbol: str, config: Config, bar: int, price: float, change: float, var: float
) -> Alert:
    """The alert that the primary model's breach at the alert level had."""
    event = np.array([(0, config.alert_column, _CONFIRMED, bar, price, change, var)], _EVENT)
    return next(BreachEvents(event, {0: symbol}, config).alerts())


def column_key(model: str | None, level: float | None) -> str:
    """It mutes one level of a model, as the label alone mutes all. No label has a tab."""
    return f"{model}\t{level}"


def _alarm(symbol: str, columns: Columns, column: int) -> tuple[Alarm, str]:
    """A column's alarm, and its forecast in words."""
    model, level = columns.every_label[column], columns.every_level[column]
    return breach_alarm(symbol, model, level), _forecast(model, level)


def breach_alarm(symbol: str, model: str, level: float) -> Alarm:
    return Alarm("breach", "warning" if level >= WARNS_FROM else "info", symbol, model, level)


@lru_cache(maxsize=1024)
def _forecast(model: str, level: float) -> str:
    return f"the {percent(level)} VaR of {model}"


def _opening(status: int, bar: int, move: str) -> str:
    if status == _PROVISIONAL:
        return f"is at {move} in the open bar of {_shown(bar)}. That is beyond"
    verdict = "That breaches" if status == _CONFIRMED else "That is back within"
    return f"closed the bar of {_shown(bar)} at {move}. {verdict}"


@kernel
def _cross(
    lows: Records,
    rows: Ints,
    bars: Ints,
    prices: Floats,
    returns: Floats,
    held: Floats,
    standing: Floats,
    score_from: int,
    watched: Flags,
    provisional: Records,
    muted: Ints,
) -> Records:
    """Go through the lows and the closes in the order in which they happened."""
    room = len(rows) + min(len(lows), len(rows) + len(provisional))
    events, count, following = np.empty(room * len(watched), _EVENT), 0, 0
    for i in range(len(rows) + 1):
        while following < len(lows) and lows[following]["place"] <= i:
            low, following = lows[following], following + 1
            row, bar, change = low["row"], low["bar"], low["change"]
            for j in range(len(watched)):
                if not watched[j] or provisional[row, j]["bar"] != AFTER_ALL:
                    continue
                var = held[i, j] if i < len(rows) and rows[i] == row else standing[row, 0, j]
                if change < -var and bar >= score_from and bar > muted[row, j]:
                    _write(events[count], row, j, _PROVISIONAL, bar, low["price"], change, var)
                    provisional[row, j] = events[count]
                    count += 1
        if i == len(rows) or bars[i] < score_from:
            continue
        for j in range(len(watched)):
            breach = returns[i] < -held[i, j]
            # The open one may be a later bar's, if a tick out of order has since opened this bar.
            settles = provisional[rows[i], j]["bar"] == bars[i]
            if settles or (breach and watched[j]):
                status = _CONFIRMED if breach else _WITHDRAWN
                _write(
                    events[count], rows[i], j, status, bars[i], prices[i], returns[i], held[i, j]
                )
                count += 1
            if settles:
                provisional[rows[i], j]["bar"] = AFTER_ALL
    return events[:count].copy()


@kernel
def _write(
    event: Records, row: int, j: int, status: int, bar: int, price: float, change: float, var: float
) -> None:
    event["row"], event["column"], event["status"], event["bar"] = row, j, status, bar
    event["price"], event["change"], event["var"] = price, change, var
