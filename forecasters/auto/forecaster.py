"""`auto`: its options, and how its filter, its tail and its members are put together."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from numpy.typing import NDArray

from forecasters.auto.blend import Blend, run_blend
from forecasters.auto.tail import rolling_pareto
from forecasters.auto.volatility import Filter, initial_filter, run_filter
from forecasters.compiled import kernel
from forecasters.garch.forecaster import Garch, GarchOptions
from forecasters.protocol import Floats, Forecaster, Forecasts, Ints, Options, Series, State
from forecasters.schedule import FitWarmup, FitWindow

GJR = GarchOptions(dist="edf", asymmetric=True, refit=250)
_GJR = "gjr "


class AutoOptions(Options, frozen=True, kw_only=True):
    window: FitWindow = 1000
    warmup: FitWarmup = 250
    members: Annotated[str, Meta(description="other models to blend in, joined by +")] = ""
    gain: Annotated[
        float, Meta(ge=0, le=0.1, description="how fast it corrects its breach rate; 0 never")
    ] = 0.005

    @property
    def member_labels(self) -> tuple[str, ...]:
        return tuple(label.strip() for label in self.members.split("+")) if self.members else ()

    def problem(self, given: Collection[str]) -> str | None:
        labels = self.member_labels
        if "" in labels or len(set(labels)) < len(labels):
            return "name each member once, as in members=gas+timesfm"
        return None


class Auto(Forecaster[AutoOptions]):
    """The recommended model: a self-tuning filter with a Pareto tail, blended with GJR-GARCH.

    `members` adds other configured models to the blend. Its breach rate corrects its scale.
    """

    options_type = AutoOptions

    def __init__(
        self, options: AutoOptions, levels: Sequence[float], series: Series | None = None
    ) -> None:
        super().__init__(options, levels, series)
        gjr = replace(GJR, window=options.window, warmup=options.warmup)
        self._gjr = Garch(gjr, levels, self.series)
        self._shallow_first = np.argsort(-self.tails)

    @property
    def correction(self) -> Floats:
        return np.exp(self.carried["correction"])

    def initial_state(self) -> State:
        blended, levels = 2 + len(self.options.member_labels), len(self.tails)
        return {
            **initial_filter(),
            **Blend(np.zeros((blended, levels)), np.zeros(levels))._asdict(),
            "residuals": np.empty(0),
            "standing": np.full((2, 2, 1, levels), np.nan),
        }

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        carried, window = self.carried, self.options.window
        state, returns = map(carried.__getitem__, Filter._fields), history[len(history) - fresh :]
        sizes, lessons, known = _filter(returns, carried["residuals"], *state)
        tails = rolling_pareto(known, len(known) - len(carried["residuals"]), window, self.tails)
        carried["residuals"] = known[-window:].copy()
        # It reads our history, so that only one copy is stored.
        self._gjr.seen = self.seen
        gjr, waiting = self._gjr.forecast(history, fresh), self.options.warmup - self.seen - 1
        blended = self._blend(
            _parts(carried["standing"], sizes, lessons, tails, *gjr, waiting), lessons
        )
        return Forecasts(blended[0, 1:], blended[1, 1:])

    def restate(self) -> Forecasts:
        """The forecast of the next return, once `supplied` holds a member's that has come late."""
        var, es = self._blend(self.carried["standing"], np.empty(0)) + 0.0
        return Forecasts(var, es)

    def save(self) -> State:
        return super().save() | {_GJR + k: array.copy() for k, array in self._gjr.carried.items()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore(state)
        self._gjr.carried = {name: state[_GJR + name].copy() for name in self._gjr.carried}

    def _blend(self, own: Floats, returns: Floats) -> Floats:
        parts = own if self.supplied is None else np.concatenate((own, self.supplied))
        self.supplied = None
        state = self.carried["evidence"], self.carried["correction"]
        return _blend(parts, returns, self.tails, self._shallow_first, self.options.gain, *state)


# These take bare arrays, since a call with records costs more than one bar's work.
@kernel
def _filter(
    returns: Floats,
    earlier: Floats,
    memory: Floats,
    features: Floats,
    weights: Floats,
    covariance: Floats,
    jumps: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The sizes; the returns, with NaN for one that teaches nothing; and all the residuals."""
    sizes, residuals = run_filter(returns, Filter(memory, features, weights, covariance, jumps))
    is_idle = np.isnan(residuals)
    return sizes, np.where(is_idle, np.nan, returns), np.concatenate((earlier, residuals[~is_idle]))


@kernel
def _parts(
    standing: Floats,
    sizes: Floats,
    lessons: Floats,
    tails: Floats,
    var: Floats,
    es: Floats,
    waiting: int,
) -> Floats:
    """Its own two members, as `run_blend` takes them. Their last row is left in `standing`."""
    parts, taught = np.empty((2, 2, len(sizes) + 1, var.shape[1])), 0
    for member, part, j in np.ndindex(2, 2, var.shape[1]):
        parts[member, part, 0, j] = standing[member, part, 0, j]
    for row, size in enumerate(sizes):
        taught += not math.isnan(lessons[row])
        for j in range(var.shape[1]):
            for part in range(2):
                parts[0, part, row + 1, j] = (
                    size * tails[part, taught, j] if row >= waiting else np.nan
                )
            parts[1, 0, row + 1, j], parts[1, 1, row + 1, j] = var[row, j], es[row, j]
    for member, part, j in np.ndindex(2, 2, var.shape[1]):
        standing[member, part, 0, j] = parts[member, part, len(sizes), j]
    return parts


@kernel
def _blend(
    parts: Floats,
    returns: Floats,
    tails: Floats,
    shallow_first: Ints,
    gain: float,
    evidence: Floats,
    correction: Floats,
) -> Floats:
    return run_blend(parts, returns, tails, shallow_first, gain, Blend(evidence, correction))
