"""The models of one symbol, and what becomes of them when the settings list others."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Floats, Ints, Series
from forecasters.seasonal import Seasonal
from streams.core.codec import Array, pack, unpack
from streams.core.messages import Alert
from streams.core.rules import Rules
from streams.core.times import DAY
from streams.core.timetable import Timetable
from streams.core.track import Track, TrackState, TrackStep
from streams.errors import TailgaugeError

FEWEST_STORED = 1000
"""Returns that are kept for a model that may be added. More, if a model's window is longer."""


class _Shelved(msgspec.Struct):
    """A model that has left the settings. It is kept while the stored returns could catch it up."""

    label: str
    track: TrackState
    firing: list[Alert]
    returns_seen: int


class LineupState(msgspec.Struct):
    tracks: dict[str, TrackState]
    seasonal: dict[str, Array]
    past: dict[str, Array]
    returns_seen: int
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
    def __init__(self, symbol: str, rules: Rules, timetable: Timetable) -> None:
        self._symbol, self._rules, self._timetable = symbol, rules, timetable
        series = Series(symbol)
        self.tracks = {model.label: Track(model, rules, series) for model in rules.models}
        # A model that has members comes after them.
        self._in_turn = sorted(self.tracks.items(), key=lambda item: bool(item[1].members))
        can_change = not rules.are_for_portfolios
        self._seasonal = Seasonal(rules.bar) if can_change and rules.bar < DAY else None
        longest = max(max(m.options.window, m.options.warmup) for m in rules.models)
        self._kept = max(longest, FEWEST_STORED) if can_change else 1
        self._returns: Floats = np.empty(0)
        self._scales: Floats = np.ones(1)
        """Within a day, the scale of each stored return and of the next."""
        self._seen = self._changes = 0
        self._shelf: list[_Shelved] = []

    @property
    def scale(self) -> float:
        """Of the next return."""
        return float(self._scales[-1])

    def step(
        self, time: Ints, returns: Floats, unscored: int, made: Floats | None
    ) -> list[TrackStep]:
        scales, steps = None, dict[str, TrackStep]()
        if self._seasonal:
            scales = self._seasonal.scales(time, returns, self._timetable.sessions(time))
            self._scales = np.concatenate((self._scales[:-1], scales))[-self._kept - 1 :].copy()
        self._returns = np.concatenate((self._returns, returns))[-self._kept :].copy()
        self._seen += len(returns)
        for label, track in self._in_turn:
            members = [(steps[member].var, steps[member].es) for member in track.members]
            supplied = np.array(members) if members else None
            if made is not None:
                supplied = made[len(steps), None]
            steps[label] = track.step(returns, unscored, scales, supplied)
        return [steps[label] for label in self.tracks]

    def save(self) -> LineupState:
        return LineupState(
            {label: track.save() for label, track in self.tracks.items()},
            pack(self._seasonal.save() if self._seasonal else {}),
            pack({"returns": self._returns, "scales": self._scales}),
            self._seen,
            [each for each in self._shelf if self._can_catch_up(each)],
            self._changes,
        )

    def restore(self, state: LineupState, firing: Iterable[Alert]) -> Change | None:
        """A model with the stored label and definition carries on. Any other joins."""
        if self._seasonal:
            self._seasonal.restore(unpack(state.seasonal))
        self._returns, self._scales = (unpack(state.past)[key] for key in ("returns", "scales"))
        self._seen, self._changes = state.returns_seen, state.changes
        self._shelf = [each for each in state.shelf if self._can_catch_up(each)]
        left = [label for label, own in state.tracks.items() if not self._has(label, own)]
        for label in left:
            own = [alert for alert in firing if alert.model == label]
            self._shelf.append(_Shelved(label, state.tracks[label], own, self._seen))
        joined, reopened = [], []
        for label, _ in self._in_turn:
            if label in state.tracks and label not in left:
                self._restore(label, state.tracks[label])
            else:
                joined.append(label)
                reopened += self._join(label)
        if not (left or joined):
            return None
        self._changes += 1
        return Change(left, joined, reopened, f"settings-{self._changes}")

    def _has(self, label: str, stored: TrackState) -> bool:
        return label in self.tracks and self.tracks[label].definition == stored.definition

    def _can_catch_up(self, shelved: _Shelved) -> bool:
        return self._seen - shelved.returns_seen <= len(self._returns)

    def _join(self, label: str) -> list[Alert]:
        """Train it on the stored returns that it has not seen. None of them is scored."""
        track, lacking, firing = self.tracks[label], len(self._returns), []
        if back := [x for x in self._shelf if x.label == label and self._has(label, x.track)]:
            self._shelf.remove(back[0])
            self._restore(label, back[0].track)
            lacking, firing = self._seen - back[0].returns_seen, back[0].firing
        if lacking:
            supplied = None
            if members := [self.tracks[member] for member in track.members]:
                # What its members forecast in the past is not stored.
                supplied = np.full((len(members), 2, lacking + 1, len(self._rules.levels)), np.nan)
                supplied[:, :, -1:] = [(member.var, member.es) for member in members]
            scales = self._scales[-lacking - 1 :] if self._seasonal else None
            track.step(self._returns[-lacking:], lacking, scales, supplied)
        return firing

    def _restore(self, label: str, state: TrackState) -> None:
        try:
            self.tracks[label].restore(state)
        except (KeyError, ValueError) as error:
            raise TailgaugeError(
                f"The stored state of {label} on {self._symbol} does not fit that model's code "
                f"({type(error).__name__}: {error}). Give the model another name=, and it will "
                "warm up from the stored returns."
            ) from None
