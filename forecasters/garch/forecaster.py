"""GARCH(1,1) walked forward: filter every bar, refit on schedule."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from forecasters.compiled import kernel
from forecasters.distributions import Tail, empirical_tail, normal_tail, student_tail
from forecasters.garch.estimate import Form, fit, make_form, without_halts
from forecasters.garch.likelihood import ALPHA, INVERSE_DF, MU, OMEGA, SHARE, SIZE, SKEW
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, State
from forecasters.schedule import (
    FittedOptions,
    Schedule,
    explore_is_due,
    fit_is_due,
    has_enough_moves,
)


class GarchOptions(FittedOptions, frozen=True, kw_only=True):
    dist: Annotated[Literal["normal", "t", "skewt", "edf"], Meta(description="errors")] = "normal"
    mean: Annotated[Literal["constant", "zero"], Meta(description="mean return")] = "constant"
    start: Annotated[
        Literal["backcast", "sample"], Meta(description="variance before the window")
    ] = "backcast"

    @property
    def empirical(self) -> bool:
        return self.dist == "edf"


class Parameters(NamedTuple):
    """A fit in the returns' own units. `df` and `skew` mean something only for Student errors."""

    mu: float
    omega: float
    alpha: float
    beta: float
    df: float
    skew: float


class Garch(Forecaster[GarchOptions]):
    """GARCH(1,1) by maximum likelihood: h <- omega + alpha * (r - mu)^2 + beta * h.

    `dist=skewt` is Hansen's skewed t. `dist=edf` fits with normal errors, then takes the tail of
    that fit's standardised residuals.
    """

    options_type = GarchOptions

    def __init__(self, options: GarchOptions, levels: Sequence[float]) -> None:
        super().__init__(options, levels)
        self._form = make_form(
            constant_mean=options.mean == "constant",
            dist=options.dist,
            backcast=options.start == "backcast",
        )

    @property
    def parameters(self) -> Parameters:
        """The last good fit; NaN before the first."""
        mu, omega, alpha, share, inverse_df, skew = self.carried["point"].tolist()
        return Parameters(mu, omega, alpha, share * (1.0 - alpha), 1.0 / inverse_df, skew)

    def _initial_state(self) -> State:
        return {
            "point": np.full(SIZE, np.nan),
            "variance": np.full(1, np.nan),
            "tail": np.full((2, len(self.tails)), np.nan),
        }

    def _forecast(self, history: Floats, fresh: int) -> Forecasts:
        schedule = self.options.schedule(self.seen)
        most_fits = schedule.most_fits(fresh)
        path = _Path(
            sigma=np.empty(fresh),
            fit=np.empty(fresh, dtype=np.int64),
            points=np.empty((most_fits + 1, SIZE)),
            tails=np.empty((most_fits + 1, 2, len(self.tails))),
        )
        path.points[0], path.tails[0] = self.carried["point"], self.carried["tail"]
        edf_tails = self.tails if self.options.empirical else self.tails[:0]
        fits, failures = _walk(
            history, schedule, self._form, edf_tails, self.carried["variance"], path
        )
        self.refit_failures += failures
        if not self.options.empirical:
            for index in range(1, fits + 1):
                path.tails[index] = self._parametric_tail(path.points[index])
        self.carried["point"][:], self.carried["tail"][:] = path.points[fits], path.tails[fits]

        losses = -(
            path.points[path.fit, MU, None, None] + path.sigma[:, None, None] * path.tails[path.fit]
        )
        return Forecasts(losses[:, 0], losses[:, 1])

    def _parametric_tail(self, point: Floats) -> Tail:
        if self._form.student:
            return student_tail(self.tails, 1.0 / point[INVERSE_DF], point[SKEW])
        return normal_tail(self.tails)


class _Path(NamedTuple):
    """A block's volatility and the fit in force at each bar. Fit 0 is the one carried in."""

    sigma: Floats
    fit: Ints
    points: Floats
    tails: Floats


@kernel
def _walk(
    history: Floats,
    schedule: Schedule,
    form: Form,
    edf_tails: Floats,
    variance: Floats,
    path: _Path,
) -> tuple[int, int]:
    """Fill `path`, and give the number of good and of failed fits."""
    point = path.points[0].copy()
    fits = failures = 0
    for row in range(len(path.sigma)):
        end = len(history) - len(path.sigma) + row + 1
        variance[0] = _next_variance(point, variance[0], history[end - 1])
        if fit_is_due(schedule, row, not math.isnan(point[MU])):
            window, h = history[max(end - schedule.window, 0) : end], math.nan
            if has_enough_moves(window):
                window = without_halts(window)
                h = fit(window, form, point, explore_is_due(schedule, row))
            if math.isnan(h):
                failures += 1
            else:
                fits += 1
                for i in range(SIZE):
                    path.points[fits, i] = point[i]
                variance[0] = _refilter(window, point, h, edf_tails, path.tails[fits])
        path.sigma[row], path.fit[row] = math.sqrt(variance[0]), fits
    return fits, failures


@kernel
def _refilter(window: Floats, point: Floats, h: float, edf_tails: Floats, tail: Floats) -> float:
    """Run a new fit through its window. Give the next variance, and the residuals' `tail`."""
    residuals = np.empty(len(window))
    for t in range(len(window)):
        residuals[t] = (window[t] - point[MU]) / math.sqrt(h)
        h = _next_variance(point, h, window[t])
    if len(edf_tails):
        residuals.sort()
        for j in range(len(edf_tails)):
            tail[0, j], tail[1, j] = empirical_tail(residuals, edf_tails[j])
    return h


@kernel
def _next_variance(point: Floats, h: float, r: float) -> float:
    beta = point[SHARE] * (1.0 - point[ALPHA])
    return float(point[OMEGA] + point[ALPHA] * (r - point[MU]) ** 2 + beta * h)
