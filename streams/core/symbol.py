"""The monitor of one symbol. Every host runs its ticks through `SymbolMonitor.feed`."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints
from streams.core.alarms.watch import Raised, Watch, WatchState
from streams.core.answers import Answer
from streams.core.bars import BarBuilder, Bars, Moves
from streams.core.codec import Array, pack, unpack
from streams.core.lineup import Change, Lineup, LineupState
from streams.core.messages import Alert, Forecast, Outputs, Risk, ScoredForecast, or_none
from streams.core.portfolio.figures import Figures
from streams.core.reports import Failure, Silence
from streams.core.rules import Rules
from streams.core.splits import Split
from streams.core.ticks import Ticks
from streams.core.times import BEFORE_ALL, format_duration, format_time, parse_time
from streams.core.track import Track, TrackStep, TrackView
from streams.core.trail import Trail

_NO_TICKS = Ticks(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))


class Step(NamedTuple):
    """What a block of ticks led to. There is a row for each closed bar that has a return."""

    symbol: str
    rules: Rules
    time: Ints
    price: Floats
    returns: Floats
    tracks: list[TrackStep]
    raised: Raised
    fates: NDArray[np.uint8]
    bars: Bars

    @property
    def alerts(self) -> list[Alert]:
        return self.raised.alerts()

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


class BookView(NamedTuple):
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
    clock: int
    closes_at: int | None
    priced: int
    """The time of the latest price that was used."""
    tracks: list[TrackView]
    firing: list[Alert]
    trail: Trail
    book: BookView | None = None


class SymbolState(msgspec.Struct):
    bars: dict[str, Array]
    models: LineupState
    last_bar: LastBar | None
    alarms: WatchState
    trail: dict[str, Array]


class SymbolMonitor:
    """How the ticks are cut into blocks changes no bar, forecast or alert."""

    def __init__(self, symbol: str, rules: Rules) -> None:
        self.symbol, self._rules = symbol, rules
        self._bars = BarBuilder(rules, symbol)
        self._lineup = Lineup(symbol, rules, self._bars.timetable)
        self._tracks = self._lineup.tracks
        self._track_views: list[TrackView] | None = None
        self._last_bar: LastBar | None = None
        self._watch = Watch(symbol, rules)
        self._trail = Trail.empty(len(rules.models) * len(rules.levels))

    def feed(self, ticks: Ticks, score_from: int = BEFORE_ALL) -> Step:
        """Bars before `score_from` train the models, but are not scored and raise no alert."""
        return self._follow(ticks, *self._bars.add(ticks), score_from, None)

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

    def still_open(self, through: int) -> Bars:
        return self._bars.still_open(through)

    def _follow(
        self,
        ticks: Ticks,
        bars: Bars,
        fates: NDArray[np.uint8],
        score_from: int,
        made: Floats | None,
    ) -> Step:
        first = 0
        if len(bars.time):
            first = int(math.isnan(bars.returns[0]))
            bar_return = float(bars.returns[-1]) if len(bars.time) > first else None
            self._last_bar = LastBar(int(bars.time[-1]), float(bars.close[-1]), bar_return)
        time, _, returns = closes = Moves(
            bars.time[first:], bars.close[first:], bars.returns[first:]
        )

        steps = []
        if len(time):
            unscored = int(np.searchsorted(time, score_from))
            steps = self._lineup.step(time, returns, unscored, made)
            self._track_views, self._trail = None, self._trail.extended(time, returns, steps)
        var = np.concatenate([each.var for each in steps or self._tracks.values()], axis=1)
        raised = self._watch.follow(ticks, fates, bars, closes, steps, var, score_from)
        return Step(self.symbol, self._rules, *closes, steps, raised, fates, bars)

    def accept(self, answer: Answer) -> tuple[list[Risk], list[Alert]]:
        """Take a batched model's answer. A ValueError says why it cannot be one."""
        track, last = self._track(answer.model), self._last_bar
        scale = self._lineup.scale
        if not track.accept(answer, scale) or last is None or last.bar_return is None:
            return [], []
        blends = [blend for blend in self._tracks.values() if answer.model in blend.members]
        for blend in blends:
            members = (self._tracks[label] for label in blend.members)
            blend.restate(np.array([(member.var, member.es) for member in members]), scale)
        self._track_views, views = None, [each.view() for each in (track, *blends)]
        if not (risk := self._follow_up(views, answer.model)):
            return [], []
        alerts = self._watch.answered(views[0], last.time)
        alerts += self.check_limits(views[1:], answer.model)
        # The open bar's price may be beyond this forecast already.
        return risk, [*alerts, *self.feed(_NO_TICKS).alerts]

    def hear(self, report: Silence | Failure) -> list[Alert]:
        """Take a host's report. A ValueError says why it cannot be one."""
        if isinstance(report, Silence):
            return self._watch.silence(parse_time(report.since), report.seconds)
        if self._track(report.model).awaits(report.request) and self._last_bar:
            return self._watch.unreachable(report.model, self._last_bar.time, report.cause)
        return []

    def add_split(self, split: Split) -> bool:
        """False if it comes too late."""
        return self._bars.add_split(split)

    def forget_price(self) -> None:
        """After a warm-up on returns, whose index is no price to measure the next one from."""
        self._bars.forget_price()

    @property
    def irregular(self) -> tuple[int, int]:
        return self._bars.irregular

    def view(self) -> SymbolView:
        if self._track_views is None:
            self._track_views = [track.view() for track in self._tracks.values()]
        return SymbolView(
            self.symbol,
            self._last_bar,
            self._bars.clock,
            self._bars.closes_at,
            self._watch.priced,
            self._track_views,
            self._watch.firing(),
            self._trail,
        )

    def save(self) -> SymbolState:
        return SymbolState(
            pack(self._bars.save()),
            self._lineup.save(),
            self._last_bar,
            self._watch.save(),
            pack(self._trail._asdict()),
        )

    def restore(self, state: SymbolState, outputs: Outputs) -> Change | None:
        """If the models have changed, say how, and add what follows from that to `outputs`."""
        self._bars.restore(unpack(state.bars))
        self._last_bar, self._track_views = state.last_bar, None
        change = self._lineup.restore(state.models, state.alarms.firing)
        time = self._last_bar.time if self._last_bar else BEFORE_ALL
        outputs.alerts.extend(self._watch.restore(state.alarms, change, time))
        stored, joined = list(state.models.tracks), change.joined if change else []
        order = [None if label in joined else stored.index(label) for label in self._tracks]
        self._trail = Trail(**unpack(state.trail)).reordered(order, len(self._rules.levels))
        if change:
            views = [self._tracks[label].view() for label in joined]
            outputs.risk.extend(self._follow_up(views, change.occasion))
            outputs.alerts.extend(self.check_limits(views, change.occasion))
        return change

    def _follow_up(self, views: list[TrackView], occasion: str) -> list[Risk]:
        """The forecasts that these models have for the open bar, if any."""
        coming = [
            Forecast(view.model, level, var, or_none(es))
            for view in views
            for level, var, es in zip(self._rules.levels, view.var, view.es, strict=True)
            if not math.isnan(var)
        ]
        if not coming or (last := self._last_bar) is None or last.bar_return is None:
            return []
        time, bar = format_time(last.time), format_duration(self._rules.bar)
        whose = (f"{self.symbol}@{time}/{occasion}", self.symbol, time, bar)
        return [Risk(*whose, last.price, last.bar_return, [], coming, follow_up=True)]

    def _track(self, model: str) -> Track:
        if model not in self._tracks:
            raise ValueError(f"there is no model {model[:40]!r}")
        return self._tracks[model]
