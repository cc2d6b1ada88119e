"""All the alarms of one symbol, and which of them are firing."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints
from streams.core.alarms.alarm import Alarm, ended
from streams.core.alarms.breaches import BreachWatch
from streams.core.alarms.crossings import Crossings
from streams.core.alarms.feed import FeedState, FeedWatch
from streams.core.alarms.health import HealthState, HealthWatch
from streams.core.alarms.limits import LimitWatch
from streams.core.alarms.statistical import Tested
from streams.core.bars.builder import Bars, Moves
from streams.core.config import Config
from streams.core.forecasting.model_set import Change
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Alert
from streams.core.scoring.backtest_state import Judged, TrackStep, TrackView
from streams.core.times import parse_time

_OF_THE_RECORD = ("kupiec", "christoffersen", "traffic_light", "drift")
"""A model's stored backtest has these as firing. The others are judged afresh."""


class Raised(NamedTuple):
    """The alerts of a block."""

    crossings: Crossings | None
    others: list[Alert]

    def alerts(self) -> list[Alert]:
        if self.crossings is None and not self.others:
            return []
        return in_time_order([*(self.crossings.alerts() if self.crossings else ()), *self.others])


def in_time_order(alerts: Iterable[Alert]) -> list[Alert]:
    """Those of one time keep their order. A time may also be a row's number."""
    return sorted(alerts, key=lambda alert: alert.time.removesuffix("Z").zfill(12))


class WatchState(msgspec.Struct):
    feed: FeedState
    health: dict[str, HealthState]
    firing: list[Alert]
    is_live: bool
    muted: dict[str, int]


class Watch:
    def __init__(self, symbol: str, config: Config) -> None:
        self._symbol, self._config = symbol, config
        self._feed = FeedWatch(symbol)
        self._breaches, self._limits = BreachWatch(symbol, config), LimitWatch(symbol, config)
        self._health = {model.label: HealthWatch(symbol, model.label) for model in config.models}
        self._firing: dict[str, Alert] = {}
        self._is_unwell = True
        """False only if no model's health has anything to follow."""
        self._is_live = False
        """Whether a bar has closed since the warm-up."""

    @property
    def feed(self) -> FeedState:
        return self._feed.state

    def least_var(self, figures: Floats) -> float:
        return self._breaches.least_var(figures)

    def firing(self) -> list[Alert]:
        return [*self._firing.values(), *self._breaches.provisional()]

    def follow(
        self,
        ticks: Ticks,
        fates: NDArray[np.uint8],
        bars: Bars,
        closes: Moves,
        judged: Judged | None,
        var: Floats,
        score_from: int,
    ) -> Raised:
        """`closes` are the `bars` that have a return. `var` is as `BreachWatch.follow` takes it."""
        alerts = self._feed.follow(ticks, fates, bars, score_from)
        if judged:
            time, unscored = closes.bar, int(closes.bar.searchsorted(score_from))
            if self._limits or self._is_unwell or judged.is_eventful:
                for step in judged.tracks():
                    alerts += self._of_model(step, time, unscored)
                self._is_unwell = not all(health.is_calm for health in self._health.values())
            if unscored < len(time):
                self._is_live = True
                alerts += self._limits.withdrawn(int(time[unscored]), self._firing)
        return Raised(self._breaches.follow(bars, closes, var, score_from), self.noted(alerts))

    def silence(self, since: int, seconds: float) -> list[Alert]:
        return self.noted(self._feed.silence(since, seconds))

    def unreachable(self, model: str, time: int, cause: str) -> list[Alert]:
        self._is_unwell = True
        return self.noted(self._health[model].unreachable(time, cause))

    def answered(self, track: TrackView, time: int) -> list[Alert]:
        """A batched model's forecast has come for the bar after the one at `time`."""
        return self.noted(self._health[track.model].answered(time)) + self.restated(track, time)

    def restated(self, track: TrackView, time: int, occasion: str = "") -> list[Alert]:
        """The forecast for the bar after the one at `time` is new, though no bar has closed."""
        if not self._is_live:
            return []
        forecast = np.array([time]), np.array([track.var]), np.array([track.es])
        return self.noted(list(self._limits.check(track.model, *forecast, self._firing, occasion)))

    def save(self) -> WatchState:
        health = {model: watch.state for model, watch in self._health.items()}
        return WatchState(
            self._feed.state, health, self.firing(), self._is_live, self._breaches.muted
        )

    def restore(self, state: WatchState, change: Change | None, time: int) -> list[Alert]:
        """End the alarms of models that have left, and reopen those of any that are back."""
        left, _, reopened, occasion = change or Change([], [], [], "")
        self._feed.state, self._is_live = state.feed, state.is_live
        for model in (self._health.keys() & state.health.keys()).difference(left):
            self._health[model].state = state.health[model]
        kept = [alert for alert in state.firing if alert.model not in left]
        withdrawn = (x for x in state.firing if x.kind == "breach" and x.model in left)
        muted = state.muted | {alert.model or "": parse_time(alert.time) for alert in withdrawn}
        self._breaches.restore((alert for alert in kept if alert.kind == "breach"), muted)
        self._firing = {alert.alarm_id: alert for alert in kept if alert.kind != "breach"}
        gone = "has been dropped from the settings, or redefined, which ends its alarms."
        return [
            ended(was, time, f"{self._symbol}: {was.model} {gone}", occasion)
            for was in state.firing
            if was.model in left
        ] + self.noted(
            [
                Alarm.of(was).alert("firing", time, was.message, was.value, was.threshold, occasion)
                for was in reopened
                if was.kind in _OF_THE_RECORD
            ]
        )

    def _of_model(self, step: TrackStep, time: Ints, unscored: int) -> list[Alert]:
        whose, config = Tested(self._symbol, step.model, self._config.levels, time), self._config
        forecasts = time[unscored:], step.var[1 + unscored :], step.es[1 + unscored :]
        return [
            *whose.alerts(step.changes, step.drifts, config.false_alarm_every),
            *self._limits.check(step.model, *forecasts, self._firing),
            *self._health[step.model].follow(time, step, unscored),
        ]

    def noted(self, alerts: list[Alert]) -> list[Alert]:
        for alert in alerts:
            if alert.is_open:
                self._firing[alert.alarm_id] = alert
            else:
                del self._firing[alert.alarm_id]
        return alerts
