"""The monitor of one symbol. Every host runs its ticks through `SymbolMonitor.feed`."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints, Series
from streams.core.alerts import backtest_alert, bad_price_alert
from streams.core.answers import Answer
from streams.core.bars import BarBuilder, Bars, Fate
from streams.core.codec import Array, pack, unpack
from streams.core.messages import Alert, Forecast, Risk, ScoredForecast, or_none
from streams.core.rules import Rules
from streams.core.ticks import Ticks
from streams.core.times import BEFORE_ALL, format_duration, format_time
from streams.core.track import Track, TrackState, TrackStep, TrackView


class Step(NamedTuple):
    """What a block of ticks led to. There is a row for each closed bar that has a return."""

    symbol: str
    rules: Rules
    time: Ints
    price: Floats
    returns: Floats
    tracks: list[TrackStep]
    alerts: list[Alert]
    fates: NDArray[np.uint8]

    def risk(self, first_row: int = 0) -> list[Risk]:
        """The rows as messages."""
        return [self._risk(row) for row in range(first_row, len(self.time))]

    def _risk(self, row: int) -> Risk:
        scored, coming = [], []
        for track in self.tracks:
            (var, next_var), (es, next_es) = (
                a[row : row + 2].tolist() for a in (track.var, track.es)
            )
            is_scored, breach = track.scored[row].tolist(), track.breach[row].tolist()
            for j, level in enumerate(self.rules.levels):
                if is_scored[j]:
                    shortfall = or_none(es[j])
                    scored.append(ScoredForecast(track.model, level, var[j], shortfall, breach[j]))
                if not math.isnan(next_var[j]):
                    coming.append(Forecast(track.model, level, next_var[j], or_none(next_es[j])))
        time = format_time(int(self.time[row]))
        price, bar_return = float(self.price[row]), float(self.returns[row])
        bar = format_duration(self.rules.bar)
        return Risk(
            f"{self.symbol}@{time}", self.symbol, time, bar, price, bar_return, scored, coming
        )


class LastBar(msgspec.Struct, frozen=True):
    time: int
    price: float
    bar_return: float | None


class SymbolView(NamedTuple):
    """How a symbol stands. It never changes, so any thread may read it."""

    symbol: str
    last_bar: LastBar | None
    clock: int
    closes_at: int | None
    tracks: list[TrackView]
    firing: list[Alert]


class SymbolState(msgspec.Struct):
    bars: dict[str, Array]
    tracks: dict[str, TrackState]
    last_bar: LastBar | None
    last_bad_price: int | None
    firing: list[Alert]


class SymbolMonitor:
    """How the ticks are cut into blocks changes no bar, forecast or alert."""

    def __init__(self, symbol: str, rules: Rules) -> None:
        self.symbol, self._rules = symbol, rules
        self._bars = BarBuilder(rules)
        series = Series(symbol)
        self._tracks = {model.label: Track(model, rules, series) for model in rules.models}
        self._track_views: list[TrackView] | None = None
        self._last_bar: LastBar | None = None
        self._last_bad_price: int | None = None
        self._firing: dict[tuple[object, ...], Alert] = {}

    def feed(self, ticks: Ticks, score_from: int = BEFORE_ALL) -> Step:
        """Bars before `score_from` train the models, but are not scored and raise no alert."""
        bars, fates = self._bars.add(ticks)
        alerts = self._watch_prices(ticks, fates, bars, score_from)
        first = 0
        if len(bars.time):
            first = int(self._last_bar is None)
            bar_return = float(bars.returns[-1]) if len(bars.time) > first else None
            self._last_bar = LastBar(int(bars.time[-1]), float(bars.close[-1]), bar_return)
        time, price, returns = bars.time[first:], bars.close[first:], bars.returns[first:]

        steps = []
        if len(time):
            unscored = int(np.searchsorted(time, score_from))
            steps = [track.step(returns, unscored) for track in self._tracks.values()]
            self._track_views = None
        levels = self._rules.levels
        for step in steps:
            alerts += [
                backtest_alert(self.symbol, step.model, levels[c.level_index], int(time[c.row]), c)
                for c in step.changes
            ]
        self._note(alerts)
        return Step(self.symbol, self._rules, time, price, returns, steps, alerts, fates)

    def accept(self, answer: Answer) -> list[Risk]:
        """Take a batched model's answer. A ValueError says why it cannot be one."""
        if (track := self._tracks.get(answer.model)) is None:
            raise ValueError(f"there is no model {answer.model[:40]!r}")
        last = self._last_bar
        if not track.accept(answer) or last is None or last.bar_return is None:
            return []
        self._track_views, view = None, track.view()
        coming = [
            Forecast(answer.model, level, var, or_none(es))
            for level, var, es in zip(self._rules.levels, view.var, view.es, strict=True)
            if not math.isnan(var)
        ]
        time, bar = format_time(last.time), format_duration(self._rules.bar)
        whose = (f"{self.symbol}@{time}/{answer.model}", self.symbol, time, bar)
        message = Risk(*whose, last.price, last.bar_return, [], coming, follow_up=True)
        return [message] if coming else []

    def view(self) -> SymbolView:
        if self._track_views is None:
            self._track_views = [track.view() for track in self._tracks.values()]
        return SymbolView(
            self.symbol,
            self._last_bar,
            self._bars.clock,
            self._bars.closes_at,
            self._track_views,
            list(self._firing.values()),
        )

    def save(self) -> SymbolState:
        return SymbolState(
            pack(self._bars.save()),
            {label: track.save() for label, track in self._tracks.items()},
            self._last_bar,
            self._last_bad_price,
            list(self._firing.values()),
        )

    def restore(self, state: SymbolState) -> None:
        self._bars.restore(unpack(state.bars))
        for label, track in self._tracks.items():
            track.restore(state.tracks[label])
        self._last_bar, self._last_bad_price = state.last_bar, state.last_bad_price
        self._track_views = None
        self._note(state.firing)

    def _note(self, alerts: list[Alert]) -> None:
        for alert in alerts:
            alarm = (alert.kind, alert.model, alert.level, alert.window)
            if alert.status == "firing":
                self._firing[alarm] = alert
            else:
                del self._firing[alarm]

    def _watch_prices(
        self, ticks: Ticks, fates: NDArray[np.uint8], bars: Bars, score_from: int
    ) -> list[Alert]:
        """Fire at a first unusable price, and resolve when a bar after the last one has closed."""
        if self._last_bad_price is None and not fates.any():
            return []
        bad = np.flatnonzero((fates == Fate.BAD_PRICE) & (ticks.time >= score_from))
        events = [(int(i), int(ticks.time[i]), float(ticks.price[i]), True) for i in bad]
        closes = zip(bars.closed_by.tolist(), bars.time.tolist(), bars.close.tolist(), strict=True)
        events += [(*close, False) for close in closes]
        alerts = []
        for _, time, price, is_bad in sorted(events):
            last = self._last_bad_price
            if is_bad:
                self._last_bad_price = time if last is None else max(last, time)
            elif last is not None and time > last:
                self._last_bad_price = None
            if (last is None) != (self._last_bad_price is None):
                alerts.append(bad_price_alert(self.symbol, time, price, firing=is_bad))
        return alerts
