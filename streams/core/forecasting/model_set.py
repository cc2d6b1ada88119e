"""The models of one symbol, and what becomes of them when the settings list others."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Forecasts, Ints, Series, State
from streams.core.bars.timetable import Timetable
from streams.core.config import Config
from streams.core.forecasting.return_window import Past
from streams.core.forecasting.runner import Attempt, Track, TrackState
from streams.core.ingest.answers import Answer
from streams.core.messages import Alert
from streams.core.scoring.backtest_state import Judged, Record, TrackViews
from streams.core.scoring.forecast_history import Trail
from streams.core.state.codec import Array, pack, unpack
from streams.errors import TailgaugeError

_UNSCALED = np.empty(0)


class _Shelved(msgspec.Struct):
    """A model that has left the settings. It is kept while the stored returns could catch it up."""

    label: str
    track: TrackState
    arrays: dict[str, Array]
    """Its share of the record, and its history."""
    is_seasonal: bool
    firing: list[Alert]
    returns_seen: int


class LineupState(msgspec.Struct):
    tracks: dict[str, TrackState]
    seasonal: list[str]
    record: dict[str, Array]
    past: dict[str, Array]
    trail: dict[str, Array]
    shelf: list[_Shelved]
    changes: int


class Change(NamedTuple):
    """The labels of the models that differ from the stored ones. A redefined one is in both."""

    left: list[str]
    joined: list[str]
    firing: list[Alert]
    """The alarms that those which have come back had open."""
    occasion: str


class Lineup:
    def __init__(self, symbol: str, config: Config, timetable: Timetable) -> None:
        self._symbol, self._config, self._columns = symbol, config, config.columns
        series = Series(symbol)
        self.tracks = [
            Track(
                m,
                config.definitions[m.label],
                config.levels + config.ladder * m.gives_distribution,
                series,
            )
            for m in config.models
        ]
        self._past, self._record = Past(config, timetable), Record(config)
        self.standing: Floats = np.full((2, len(self._columns.tails)), np.nan)
        """VaR and ES of the next bar, by column. It is replaced, never changed."""
        self._rungs = [
            np.full((1, len(config.ladder)), np.nan) for _ in config.models if config.ladder
        ]
        self._changes = 0
        self._shelf: list[_Shelved] = []

    def step(self, time: Ints, returns: Floats, unscored: int, made: Floats | None) -> Judged:
        """Take the returns of closed bars, of which the first `unscored` only train."""
        fresh, (plain, scaled, scales) = len(returns), self._past.extend(time, returns)
        figures = np.empty((2, fresh + 1, self.standing.shape[1]))
        figures[:, 0] = self.standing
        attempts, due_from = dict[int, Attempt](), np.empty(len(self.tracks), np.int64)
        ladders, levels = list[Floats](self._rungs), len(self._config.levels)
        for i, is_seasonal, members in self._columns.in_turn:
            track, own = self.tracks[i], scales if is_seasonal and scales is not None else _UNSCALED
            supplied = None if made is None else made[i, None]
            if members:
                supplied = self._of(members, figures) / (own[:, None] if len(own) else 1.0)
            due = 0 if track.errors else track.warmup_left
            history = scaled if is_seasonal else plain
            var, es, _, errors = attempts[i] = track.advance(history, fresh, unscored, supplied)
            due_from[i] = min(due, min(errors) + 1) if errors else due
            _place(np.ascontiguousarray(var), np.ascontiguousarray(es), own, figures, i, levels)
            if ladders:
                ladders[i] = self._ladder(i, var[:, levels:] * (own[1:, None] if len(own) else 1.0))
        self.standing = figures[:, -1].copy()
        in_order = [attempts[i] for i in range(len(attempts))]
        return self._record.judge(time, returns, figures, unscored, due_from, in_order, ladders)

    def track(self, label: str) -> Track:
        if label not in self._columns.labels:
            raise ValueError(f"there is no model {label[:40]!r}")
        return self.tracks[self._columns.labels.index(label)]

    def accept(self, answer: Answer) -> list[int]:
        """Give the models whose forecasts are new: its own, then the blends that it is in."""
        if (forecasts := self.track(answer.model).accept(answer)) is None:
            return []
        restated = [self._columns.labels.index(answer.model)]
        self._stand(restated[0], forecasts)
        for i, _, members in self._columns.in_turn:
            if restated[0] in members:
                supplied = self._of(members, self.standing[:, None]) / self._scale(i)
                self._stand(i, self.tracks[i].restate(supplied))
                restated.append(i)
        return restated

    def views(self) -> TrackViews:
        return self._record.views(self.standing, [track.status() for track in self.tracks])

    def save(self) -> LineupState:
        return LineupState(
            {track.model.label: track.save() for track in self.tracks},
            [model.label for model in self._config.models if self._config.is_seasonal(model)],
            pack(self._record.save() | {"standing": self.standing.T}),
            pack(self._past.save()),
            pack(self._record.trail._asdict()),
            [each for each in self._shelf if self._can_catch_up(each)],
            self._changes,
        )

    def restore(self, state: LineupState, firing: Iterable[Alert]) -> Change | None:
        """A model with the stored label and definition carries on. Any other joins."""
        self._past.restore(unpack(state.past))
        self._shelf, self._changes = list(filter(self._can_catch_up, state.shelf)), state.changes
        labels, stored = self._columns.labels, list(state.tracks)
        shares = dict(zip(stored, _shares(unpack(state.record), len(stored)), strict=True))
        left = [label for label in stored if not self._has(label, state.tracks[label])]
        joined = [label for label in labels if label in left or label not in stored]
        for label in left:
            is_seasonal, alerts = label in state.seasonal, [x for x in firing if x.model == label]
            arrays = pack(shares.pop(label) | {"history": self._history(is_seasonal)})
            kept = (is_seasonal, alerts, self._past.seen)
            self._shelf.append(_Shelved(label, state.tracks[label], arrays, *kept))

        reopened: list[Alert] = []
        series: dict[int, Series] = defaultdict(lambda: Series(self._symbol))
        for i, _, _ in self._columns.in_turn:
            if (label := labels[i]) in joined:
                shares[label] = self._join(i, reopened)
            own = self.tracks[i].save() if label in joined else state.tracks[label]
            self._restore(i, own, series[int(unpack({"": own.forecaster["counts"]})[""][0])])
            self.standing[:, self._columns.cells(i)] = shares[label]["standing"].T
        keys = shares[labels[0]]
        self._record.restore({k: np.concatenate([shares[x][k] for x in labels]) for k in keys})
        levels = range(len(self._config.levels))
        columns = [
            None if x in joined else stored.index(x) * len(levels) + j
            for x in labels
            for j in levels
        ]
        self._record.trail = Trail(**unpack(state.trail)).rearranged(columns)
        if not (left or joined):
            return None
        self._changes += 1
        return Change(left, joined, reopened, f"settings-{self._changes}")

    def _join(self, i: int, reopened: list[Alert]) -> State:
        """Train it on the stored returns that it has not seen, and give its share of the record."""
        track, label = self.tracks[i], self._columns.labels[i]
        history = self._history(self._config.is_seasonal(track.model))
        share, lacking = _shares(Record(self._config).save(), len(self.tracks))[i], len(history)
        track.take_up(track.forecaster.save(), Series(self._symbol))
        if back := [x for x in self._shelf if x.label == label and self._has(label, x.track)]:
            self._shelf.remove(back[0])
            self._restore(i, back[0].track, Series(self._symbol))
            share, lacking = unpack(back[0].arrays), self._past.seen - back[0].returns_seen
            history = np.concatenate((share.pop("history"), history[len(history) - lacking :]))
            self._past.lengthen(history, is_scaled=back[0].is_seasonal)
            self.standing[:, self._columns.cells(i)] = share["standing"].T
            reopened += back[0].firing
        if lacking:
            supplied = None
            if members := next(own for k, _, own in self._columns.in_turn if k == i):
                # What its members forecast in the past is not stored.
                supplied = np.full((len(members), 2, lacking + 1, len(self._config.levels)), np.nan)
                supplied[:, :, -1:] = self._of(members, self.standing[:, None]) / self._scale(i)
            var, es, _, _ = track.advance(history, lacking, lacking, supplied)
            self._stand(i, Forecasts(var[-1:], es[-1:]))
        return share | {"standing": self.standing[:, self._columns.cells(i)].T}

    def _restore(self, i: int, state: TrackState, series: Series) -> None:
        try:
            self.tracks[i].restore(state, series)
        except (KeyError, ValueError) as error:
            raise TailgaugeError(
                f"The stored state of {self._columns.labels[i]} on {self._symbol} does not fit "
                f"that model's code ({type(error).__name__}: {error}). Give the model another "
                "name=, and it will warm up from the stored returns."
            ) from None

    def _has(self, label: str, stored: TrackState) -> bool:
        return self._config.definitions.get(label) == stored.definition

    def _history(self, is_seasonal: bool) -> Floats:
        return self._past.scaled if is_seasonal else self._past.plain

    def _can_catch_up(self, shelved: _Shelved) -> bool:
        return self._past.seen - shelved.returns_seen <= len(self._history(shelved.is_seasonal))

    def _scale(self, i: int) -> float:
        return self._past.scale if self._config.is_seasonal(self.tracks[i].model) else 1.0

    def _stand(self, i: int, forecasts: Forecasts) -> None:
        self.standing = self.standing.copy()
        self.standing[:, self._columns.cells(i)] = np.array(forecasts)[:, 0] * self._scale(i) + 0.0

    def _of(self, members: tuple[int, ...], figures: Floats) -> Floats:
        return np.array([figures[:, :, self._columns.cells(member)] for member in members])

    def _ladder(self, i: int, coming: Floats) -> Floats:
        if not coming.shape[1]:
            return coming
        ladder, self._rungs[i] = np.concatenate((self._rungs[i], coming[:-1])), coming[-1:] + 0.0
        if self.tracks[i].model.is_batched:  # Like `historical`, it is flat beyond what it can see.
            ladder = np.fmax.accumulate(ladder[:, ::-1], axis=1)[:, ::-1]
        return ladder


def _shares(state: State, models: int) -> list[State]:
    cut = {key: array.reshape(models, -1, *array.shape[1:]) for key, array in state.items()}
    return [{key: array[i] for key, array in cut.items()} for i in range(models)]


@kernel
def _place(
    var: Floats, es: Floats, scales: Floats, figures: Floats, model: int, levels: int
) -> None:
    """Write a model's forecasts into its columns. Adding zero turns -0.0 into 0.0."""
    for row in range(len(var)):
        scale = scales[row + 1] if len(scales) else 1.0
        for j in range(levels):
            figures[0, row + 1, model * levels + j] = var[row, j] * scale + 0.0
            figures[1, row + 1, model * levels + j] = es[row, j] * scale + 0.0
