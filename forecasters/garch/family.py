"""What the GARCH models share: a form is fitted and filtered, and its errors give the tail."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasters.distributions import Tail, normal_tail, student_tail
from forecasters.garch.form import Form
from forecasters.garch.point import INVERSE_DF, LAGS, SKEW, lag_weights
from forecasters.garch.walk import LAGGED, Block, Path, walk
from forecasters.predictors.option import PredictingForecaster
from forecasters.protocol import Floats, Forecasts, Ints, OptionsT, State
from forecasters.schedule import Schedule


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
        """As `Block.windows`."""
        return np.empty(0, dtype=np.int64)

    @cached_property
    def form(self) -> Form:
        return self.make_form()

    @property
    def parameters(self) -> Parameters:
        """The last good fit; NaN before the first."""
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
        schedule, carried = self.schedule(), self.carried
        block = Block(history, self._predicted(history, fresh), self.choose_windows(history, fresh))
        most_fits = schedule.most_fits(fresh)
        path = Path(
            mean=np.empty(fresh),
            sigma=np.empty(fresh),
            fit=np.empty(fresh, dtype=np.int64),
            points=np.empty((most_fits + 1, len(carried["point"]))),
            tails=np.empty((most_fits + 1, 2, len(self.tails))),
            outcome=np.zeros(fresh, dtype=np.int64),
        )
        path.points[0], path.tails[0] = carried["point"], carried["tail"]
        edf_tails = self.tails if self.options.empirical else self.tails[:0]
        fits, failures = walk(block, schedule, self.form, edf_tails, carried["memory"], path)
        self.refit_failures += failures
        self.fit_outcomes = path.outcome
        if not self.options.empirical:
            for index in range(1, fits + 1):
                path.tails[index] = self._parametric_tail(path.points[index])
        carried["point"][:], carried["tail"][:] = path.points[fits], path.tails[fits]

        losses = -(path.mean[:, None, None] + path.sigma[:, None, None] * path.tails[path.fit])
        return Forecasts(losses[:, 0], losses[:, 1])

    def _predicted(self, history: Floats, fresh: int) -> Floats:
        """A fit is given the predictions as they were made at the time, never fitted values."""
        latest = self.predictions(history, fresh)
        if latest is None:
            return np.zeros(len(history) + 1)
        predictions = np.concatenate((self.carried["predictions"], latest))
        self.carried["predictions"] = predictions[-(self.kept + 1) :].copy()
        return predictions

    def _parametric_tail(self, point: Floats) -> Tail:
        if self.form.terms.student:
            return student_tail(self.tails, 1.0 / point[INVERSE_DF], point[SKEW])
        return normal_tail(self.tails)
