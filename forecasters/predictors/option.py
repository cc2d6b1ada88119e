"""Define the `predictor=` option, and the base class of the models that take it."""

from collections.abc import Collection, Mapping, Sequence
from importlib.util import find_spec
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from forecasters.predictors.walk import FIRST_FIT, Predictor
from forecasters.protocol import (
    MOST_RETURNS,
    Floats,
    Options,
    OptionsT,
    Series,
    State,
    idle_key,
)
from forecasters.rows import Block, RowForecaster

_PREFIX = "predictor."


class PredictingOptions(Options, frozen=True, kw_only=True):
    predictor: Annotated[
        Literal["none", "arima", "ensemble"], Meta(description="predicts the next return")
    ] = "none"
    predictor_refit: Annotated[
        int, Meta(ge=0, le=MOST_RETURNS, description="bars between its fits; 0 fits once")
    ] = 21
    arima_p: Annotated[int, Meta(ge=0, le=24, description="its autoregressive lags")] = 12
    arima_q: Annotated[int, Meta(ge=0, le=24, description="its moving-average lags")] = 12
    search: Annotated[Literal["random", "full"], Meta(description="the ensemble's tuning")] = (
        "random"
    )
    budget: Annotated[int, Meta(ge=1, le=200, description="random points tried on each grid")] = 4

    def problem(self, given: Collection[str]) -> str | None:
        if self.predictor != "none" and self.warmup < FIRST_FIT:
            return f"a predictor needs {FIRST_FIT} returns, so raise window and warmup to that"
        if self.predictor == "ensemble" and find_spec("sklearn") is None:
            return 'the ensemble needs scikit-learn. In the source folder, run pip install ".[ml]"'
        return (
            idle_key(given, ["predictor_refit"], "a predictor=", self.predictor != "none")
            or idle_key(given, ["arima_p", "arima_q"], "predictor=arima", self.predictor == "arima")
            or idle_key(
                given, ["search", "budget"], "predictor=ensemble", self.predictor == "ensemble"
            )
            or idle_key(given, ["budget"], "search=random", self.search == "random")
        )


class PredictingForecaster(RowForecaster[OptionsT]):
    """Models of one series that ask for the same predictor share it. Each stores a copy of it."""

    def __init__(
        self, options: OptionsT, levels: Sequence[float], series: Series | None = None
    ) -> None:
        super().__init__(options, levels, series)
        self.predictor: Predictor | None = None
        if isinstance(options, PredictingOptions) and options.predictor != "none":
            self.predictor = _shared_predictor(options, self.series)
        self._failures_counted = 0

    @property
    def takes_many_rows(self) -> bool:
        return self.predictor is None

    def predictions(self, block: Block) -> Floats:
        """The prediction made after each bar; empty with no predictor. Call it once a block."""
        if self.predictor is None:
            return np.empty(0)
        predictions = self.predictor.predict(self.seen, block.history[block.ends - 1])
        self.refit_failures += self.predictor.failures - self._failures_counted
        self._failures_counted = self.predictor.failures
        return predictions

    def save(self) -> State:
        stored = self.predictor.save() if self.predictor else {}
        return super().save() | {_PREFIX + name: array for name, array in stored.items()}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore(state)
        if self.predictor:
            self.predictor.restore(
                {k.removeprefix(_PREFIX): v for k, v in state.items() if k.startswith(_PREFIX)}
            )
            self._failures_counted = self.predictor.failures


def _shared_predictor(options: PredictingOptions, series: Series) -> Predictor:
    """Get the series' predictor.

    statsmodels and scikit-learn take seconds to import, so they are imported only here.
    """
    key: tuple[Any, ...]
    if options.predictor == "arima":
        from forecasters.predictors.arima import Arima

        key = (Arima, options.arima_p, options.arima_q)
    else:
        from forecasters.predictors.ensemble import Ensemble

        key = (Ensemble, options.budget if options.search == "random" else None)
    predictor: Predictor = key[0](options.predictor_refit, series.seed, *key[1:])
    shared: Predictor = series.shared.setdefault((*key, options.predictor_refit), predictor)
    return shared
