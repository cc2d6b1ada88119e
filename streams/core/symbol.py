"""The monitor of one symbol. Every host runs its ticks through `SymbolMonitor.feed`."""

import math
from collections.abc import Iterable
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats
from streams.core.alarms.evaluator import Watch, WatchState
from streams.core.bars.builder import BarBuilder, Bars, Moves
from streams.core.config import Config
from streams.core.forecasting.model_set import Change, Lineup, LineupState
from streams.core.ingest.answers import Answer
from streams.core.ingest.conflation import Zone
from streams.core.ingest.reports import Failure, Silence
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Alert, Outputs, Risk
from streams.core.portfolio.figures import Figures
from streams.core.scoring.backtest_state import TrackView, TrackViews
from streams.core.scoring.forecast_history import Trail
from streams.core.state.codec import Array, pack, unpack
from streams.core.step import Step, forecasts_of
from streams.core.times import BEFORE_ALL, format_time, parse_time

_NO_TICKS = Ticks(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))


class LastBar(msgspec.Struct, frozen=True, gc=False):
    time: int
    price: float
    bar_return: float | None


class PortfolioView(NamedTuple):
    """What a portfolio has beyond a symbol."""

    figures: Figures
    last: int
    """Its last closed bar."""
    front: int
    """The latest that any of its symbols has closed, which the `leader` did."""
    leader: str
    behind: dict[str, tuple[int | None, bool]]
    """The symbols that it waits for: how far each has spoken, or None before its history has come,
    and whether it had no close in the last bar."""


class SymbolView(NamedTuple):
    """How a symbol stands. It never changes, so any thread may read it."""

    symbol: str
    last_bar: LastBar | None
    tracks: TrackViews
    firing: list[Alert]
    book: PortfolioView | None = None

    @property
    def trail(self) -> Trail:
        return self.tracks.trail


class SymbolState(msgspec.Struct):
    bars: dict[str, Array]
    models: LineupState
    last_bar: LastBar | None
    alarms: WatchState


class SymbolMonitor:
    """How the ticks are cut into blocks changes no bar, forecast or alert."""

    def __init__(self, symbol: str, config: Config) -> None:
        self.symbol, self._config = symbol, config
        self.bars = BarBuilder(config, symbol)
        self._lineup = Lineup(symbol, config, self.bars.timetable)
        self._views: TrackViews | None = None
        self._last_bar: LastBar | None = None
        self._watch = Watch(symbol, config)

    def feed(self, ticks: Ticks, score_from: int = BEFORE_ALL) -> Step:
        """Bars before `score_from` train the models, but are not scored and raise no alert."""
        return self._follow(ticks, *self.bars.add(ticks), score_from, None)

    def take(self, bars: Bars, score_from: int, made: Floats, alerts: Iterable[Alert]) -> Step:
        """A portfolio's bars, with the forecasts `made` after them and the alerts of its own.

        `made` is by model, VaR or ES, bar and level.
        """
        padded = np.pad(made, ((0, 0), (0, 0), (1, 0), (0, 0)))
        step = self._follow(_NO_TICKS, bars, _NO_TICKS.kind, score_from, padded)
        step.raised.others.extend(self.noted(alerts))
        return step

    def noted(self, alerts: Iterable[Alert]) -> list[Alert]:
        """A portfolio's own alerts, which then count among those that fire."""
        return self._watch.noted(list(alerts))

    def check_limits(self, tracks: Iterable[TrackView], occasion: str) -> list[Alert]:
        """On forecasts that have taken the place of those made at the last close."""
        time = self._last_bar.time if self._last_bar else BEFORE_ALL
        return [alert for track in tracks for alert in self._watch.restated(track, time, occasion)]

    def _follow(
        self,
        ticks: Ticks,
        bars: Bars,
        fates: NDArray[np.uint8],
        score_from: int,
        made: Floats | None,
    ) -> Step:
        closes, judged = Moves(bars.time, bars.close, bars.returns), None
        if len(bars.time):
            if math.isnan(bars.returns.item(0)):
                closes = Moves(bars.time[1:], bars.close[1:], bars.returns[1:])
            bar_return = bars.returns.item(-1) if len(closes.bar) else None
            self._last_bar = LastBar(bars.time.item(-1), bars.close.item(-1), bar_return)
        time, _, returns = closes
        unscored = 0 if score_from == BEFORE_ALL else int(time.searchsorted(score_from))
        if len(time):
            judged, self._views = self._lineup.step(time, returns, unscored, made), None
        var = judged.var if judged else self._lineup.standing[:1]
        raised = self._watch.follow(ticks, fates, bars, closes, judged, var, score_from)
        return Step(self.symbol, self._config, *closes, judged, raised, fates, bars)

    def accept(self, answer: Answer) -> tuple[list[Risk], list[Alert]]:
        """Take a batched model's answer. A ValueError says why it cannot be one."""
        if not (restated := self._lineup.accept(answer)) or self._last_bar is None:
            return [], []
        self._views = tracks = self._lineup.views()
        views = [tracks[i] for i in restated]
        if not (risk := self._follow_up(views, answer.model)):
            return [], []
        alerts = self._watch.answered(views[0], self._last_bar.time)
        alerts += self.check_limits(views[1:], answer.model)
        # The open bar's price may be beyond this forecast already.
        return risk, [*alerts, *self.feed(_NO_TICKS).alerts]

    def hear(self, report: Silence | Failure) -> list[Alert]:
        """Take a host's report. A ValueError says why it cannot be one."""
        if isinstance(report, Silence):
            return self._watch.silence(parse_time(report.since), report.seconds)
        if self._lineup.track(report.model).awaits(report.request) and self._last_bar:
            return self._watch.unreachable(report.model, self._last_bar.time, report.cause)
        return []

    def zone(self) -> Zone:
        feed, least = self._watch.feed, self._watch.least_var(self._lineup.standing)
        return self.bars.zone(least, feed.priced, is_stale=feed.stale)

    def view(self) -> SymbolView:
        if self._views is None:
            self._views = self._lineup.views()
        return SymbolView(self.symbol, self._last_bar, self._views, self._watch.firing())

    def save(self) -> SymbolState:
        bars, alarms = pack(self.bars.save()), self._watch.save()
        return SymbolState(bars, self._lineup.save(), self._last_bar, alarms)

    def restore(self, state: SymbolState, outputs: Outputs) -> Change | None:
        """If the models have changed, say how, and add what follows from that to `outputs`."""
        self.bars.restore(unpack(state.bars))
        self._last_bar, self._views = state.last_bar, None
        change = self._lineup.restore(state.models, state.alarms.firing)
        time = self._last_bar.time if self._last_bar else BEFORE_ALL
        outputs.alerts.extend(self._watch.restore(state.alarms, change, time))
        if change:
            views = [view for view in self.view().tracks if view.model in change.joined]
            outputs.risk.extend(self._follow_up(views, change.occasion))
            outputs.alerts.extend(self.check_limits(views, change.occasion))
        return change

    def _follow_up(self, views: list[TrackView], occasion: str) -> list[Risk]:
        """The forecasts that these models have for the open bar, if any."""
        levels = self._config.levels
        coming = [x for v in views for x in forecasts_of(repeat(v.model), levels, v.var, v.es)]
        if not coming or (last := self._last_bar) is None or last.bar_return is None:
            return []
        time, bar = format_time(last.time), self._config.columns.bar
        whose = (f"{self.symbol}@{time}/{occasion}", self.symbol, time, bar)
        return [Risk(*whose, last.price, last.bar_return, [], coming, follow_up=True)]
