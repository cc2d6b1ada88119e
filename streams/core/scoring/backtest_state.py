"""How a symbol's forecasts have done. Every array has a column for each model and level."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import msgspec
import numpy as np

from backtest.drift import DriftChange, DriftDetector, drift_progress
from backtest.running import AlarmChange, RunningBacktest, Span, Standing
from backtest.running_scores import RunningScores, Scores, read_scores
from forecasters.batched import Request
from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints, State
from streams.core.config import Columns, Config
from streams.core.forecasting.runner import Attempt, Status
from streams.core.scoring.forecast_history import CHART_BARS, Trail


class TrackStep(NamedTuple):
    """One model's share of a `Judged`."""

    model: str
    var: Floats
    es: Floats
    missed: Flags
    fits: Ints
    """1 after a bar whose fit was good, -1 if it failed, and 0 if there was none."""
    errors: dict[int, str]
    """What the model raised, by the row of the return that it was given."""
    changes: list[AlarmChange]
    drifts: list[DriftChange]
    ladder: Floats
    """The VaR at each of the config's ladder levels, if the model has a distribution."""


class Judged(NamedTuple):
    """A block of n bars. Row i of `var` and `es` was made before bar i; row n is for the next."""

    columns: Columns
    var: Floats
    es: Floats
    scored: Flags
    breach: Flags
    missed: Flags
    """By bar and model: it was due a forecast, and lacked it at some level."""
    is_whole: bool
    """Whether every cell has a VaR and an ES, and was scored."""
    attempts: list[Attempt]
    changes: list[AlarmChange]
    drifts: list[DriftChange]
    ladders: list[Floats]

    @property
    def is_eventful(self) -> bool:
        """False only if it can raise no alarm of a model's tests or health."""
        if self.changes or self.drifts or (not self.is_whole and self.missed.any()):
            return True
        return any(
            x.errors or (x.fits is not None and -1 in x.fits.tolist()) for x in self.attempts
        )

    def tracks(self) -> Iterator[TrackStep]:
        levels, rows = len(self.columns.levels), len(self.scored)
        for i, (label, attempt) in enumerate(zip(self.columns.labels, self.attempts, strict=True)):
            first = i * levels
            own, cells = range(first, first + levels), slice(first, first + levels)
            yield TrackStep(
                label,
                self.var[:, cells],
                self.es[:, cells],
                self.missed[:, i],
                np.zeros(rows, np.int64) if attempt.fits is None else attempt.fits,
                attempt.errors,
                [
                    x._replace(level_index=x.level_index - first)
                    for x in self.changes
                    if x.level_index in own
                ],
                [
                    x._replace(level_index=x.level_index - first)
                    for x in self.drifts
                    if x.level_index in own
                ],
                self.ladders[i] if self.ladders else np.empty((rows, 0)),
            )


class ScoreStanding(NamedTuple):
    config: Config
    first_column: int
    sums: Floats
    trail: Trail

    def scores(self, level_index: int, span: Span) -> Scores:
        column, config = self.first_column + level_index, self.config
        if span == "all":
            return read_scores(self.sums[column], float(config.columns.tails[column]))
        return self.trail.scores(column, config.levels[level_index], config.test_window)


class TrackView(NamedTuple):
    """How a model stands after a bar. `var` and `es` are for the next, NaN where there is none."""

    model: str
    var: list[float]
    es: list[float]
    standing: Standing
    scores: ScoreStanding
    drift: list[float]
    """The evidence of drift, as a share of what raises the alarm."""
    correction: list[float] | None
    """The factor in `var` and `es` by which the model has corrected its own breach rate."""
    warmup_left: int
    refit_failures: int
    missed: int
    errors: int
    last_error: str | None
    request: Request | None


