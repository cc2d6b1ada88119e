"""One model on one symbol. Its errors cost its own forecasts there, and nothing else."""

from collections.abc import Sequence
from pathlib import PurePath
from traceback import extract_tb
from typing import Any, NamedTuple

import msgspec
import numpy as np

from forecasters.auto.forecaster import Auto
from forecasters.batched import BatchedForecaster, Request
from forecasters.custom import FunctionForecaster, checked_advance
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, Options, Series, State
from forecasters.registry import Model
from streams.core.ingest.answers import Answer
from streams.core.ingest.reports import printable
from streams.core.state.codec import Array, pack, unpack


class Attempt(NamedTuple):
    """Row i is for the return that follows the block's return i."""

    var: Floats
    es: Floats
    fits: Ints | None
    """The forecaster's `fit_outcomes`."""
    errors: dict[int, str]
    """By row."""


class Status(msgspec.Struct, frozen=True, gc=False):
    correction: Floats | None
    """The factor by which the model has corrected its own breach rate, if it does."""
    warmup_left: int
    refit_failures: int
    errors: int
    last_error: str | None
    request: Request | None
    """What a batched model is waiting to have answered."""


class TrackState(msgspec.Struct):
    definition: str
    forecaster: dict[str, Array]
    errors: int
    last_error: str | None


class _Unbuilt(Forecaster[Options]):
    """In the place of a model that could not be made for this symbol."""

    error: BaseException

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        raise self.error


class Track:
    """After an error a function goes on at the next bar. Any other model warms up again.

    Carrying on from before the bar would give figures that had not seen its return, which is the
    likeliest to have been a crash.
    """

    def __init__(
        self, model: Model, definition: str, levels: Sequence[float], series: Series
    ) -> None:
        self.model, self.definition, self._levels, self._symbol = (
            model,
            definition,
            levels,
            series.symbol,
        )
        self._is_custom, self._is_batched = model.is_custom, model.is_batched
        self.errors = 0
        self._last_error: str | None = None
        self.forecaster = self._build(series)

    @property
    def warmup_left(self) -> int:
        return max(self.model.options.warmup - self.forecaster.seen, 0)

    def advance(
        self, history: Floats, fresh: int, unscored: int, supplied: Floats | None
    ) -> Attempt:
        """`history` ends in `fresh` returns, of which the first `unscored` only train."""
        if isinstance(self.forecaster, BatchedForecaster):  # A host reports its engine's errors.
            self.forecaster.wanted_from = self.forecaster.seen + unscored
            return self._attempt(history, fresh, supplied)
        before = self.forecaster.save() if fresh > 1 else None
        seen = self.forecaster.seen
        try:
            return self._attempt(history, fresh, supplied)
        except (Exception, SystemExit) as error:
            if isinstance(error, MemoryError) and not self._is_custom:
                raise
            if before is None:
                return self._give_up(seen, error)
        # Bar by bar, so that the same bar fails however the returns were cut into blocks.
        self.take_up(before, Series(self._symbol))
        first, attempts = len(history) - fresh, []
        for i in range(fresh):
            own = None if supplied is None else np.ascontiguousarray(supplied[:, :, i : i + 2])
            attempts.append(self.advance(history[: first + i + 1], 1, 0, own))
        return Attempt(
            np.concatenate([each.var for each in attempts]),
            np.concatenate([each.es for each in attempts]),
            np.array([0 if each.fits is None else each.fits[0] for each in attempts]),
            {i: each.errors[0] for i, each in enumerate(attempts) if each.errors},
        )

    def awaits(self, request: str) -> Request | None:
        """The pending request, if it has this id."""
        if not isinstance(self.forecaster, BatchedForecaster):
            raise ValueError(f"{self.model.label} is not a batched model")
        pending = self.forecaster.pending
        return pending if pending and pending.id == request else None

    def accept(self, answer: Answer) -> Forecasts | None:
        """None if it is not the one awaited, as when its bar has closed. It is then never used."""
        request, forecaster = self.awaits(answer.request), self.forecaster
        if not (request and isinstance(forecaster, BatchedForecaster)):
            return None
        return forecaster.accept(answer.figures(request))

    def restate(self, supplied: Floats) -> Forecasts:
        """Forecast the next bar again, now that a member's forecast of it has come."""
        assert isinstance(self.forecaster, Auto)
        self.forecaster.supplied = supplied
        return self.forecaster.restate()

    def status(self) -> Status:
        own: Any = self.forecaster
        request = own.pending if self._is_batched else None
        failures = (own.refit_failures, self.errors, self._last_error)
        return Status(own.correction, self.warmup_left, *failures, request)

    def save(self) -> TrackState:
        forecaster = pack(self.forecaster.save())
        return TrackState(self.definition, forecaster, self.errors, self._last_error)

    def restore(self, state: TrackState, series: Series) -> None:
        self.errors, self._last_error = state.errors, state.last_error
        self.take_up(unpack(state.forecaster), series)

    def take_up(self, state: State, series: Series) -> None:
        """Only models that have seen the same returns may have one `series`."""
        self.forecaster = self._build(series)
        seen, self.forecaster.refit_failures = state["counts"].tolist()
        if seen:
            self.forecaster.restore(state)

    def _attempt(self, history: Floats, fresh: int, supplied: Floats | None) -> Attempt:
        forecaster = self.forecaster
        forecaster.supplied = supplied
        own = history[-min(forecaster.seen, forecaster.kept) - fresh :]
        if self._is_custom:
            return Attempt(*checked_advance(forecaster, own, fresh), forecaster.fit_outcomes, {})
        return Attempt(*forecaster.advance(own, fresh), forecaster.fit_outcomes, {})

    def _give_up(self, seen: int, error: BaseException) -> Attempt:
        failed, self.forecaster = self.forecaster, self._build(Series(self._symbol))
        self.forecaster.refit_failures = failed.refit_failures
        if isinstance(failed, FunctionForecaster):
            self.forecaster.seen = seen + 1
        self.errors, self._last_error = self.errors + 1, describe(error)
        var, es = np.full((2, 1, len(self._levels)), np.nan)
        return Attempt(var, es, None, {0: self._last_error})

    def _build(self, series: Series) -> Forecaster[Any]:
        try:
            return self.model.build(self._levels, series)
        except (Exception, SystemExit) as error:
            if not self._is_custom:
                raise
            unbuilt = _Unbuilt(self.model.options, self._levels)
            unbuilt.error = error
            return unbuilt


def describe(error: BaseException) -> str:
    """One line, with the place that raised it."""
    place = extract_tb(error.__traceback__)[-1]
    where = f"in {PurePath(place.filename).name}, line {place.lineno}"
    return f"{printable(f'{type(error).__name__}: {error}').rstrip('. ')} ({where})"
