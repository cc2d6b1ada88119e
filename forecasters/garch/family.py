"""Define the base GARCH model, which fits, filters, and takes the tail from its errors."""

from abc import abstractmethod
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel
from forecasters.distributions import Tail, normal_tail, student_tail
from forecasters.garch.form import Form
from forecasters.garch.point import INVERSE_DF, LAGS, SKEW, Terms, lag_weights
from forecasters.garch.walk import LAGGED, Block, Path, walk
from forecasters.predictors.option import PredictingForecaster
from forecasters.protocol import Floats, Forecasts, Ints, OptionsT, State
from forecasters.schedule import Schedule

_NO_TAILS, _NO_WINDOWS = np.empty(0), np.empty(0, np.int64)


class Parameters(NamedTuple):
    """A fit in the returns' own units, named as arch names them.

    `df` and `skew` mean something only for Student errors. `gamma` is added to alpha after a fall.
    `slope` and `load` weigh the predicted return in the mean, and its square in the variance.
    """

    mu: float
    omega: float
    alpha: float
    beta: float
    df: float
    skew: float
    gamma: float
    slope: float
    load: float
    ar: tuple[float, ...]
    ma: tuple[float, ...]


class GarchFamily(PredictingForecaster[OptionsT]):
    gives_distribution = True

    @abstractmethod
    def make_form(self) -> Form: ...

    @abstractmethod
    def schedule(self) -> Schedule: ...

    def choose_windows(self, history: Floats, fresh: int) -> Ints:
        """Return the estimation windows, in the form of `Block.windows`."""
        return _NO_WINDOWS

    @cached_property
    def form(self) -> Form:
        return self.make_form()

    @property
    def parameters(self) -> Parameters:
        """Return the last successful fit, which is NaN before the first."""
        point, terms = self.carried["point"], self.form.terms
        padded = [*point.tolist(), 0.0, 0.0, 0.0][:LAGS]
        mu, omega, alpha, share, inverse_df, skew, lean, slope, load = padded
        weights = tuple(lag_weights(point, terms)[0].tolist())
        variance = (omega, alpha * (1.0 - lean), share * (1.0 - alpha))
        others = (1.0 / inverse_df, skew, 2.0 * alpha * lean, slope, load)
        return Parameters(mu, *variance, *others, weights[: terms.ar], weights[terms.ar :])

    def initial_state(self) -> State:
        return {
            "point": np.full(len(self.form.lower), np.nan),
            "memory": np.full(LAGGED + self.form.terms.ar + self.form.terms.ma, np.nan),
            "tail": np.full((2, len(self.tails)), np.nan),
            "predictions": np.zeros(1),
        }

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        schedule, carried, form = self.schedule(), self.carried, self.form
        block = history, self._predicted(history, fresh), self.choose_windows(history, fresh)
        point, tail, is_empirical = carried["point"], carried["tail"], self.options.empirical
        moments, counts, points, tails, failures = _walk_block(
            *block,
            fresh,
            tuple(schedule),
            schedule.most_fits(fresh),
            form.lower,
            form.upper,
            (*form.terms, *form[3:]),
            self.tails if is_empirical else _NO_TAILS,
            point,
            tail,
            carried["memory"],
        )
        self.refit_failures += failures
        self.fit_outcomes = counts[1]
        if len(points) > 1:
            if not is_empirical:
                tails[1:] = self._parametric_tails(points[1:])
            point[:], tail[:] = points[-1], tails[-1]
        losses = _losses(moments, counts, tails)
        return Forecasts(losses[0], losses[1])

    def _predicted(self, history: Floats, fresh: int) -> Floats:
        """Return the predictions as they were made at the time.

        A fit never sees in-sample values.
        """
        latest = self.predictions(history, fresh)
        if latest is None:
            return np.zeros(len(history) + 1)
        predictions = np.concatenate((self.carried["predictions"], latest))
        self.carried["predictions"] = predictions[-(self.kept + 1) :].copy()
        return predictions

    def _parametric_tails(self, points: Floats) -> list[Tail]:
        if self.form.terms.student:
            return [student_tail(self.tails, 1.0 / x[INVERSE_DF], x[SKEW]) for x in points]
        return [_normal_tail(tuple(self.tails.tolist()))]


@cache
def _normal_tail(tails: tuple[float, ...]) -> Tail:
    return normal_tail(np.array(tails))


@kernel
def _walk_block(
    history: Floats,
    predictions: Floats,
    windows: Ints,
    fresh: int,
    schedule: tuple[int, ...],
    most_fits: int,
    lower: Floats,
    upper: Floats,
    form: tuple[bool, bool, int, int, bool, int, int],
    edf_tails: Floats,
    point: Floats,
    tail: Floats,
    memory: Floats,
) -> tuple[Floats, Ints, Floats, Floats, int]:
    """Call `walk` with plain arguments, since passing records costs more than one bar's work."""
    moments, counts = np.empty((2, fresh)), np.zeros((2, fresh), np.int64)
    points, tails = np.empty((most_fits + 1, len(point))), np.empty((most_fits + 1, *tail.shape))
    for i in range(len(point)):
        points[0, i] = point[i]
    for j in range(tail.shape[1]):
        tails[0, 0, j], tails[0, 1, j] = tail[0, j], tail[1, j]
    fits, failures = walk(
        Block(history, predictions, windows),
        Schedule(*schedule),
        Form(lower, upper, Terms(form[0], form[1], form[2], form[3]), form[4], form[5], form[6]),
        edf_tails,
        memory,
        Path(moments[0], moments[1], counts[0], points, tails, counts[1]),
    )
    return moments, counts, points[: fits + 1], tails[: fits + 1], failures


@kernel
def _losses(moments: Floats, counts: Ints, tails: Floats) -> Floats:
    """Return VaR and ES as positive losses, of shape (2, bars, levels).

    `moments` (2, bars) holds the mean and the volatility, `counts[0]` each bar's fit, and `tails`
    (fits, 2, levels) each fit's standardised quantile and tail mean.
    """
    losses = np.empty((2, moments.shape[1], tails.shape[2]))
    for part, row, j in np.ndindex(losses.shape):
        losses[part, row, j] = -(moments[0, row] + moments[1, row] * tails[counts[0, row], part, j])
    return losses
