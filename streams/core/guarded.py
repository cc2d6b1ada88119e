"""A forecaster whose errors cost its own forecasts on one symbol, and nothing else."""

from collections.abc import Sequence
from pathlib import PurePath
from traceback import extract_tb
from typing import NamedTuple

import numpy as np

from forecasters.custom import FunctionForecaster, checked_update
from forecasters.protocol import Floats, Ints, Series, State
from forecasters.registry import Model
from streams.core.reports import printable


class Attempt(NamedTuple):
    """Row i is for the return that follows returns[i]."""

    var: Floats
    es: Floats
    fits: Ints
    """The forecaster's `fit_outcomes`."""
    errors: dict[int, str]
    """By row."""


class Guarded:
    """After an error a function goes on at the next bar. Any other model warms up again.

    Carrying on from before the bar would give figures that had not seen its return, which is the
    likeliest to have been a crash.
    """

    def __init__(self, model: Model, levels: Sequence[float], series: Series) -> None:
        self._model, self._levels, self._series = model, levels, series
        self.forecaster = model.build(levels, series)

    def update(self, returns: Floats, supplied: Floats | None) -> Attempt:
        if self._model.is_batched:  # Its errors are its engine's, which a host reports.
            return self._attempt(returns, supplied)
        before = self.forecaster.save() if len(returns) > 1 or self._model.is_custom else None
        try:
            return self._attempt(returns, supplied)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            if len(returns) == 1:
                return self._give_up(returns, before, error)
        # Bar by bar, so that the same bar fails however the returns were cut into blocks.
        self._start_from(before)
        attempts = [
            self.update(returns[i : i + 1], None if supplied is None else supplied[:, :, i : i + 2])
            for i in range(len(returns))
        ]
        var, es, fits = (np.concatenate(part) for part in list(zip(*attempts, strict=True))[:3])
        return Attempt(var, es, fits, {i: x.errors[0] for i, x in enumerate(attempts) if x.errors})

    def _attempt(self, returns: Floats, supplied: Floats | None) -> Attempt:
        forecaster = self.forecaster
        forecaster.supplied = supplied
        if self._model.is_custom:
            var, es = checked_update(forecaster, returns)
        else:
            var, es = forecaster.update(returns)
        fits = forecaster.fit_outcomes
        return Attempt(var, es, np.zeros(len(returns), np.int64) if fits is None else fits, {})

    def _give_up(self, returns: Floats, before: State | None, error: BaseException) -> Attempt:
        failed = self.forecaster
        self._start_from(before if isinstance(failed, FunctionForecaster) else None)
        self.forecaster.refit_failures = failed.refit_failures
        if isinstance(self.forecaster, FunctionForecaster):
            self.forecaster.remember(returns)
        var, es = np.full((2, 1, len(self._levels)), np.nan)
        return Attempt(var, es, np.zeros(1, np.int64), {0: describe(error)})

    def _start_from(self, state: State | None) -> None:
        self.forecaster = self._model.build(self._levels, self._series)
        if state is not None:
            self.forecaster.restore(state)


def describe(error: BaseException) -> str:
    """One line, with the place that raised it."""
    place = extract_tb(error.__traceback__)[-1]
    where = f"in {PurePath(place.filename).name}, line {place.lineno}"
    return f"{printable(f'{type(error).__name__}: {error}').rstrip('. ')} ({where})"
