"""`auto`: its options, and how its filter, its tail and its members are put together."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from numpy.typing import NDArray

from forecasters.auto.blend import blend
from forecasters.auto.tail import pareto_tail, widenings
from forecasters.auto.volatility import (
    PRIOR,
    Filter,
    filter_of,
    filter_return,
    initial_filter,
    lift_of_details,
    upgraded_filter,
)
from forecasters.compiled import lean_kernel
from forecasters.details import ENDS_SESSION
from forecasters.garch.forecaster import Garch, GarchOptions
from forecasters.protocol import Floats, Forecasts, Ints, Options, Series, State
from forecasters.rows import Block, BlockResult, RowForecaster
from forecasters.schedule import FitWarmup, FitWindow
from forecasters.sorted_window import ascending, make_window, pop_window, push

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


class Auto(RowForecaster[AutoOptions]):
    """The recommended model: a self-tuning filter of returns and ranges, blended with GJR-GARCH.

    `members` adds other configured models to the blend. Its breach rate corrects its scale.
    """

    options_type = AutoOptions

    def __init__(
        self, options: AutoOptions, levels: Sequence[float], series: Series | None = None
    ) -> None:
        self._gjr = Garch(replace(GJR, window=options.window, warmup=options.warmup), levels)
        super().__init__(options, levels, series)
        self._shallow_first = np.argsort(-self.tails)

    @property
    def takes_many_rows(self) -> bool:
        return not self.options.members

    def corrections(self, state: State, rows: Ints) -> Floats:
        factors: Floats = np.exp(state["correction"][rows])
        return factors

    def initial_state(self) -> State:
        members, levels = 2 + len(self.options.member_labels), len(self.tails)
        return {
            **initial_filter(),
            **make_window(self.options.window),
            **{_GJR + name: array for name, array in self._gjr.initial_state().items()},
            "evidence": np.zeros((members, levels)),
            "correction": np.zeros(levels),
            "standing": np.full((2, 2, 1, levels), np.nan),
        }

    def forecast_rows(self, block: Block, state: State, result: BlockResult) -> None:
        gjr = BlockResult.blank(len(block.rows), len(self.tails))
        self._gjr.forecast_rows(block, {key: state[_GJR + key] for key in self._gjr.carried}, gjr)
        filters = Filter._make(map(state.__getitem__, Filter._fields))
        arrays = _AutoState._make(map(state.__getitem__, _AutoState._fields))
        terms = (self.options.warmup, self.tails, self._shallow_first, self.options.gain)
        count, figures = arrays.evidence.shape[1], (2, len(self.tails))
        scratch = (
            np.empty((count, *figures)),
            np.empty(figures),
            np.empty(count),
            np.empty(len(PRIOR)),
        )
        supplied = self._take_supplied()
        _forecast(block, gjr.losses, supplied, *terms, filters, arrays, scratch, result.losses)

    def restate(self) -> Forecasts:
        """The forecast of the next return, once `supplied` holds a member's that has come late."""
        carried, blended = self.carried, np.empty((2, len(self.tails)))
        members = np.concatenate((carried["standing"], self._take_supplied()))[:, :, 0].copy()
        terms = (self.tails, self._shallow_first, self.options.gain)
        learnt = carried["evidence"], carried["correction"]
        blend(members, math.nan, *terms, *learnt, blended, np.empty(len(members)))
        return Forecasts(*(blended[:, None] + 0.0))

    def save(self) -> State:
        residuals = pop_window(state := super().save())
        return state | {"residuals": residuals}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        window = make_window(self.options.window, state["residuals"])
        super().restore(
            {**state, **window, **({} if "ranges" in state else upgraded_filter(state))}
        )

    def _take_supplied(self) -> Floats:
        supplied, self.supplied = self.supplied, None
        if supplied is None:
            return np.empty((0, 2, 1, len(self.tails)))
        return np.ascontiguousarray(supplied)


class _AutoState(NamedTuple):
    window: Floats
    """The filter's residuals."""
    pushed: Ints
    evidence: Floats
    correction: Floats
    standing: Floats
    """The last forecasts of the filter and of GJR: by those two, VaR or ES, 1, and level."""


@lean_kernel
def _forecast(
    block: Block,
    gjr: Floats,
    supplied: Floats,
    warmup: int,
    tails: Floats,
    shallow_first: Ints,
    gain: float,
    filters: Filter,
    state: _AutoState,
    scratch: tuple[Floats, Floats, Floats, Floats],
    losses: Floats,
) -> None:
    members, pareto, counted, kalman_gain = scratch
    for bar, row in enumerate(block.rows):
        volatility, details = filter_of(filters, row), block.details[bar]
        window, pushed, standing = state.window[row], state.pushed[row], state.standing[row]
        r = block.history[block.ends[bar] - 1]
        size, residual = filter_return(r, details, volatility, kalman_gain)
        if not math.isnan(residual):
            push(window, pushed, residual)
            # Learn from how the last forecasts did on this return.
            _gather(standing, supplied, bar, members)
            learnt = state.evidence[row], state.correction[row]
            blend(members, r, tails, shallow_first, gain, *learnt, losses[bar], counted)
        pareto_tail(ascending(window, pushed), tails, pareto)
        size, is_night = size if block.seen[bar] >= warmup else math.nan, details[ENDS_SESSION] == 1
        lift = math.nan if is_night else lift_of_details(volatility)  # GJR sees only closes.
        for j, tail in enumerate(tails):
            for part, widening in enumerate(widenings(tail, is_night)):
                standing[0, part, 0, j] = size * pareto[part, j] * widening
                standing[1, part, 0, j] = gjr[bar, part, j] * lift
        _gather(standing, supplied, bar + 1, members)
        learnt = state.evidence[row], state.correction[row]
        blend(members, math.nan, tails, shallow_first, gain, *learnt, losses[bar], counted)


@lean_kernel
def _gather(standing: Floats, supplied: Floats, bar: int, members: Floats) -> None:
    """Put every member's forecast of this bar's return into `members`."""
    for k in range(len(members)):
        for part in range(2):
            for j in range(members.shape[2]):
                members[k, part, j] = (
                    standing[k, part, 0, j] if k < 2 else supplied[k - 2, part, bar, j]
                )
