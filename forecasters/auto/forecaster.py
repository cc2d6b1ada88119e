"""`auto`: its options, and how its filter, its tail and its members are put together."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from numpy.typing import NDArray

from forecasters.auto.blend import Blend, run_blend
from forecasters.auto.tail import rolling_pareto
from forecasters.auto.volatility import Filter, initial_filter, run_filter
from forecasters.garch.forecaster import Garch, GarchOptions
from forecasters.protocol import Floats, Forecaster, Forecasts, Options, Series, State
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
        self._gjr = Garch(replace(GJR, window=options.window, warmup=options.warmup), levels)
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
        carried, returns = self.carried, history[len(history) - fresh :]
        sizes, residuals = run_filter(returns, Filter(*(carried[k] for k in Filter._fields)))
        teaches = ~np.isnan(residuals)
        known = np.concatenate((carried["residuals"], residuals[teaches]))
        carried["residuals"] = known[-self.options.window :].copy()
        tails = rolling_pareto(known, int(teaches.sum()), self.options.window, self.tails)

        own = np.empty((2, 2, fresh + 1, len(self.tails)))
        own[:, :, :1] = carried["standing"]
        own[0, :, 1:] = sizes[:, None] * tails[:, teaches.cumsum()]
        own[0, :, 1 : max(self.options.warmup - self.seen, 0)] = np.nan
        # It reads our history, so that only one copy is stored.
        self._gjr.seen = self.seen
        own[1, :, 1:] = self._gjr.forecast(history, fresh)
        carried["standing"] = own[:, :, -1:].copy()
        var, es = self._blend(own, np.where(teaches, returns, np.nan))[:, 1:]
        return Forecasts(var, es)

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
        state = Blend(self.carried["evidence"], self.carried["correction"])
        return run_blend(parts, returns, self.tails, self._shallow_first, self.options.gain, state)
