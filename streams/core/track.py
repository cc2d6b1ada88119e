"""One model on one symbol: forecast, score against the next return, keep the backtest."""

from typing import Any, NamedTuple

import msgspec
import numpy as np

from backtest.compiled import Flags
from backtest.drift import DriftChange, DriftDetector
from backtest.running import AlarmChange, RunningBacktest, Standing
from backtest.running_scores import RunningScores, ScoreStanding
from backtest.scores import breached
from forecasters.auto.forecaster import Auto
from forecasters.batched import BatchedForecaster, Request
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, Series
from forecasters.registry import Model
from streams.core.answers import Answer
from streams.core.codec import Array, pack, unpack
from streams.core.guarded import Guarded
from streams.core.rules import Rules


class TrackStep(NamedTuple):
    """A block of n bars. Row i of `var` and `es` was made before bar i; row n is for the next."""

    model: str
    var: Floats
    es: Floats
    scored: Flags
    breach: Flags
    missed: Flags
    """The bars that were due a forecast, and lacked it at some level."""
    fits: Ints
    """The forecaster's `fit_outcomes`."""
    errors: dict[int, str]
    """What the model raised, by the row of the return that it was given."""
    changes: list[AlarmChange]
    drifts: list[DriftChange]
    ladder: Floats
    """The VaR at each of the rules' ladder levels, if the model has a distribution."""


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
    """What a batched model is waiting to have answered."""


class TrackState(msgspec.Struct):
    definition: str
    forecaster: dict[str, Array]
    backtest: dict[str, Array]
    scores: dict[str, Array]
    drift: dict[str, Array]
    pending: dict[str, Array]
    missed: int
    errors: int
    last_error: str | None


class Track:
    def __init__(self, model: Model, rules: Rules, series: Series) -> None:
        self._model, self._levels = model, len(rules.levels)
        asked = rules.levels + (rules.ladder if model.gives_distribution else ())
        self._guarded, self.definition = (
            Guarded(model, asked, series),
            rules.definitions[model.label],
        )
        self._backtest = RunningBacktest(rules.levels, rules.test_window)
        self._scores = RunningScores(rules.levels, rules.test_window)
        self._drift = DriftDetector(rules.levels, rules.false_alarm_every / rules.bar)
        self._var, self._es = np.full((2, 1, len(asked)), np.nan)
        self._missed = self._errors = 0
        self._last_error: str | None = None
        self._reached = [model.reach is None or level in model.reach for level in rules.levels]
        self.is_seasonal, self.members = rules.is_seasonal(model), model.options.member_labels

    def step(
        self, returns: Floats, unscored: int, scales: Floats | None, supplied: Floats | None
    ) -> TrackStep:
        """Take the returns of closed bars, of which the first `unscored` only train.

        `scales` and `supplied` have a row for each of them and one for the next, as `TrackStep`.
        """
        warming = 0 if self._errors else self._warmup_left()
        if isinstance(self._forecaster, BatchedForecaster):
            self._forecaster.wanted_from = self._forecaster.seen + unscored
        if scales is None or not self.is_seasonal:
            var, es, fits, errors = self._guarded.update(returns, supplied)
        else:
            supplied = None if supplied is None else supplied / scales[:, None]
            var, es, fits, errors = self._guarded.update(returns / scales[:-1], supplied)
            var, es = var * scales[1:, None], es * scales[1:, None]
        if errors:
            warming = min(warming, min(errors) + 1)
            self._errors, self._last_error = self._errors + len(errors), errors[max(errors)]
        # The shift by one row is what keeps a return from being judged by its own forecast.
        var, es = np.concatenate((self._var, var)), np.concatenate((self._es, es))
        self._var, self._es = var[-1:].copy(), es[-1:].copy()
        ladder = var[:-1, self._levels :]
        if self._model.is_batched:  # Like `historical`, it is flat beyond what it can see.
            ladder = np.fmax.accumulate(ladder[:, ::-1], axis=1)[:, ::-1]
        var, es = (np.ascontiguousarray(part[:, : self._levels]) for part in (var, es))

        scored = ~np.isnan(var[:-1])
        scored[:unscored] = False
        missed = np.asarray(~scored[:, self._reached].all(axis=1))
        missed[: max(warming, unscored)] = False
        self._missed += int(np.count_nonzero(missed))
        breach = breached(returns[:, None], var[:-1])
        changes = self._backtest.update(breach, scored)
        self._scores.update(returns, var, es, scored)
        drifts = self._drift.update(returns, var, es, scored)
        return TrackStep(
            self._model.label,
            var,
            es,
            scored,
            breach,
            missed,
            fits,
            errors,
            changes,
            drifts,
            ladder,
        )

    @property
    def _forecaster(self) -> Forecaster[Any]:
        return self._guarded.forecaster

    @property
    def var(self) -> Floats:
        """One row, for the next bar."""
        var: Floats = self._var[:, : self._levels]
        return var

    @property
    def es(self) -> Floats:
        es: Floats = self._es[:, : self._levels]
        return es

    def awaits(self, request: str) -> Request | None:
        """The pending request, if it has this id."""
        if not isinstance(self._forecaster, BatchedForecaster):
            raise ValueError(f"{self._model.label} is not a batched model")
        pending = self._forecaster.pending
        return pending if pending and pending.id == request else None

    def accept(self, answer: Answer, scale: float) -> bool:
        """False if it is not the one awaited, as when its bar has closed. It is then never used."""
        request, forecaster = self.awaits(answer.request), self._forecaster
        if not (request and isinstance(forecaster, BatchedForecaster)):
            return False
        self._stand(forecaster.accept(answer.figures(request)), scale)
        return True

    def restate(self, supplied: Floats, scale: float) -> None:
        """Forecast the next bar again, now that a member's forecast of it has come."""
        assert isinstance(self._forecaster, Auto)
        self._forecaster.supplied = supplied / scale if self.is_seasonal else supplied
        self._stand(self._forecaster.restate(), scale)

    def view(self) -> TrackView:
        correction = self._forecaster.correction
        return TrackView(
            self._model.label,
            self._var[0, : self._levels].tolist(),
            self._es[0, : self._levels].tolist(),
            self._backtest.standing(),
            self._scores.standing(),
            self._drift.progress(),
            None if correction is None else correction[: self._levels].tolist(),
            self._warmup_left(),
            self._forecaster.refit_failures,
            self._missed,
            self._errors,
            self._last_error,
            self._forecaster.pending if isinstance(self._forecaster, BatchedForecaster) else None,
        )

    def save(self) -> TrackState:
        pending = pack({"var": self._var, "es": self._es})
        parts = (self._forecaster, self._backtest, self._scores, self._drift)
        forecaster, backtest, scores, drift = (pack(part.save()) for part in parts)
        counts = (self._missed, self._errors, self._last_error)
        return TrackState(self.definition, forecaster, backtest, scores, drift, pending, *counts)

    def restore(self, state: TrackState) -> None:
        self._forecaster.restore(unpack(state.forecaster))
        self._backtest.restore(unpack(state.backtest))
        self._scores.restore(unpack(state.scores))
        self._drift.restore(unpack(state.drift))
        pending = unpack(state.pending)
        self._var, self._es, self._missed = pending["var"], pending["es"], state.missed
        self._errors, self._last_error = state.errors, state.last_error

    def _stand(self, forecasts: Forecasts, scale: float) -> None:
        self._var, self._es = (part * (scale if self.is_seasonal else 1.0) for part in forecasts)

    def _warmup_left(self) -> int:
        return max(self._model.options.warmup - self._forecaster.seen, 0)
