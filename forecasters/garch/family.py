"""Define the base GARCH model, which fits, filters, and takes the tail from its errors."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasters.compiled import lean_kernel
from forecasters.distributions import normal_tail, student_tail
from forecasters.garch.form import Form
from forecasters.garch.point import LAGS, lag_weights
from forecasters.garch.walk import LAGGED, Path, walk
from forecasters.predictors.option import PredictingForecaster
from forecasters.protocol import Floats, Ints, OptionsT, State
from forecasters.rows import Block, BlockResult
from forecasters.schedule import Schedule

_NO_TAILS, _NO_WINDOWS = np.empty(0), np.empty(0, np.int64)


class Parameters(NamedTuple):
    """A fit in the returns' own units, named as arch names them.

    `df` and `skew` mean something only for Student errors. `gamma` is added to alpha after a fall,
    or in EGARCH weighs the signed residual.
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

    def choose_windows(self, block: Block) -> Ints:
        """For each bar, how many returns a fit there takes. Empty for the schedule's window."""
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
        if terms.exponential:
            variance, others = (omega, alpha, share), (1.0 / inverse_df, skew, lean, 0.0, 0.0)
        return Parameters(mu, *variance, *others, weights[: terms.ar], weights[terms.ar :])

    def initial_state(self) -> State:
        return {
            "point": np.full(len(self.form.lower), np.nan),
            "memory": np.full(LAGGED + self.form.terms.ar + self.form.terms.ma, np.nan),
            "tail": np.full((2, len(self.tails)), np.nan),
            "predictions": np.zeros(1),
        }

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        bars, is_empirical = len(block.rows), self.options.empirical
        path = Path(np.empty((bars, 2)), np.empty((bars, 2)), np.empty(result.losses.shape))
        inputs = self._predicted(block), self.choose_windows(block), self.schedule(), self.form
        edf_tails = self.tails if is_empirical else _NO_TAILS
        walk(block, *inputs, edf_tails, state["point"], state["memory"], path, result)
        if self.form.terms.student:  # A cached kernel cannot call SciPy.
            for bar in np.flatnonzero(result.fits > 0).tolist():
                inverse_df, skew = path.shapes[bar]
                path.tails[bar] = student_tail(self.tails, 1.0 / inverse_df, skew)
        elif not is_empirical:
            path.tails[result.fits > 0] = self._normal_tail
        _write_losses(block.rows, path, state["tail"], result)

    def _predicted(self, block: Block) -> Floats:
        """A fit is given the predictions as they were made at the time, never fitted values."""
        if self.predictor is None:
            return self.predictions(block)
        predictions = np.concatenate((self.carried["predictions"], self.predictions(block)))
        self.carried["predictions"] = predictions[-(self.kept + 1) :].copy()
        return predictions

    @cached_property
    def _normal_tail(self) -> Floats:
        return np.array(normal_tail(self.tails))


@lean_kernel
def _write_losses(rows: Ints, path: Path, tails: Floats, result: BlockResult) -> None:
    """`tails` has the tail of each row's last good fit."""
    for bar, row in enumerate(rows):
        mean, sigma = path.moments[bar, 0], path.moments[bar, 1]
        for part in range(2):
            for j in range(tails.shape[2] if result.fits[bar] > 0 else 0):
                tails[row, part, j] = path.tails[bar, part, j]
            for j in range(tails.shape[2]):
                result.losses[bar, part, j] = -(mean + sigma * tails[row, part, j])