class TrackViews(Sequence[TrackView]):
    """It never changes. Most are never read, so each view is made only when it is."""

    __slots__ = ("_arrays", "_config", "statuses", "trail")

    def __init__(
        self, config: Config, statuses: list[Status], trail: Trail, *arrays: Floats | Ints
    ) -> None:
        self._config, self.statuses, self.trail, self._arrays = config, statuses, trail, arrays

    @property
    def labels(self) -> tuple[str, ...]:
        return self._config.columns.labels

    def __len__(self) -> int:
        return len(self.statuses)

    def __iter__(self) -> Iterator[TrackView]:
        return map(self._view, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> TrackView: ...
    @overload
    def __getitem__(self, index: slice) -> list[TrackView]: ...
    def __getitem__(self, index: int | slice) -> TrackView | list[TrackView]:
        return (
            list(self)[index] if isinstance(index, slice) else self._view(range(len(self))[index])
        )

    def with_figures(self, figures: Floats) -> "TrackViews":
        """`figures` are VaR and ES by column. No answer is then awaited."""
        statuses = [msgspec.structs.replace(status, request=None) for status in self.statuses]
        return TrackViews(self._config, statuses, self.trail, figures, *self._arrays[1:])

    def _view(self, i: int) -> TrackView:
        arrays: tuple[Any, ...] = self._arrays
        figures, missed, tallies, sums, evidence = arrays
        config, status, levels = self._config, self.statuses[i], len(self._config.levels)
        cells = slice(i * levels, (i + 1) * levels)
        var, es = figures[:, cells].tolist()
        return TrackView(
            config.columns.labels[i],
            var,
            es,
            Standing(config.columns.tails[cells], tallies[cells]),
            ScoreStanding(config, cells.start, sums, self.trail),
            drift_progress(evidence[cells], config.false_alarm_every / config.bar),
            None if status.correction is None else status.correction[:levels].tolist(),
            status.warmup_left,
            status.refit_failures,
            int(missed[i]),
            status.errors,
            status.last_error,
            status.request,
        )


class Record:
    def __init__(self, config: Config) -> None:
        self._config, self._columns = config, config.columns
        levels = self._columns.every_level
        self._backtest = RunningBacktest(levels, config.test_window)
        self._scores = RunningScores(levels)
        self._drift = DriftDetector(levels, config.false_alarm_every / config.bar)
        self._missed = np.zeros(len(config.models), np.int64)
        self._trail_bars = max(config.test_window, CHART_BARS)
        self.trail = Trail.empty(len(levels))

    def judge(
        self,
        time: Ints,
        returns: Floats,
        figures: Floats,
        unscored: int,
        due_from: Ints,
        attempts: list[Attempt],
        ladders: list[Floats],
    ) -> Judged:
        """`figures` are VaR and ES. `due_from` is each model's first row after its warm-up."""
        var, es, reached = figures[0], figures[1], self._columns.reached
        found = _score(returns, var, es, unscored, due_from, reached, self._missed)
        scored, breach = found[:2]
        changes = self._backtest.update(breach, scored)
        self._scores.update(returns, var, es, scored, breach)
        drifts = self._drift.update(returns, var, es, scored)
        self.trail = self.trail.extended(self._trail_bars, time, returns, var, es, scored, breach)
        return Judged(self._columns, var, es, *found, attempts, changes, drifts, ladders)

    def views(self, figures: Floats, statuses: list[Status]) -> TrackViews:
        tests = self._backtest.tallies(), self._scores.save()["sums"], self._drift.evidence()
        return TrackViews(self._config, statuses, self.trail, figures, self._missed.copy(), *tests)

    def save(self) -> State:
        """The first axis of each array can be cut into a share for each model."""
        parts = self._parts().items()
        arrays = {f"{name} {key}": x for name, part in parts for key, x in part.save().items()}
        return arrays | {"missed": self._missed.copy()}

    def restore(self, state: State) -> None:
        self._missed[:] = state["missed"]
        for name, part in self._parts().items():
            part.restore({key.removeprefix(f"{name} "): array for key, array in state.items()})

    def _parts(self) -> dict[str, RunningBacktest | RunningScores | DriftDetector]:
        return {"backtest": self._backtest, "scores": self._scores, "drift": self._drift}


@kernel
def _score(
    returns: Floats,
    var: Floats,
    es: Floats,
    unscored: int,
    due_from: Ints,
    reached: Flags,
    counts: Ints,
) -> tuple[Flags, Flags, Flags, bool]:
    """The shift by one row is what keeps a return from being judged by its own forecast."""
    rows, columns = len(returns), var.shape[1]
    scored, breach = np.empty((rows, columns), np.bool_), np.empty((rows, columns), np.bool_)
    missed, is_whole = np.zeros((rows, len(counts)), np.bool_), unscored == 0
    for row in range(rows + 1):
        for j in range(columns):
            is_whole = is_whole and not math.isnan(var[row, j] + es[row, j])
            if row == rows:
                continue
            scored[row, j] = row >= unscored and not math.isnan(var[row, j])
            breach[row, j] = returns[row] < -var[row, j]
            if reached[j] and not scored[row, j]:
                model = j * len(counts) // columns
                if row >= max(unscored, due_from[model]) and not missed[row, model]:
                    missed[row, model] = True
                    counts[model] += 1
    return scored, breach, missed, is_whole
