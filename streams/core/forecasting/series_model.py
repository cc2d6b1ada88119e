"""One model on one symbol, as an object. An error costs its forecasts there, and nothing else."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import PurePath
from traceback import extract_tb
from typing import Any

import msgspec
import numpy as np

from forecasters.auto.forecaster import Auto
from forecasters.batched import BatchedForecaster, Request
from forecasters.custom import FunctionForecaster, calling, checked_advance
from forecasters.protocol import Floats, Forecaster, Forecasts, Options, Series, State, give_details
from forecasters.registry import Model
from forecasters.rows import BlockResult
from streams.core.ingest.answers import Answer
from streams.core.ingest.reports import printable
from streams.core.state.codec import Array, pack, unpack
from streams.errors import TailgaugeError


class StoredModel(msgspec.Struct):
    definition: str
    forecaster: dict[str, Array]
    errors: int
    last_error: str | None


class _Unbuilt(Forecaster[Options]):
    """It stands in for a user's model that could not be made for this symbol."""

    error: BaseException

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        raise self.error


class SeriesModel:
    """After an error a function goes on at the next bar. Any other model warms up again.

    Carrying on from before the bar would give figures that had not seen its return, which is the
    likeliest to have been a crash.
    """

    def __init__(
        self, model: Model, definition: str, levels: Sequence[float], series: Series
    ) -> None:
        self._model, self._definition, self._levels = model, definition, levels
        self._symbol, self._is_custom = series.symbol, model.is_custom
        self.errors = 0
        self.last_error: str | None = None
        self.forecaster = self._build(series)

    def advance(
        self,
        history: Floats,
        details: Floats,
        result: BlockResult,
        unscored: int,
        supplied: Floats | None,
    ) -> dict[int, str]:
        """Forecast after each of the last returns of `history`, and give the errors by bar.

        Each has a row of `details`, and the first `unscored` only train. `supplied` is as
        `Forecaster` has it.
        """
        fresh, seen, is_batched = len(result.fits), self.forecaster.seen, False
        if isinstance(self.forecaster, BatchedForecaster):
            self.forecaster.wanted_from, is_batched = seen + unscored, True
        before = self.forecaster.save() if fresh > 1 and not is_batched else None
        try:
            give_details(self.forecaster, details)
            self._attempt(history, result, supplied)
            return {}
        except (Exception, SystemExit) as error:
            # The host reports the errors of a batched model's engine.
            if is_batched or (isinstance(error, MemoryError) and not self._is_custom):
                raise
            if before is None:
                return {0: self._give_up(seen, error)}
        # Bar by bar, so that the same bar fails however the returns were cut into blocks.
        self._load(before, Series(self._symbol))
        errors = {}
        for bar in range(fresh):
            pair = None if supplied is None else np.ascontiguousarray(supplied[:, :, bar : bar + 2])
            so_far = history[: len(history) - fresh + bar + 1]
            one = slice(bar, bar + 1)
            if failed := self.advance(so_far, details[one], result.part(one), 0, pair):
                errors[bar] = failed[0]
        return errors

    @property
    def request(self) -> Request | None:
        """What a batched model is waiting to have answered."""
        return self.forecaster.pending if isinstance(self.forecaster, BatchedForecaster) else None

    def accept(self, answer: Answer) -> Forecasts | None:
        """Give None if it is not the answer awaited, as when its bar has closed."""
        request, forecaster = self.request, self.forecaster
        if request and request.id == answer.request and isinstance(forecaster, BatchedForecaster):
            return forecaster.accept(answer.figures(request))
        return None

    def restate(self, supplied: Floats) -> Forecasts:
        """Forecast the next bar again, now that a member's forecast of it has come."""
        assert isinstance(self.forecaster, Auto)
        self.forecaster.supplied = supplied
        return self.forecaster.restate()

    def save(self) -> StoredModel:
        forecaster = pack(self.forecaster.save())
        return StoredModel(self._definition, forecaster, self.errors, self.last_error)

    def restore(self, stored: StoredModel, series: Series) -> None:
        """Only models that have seen the same returns may share a `series`."""
        self.errors, self.last_error = stored.errors, stored.last_error
        try:
            self._load(unpack(stored.forecaster), series)
        except (KeyError, ValueError) as error:
            raise misfit(self._model.label, self._symbol, error) from None

    def _load(self, state: State, series: Series) -> None:
        self.forecaster = self._build(series)
        seen, self.forecaster.refit_failures = state["counts"].tolist()
        if seen:
            self.forecaster.restore(state)

    def _attempt(self, history: Floats, result: BlockResult, supplied: Floats | None) -> None:
        forecaster, fresh = self.forecaster, len(result.fits)
        forecaster.supplied = supplied
        history = history[-min(forecaster.seen, forecaster.kept) - fresh :]
        if self._is_custom:
            var, es = checked_advance(forecaster, history, fresh)
        else:
            var, es = forecaster.advance(history, fresh)
        if forecaster.fit_outcomes is not None:
            result.fits[:] = forecaster.fit_outcomes
        result.losses[:, 0], result.losses[:, 1] = var, es

    def _give_up(self, seen: int, error: BaseException) -> str:
        failed, self.forecaster = self.forecaster, self._build(Series(self._symbol))
        self.forecaster.refit_failures = failed.refit_failures
        if isinstance(failed, FunctionForecaster):
            self.forecaster.seen, self.forecaster.carried = seen + 1, failed.carried
        self.errors, self.last_error = self.errors + 1, describe(error)
        return self.last_error

    def _build(self, series: Series) -> Forecaster[Any]:
        try:
            return self._model.build(self._levels, series)
        except (Exception, SystemExit) as error:
            if not self._is_custom:
                raise
            unbuilt = _Unbuilt(self._model.options, self._levels)
            unbuilt.error = error
            return unbuilt


def watched(model: Model, symbol: str) -> AbstractContextManager[None]:
    """Run a user's code within this, so that the watchdog can name it if it hangs."""
    return calling(model.label, symbol) if model.is_custom else nullcontext()


def misfit(label: str, symbol: str, error: Exception) -> TailgaugeError:
    return TailgaugeError(
        f"The stored state of {label} on {symbol} does not fit that model's code "
        f"({type(error).__name__}: {error}). Give the model another name=, and it will warm up "
        "from the stored returns."
    )


def describe(error: BaseException) -> str:
    """One line, with the place that raised it."""
    place = extract_tb(error.__traceback__)[-1]
    where = f"in {PurePath(place.filename).name}, line {place.lineno}"
    return f"{printable(f'{type(error).__name__}: {error}').rstrip('. ')} ({where})"
