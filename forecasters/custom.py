"""Models of a user's own: a function or a class, checked as the built-in models are tested."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from forecasters.details import HIGH, LOW, OPEN, Ranges, unknown_details
from forecasters.protocol import Floats, Forecaster, Forecasts, Options, State, give_details

Function = Callable[..., Any]


@dataclass(eq=False)
class ModelCall:
    model: str
    symbol: str


CALLS: dict[int, ModelCall] = {}
"""By thread, the call of a user's model that is under way. A host watches it for one that hangs."""


@contextmanager
def calling(model: str, symbol: str) -> Iterator[None]:
    """List this thread in CALLS while it runs a user's code."""
    CALLS[thread := threading.get_ident()] = ModelCall(model, symbol)
    try:
        yield
    finally:
        del CALLS[thread]


class FunctionForecaster(Forecaster[Options]):
    """It gives its function only past returns, so the function cannot look ahead."""

    function: ClassVar[Function]
    wants_ranges: ClassVar[bool] = False

    def initial_state(self) -> State:
        return {"ranges": np.full((3, self.options.window), np.nan)} if self.wants_ranges else {}

    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        var, es = np.full((2, fresh, len(self.tails)), np.nan)
        if self.wants_ranges:
            ranges = np.hstack([self.carried["ranges"], self.ranges()])
            self.carried["ranges"] = ranges[:, fresh:].copy()
        for row in range(max(self.options.warmup - self.seen - 1, 0), fresh):
            window = history[: len(history) - fresh + row + 1][-self.options.window :]
            if call := CALLS.get(thread := threading.get_ident()):
                CALLS[thread] = replace(call)  # A long block is many calls, and no hang.
            asked = {}
            if self.wants_ranges:
                own = ranges[:, : self.options.window + row + 1][:, -len(window) :]
                asked["ranges"] = Ranges(*own.copy())
            answer = type(self).function(window.copy(), np.round(1.0 - self.tails, 15), **asked)
            parts = answer if isinstance(answer, tuple) else (answer,)
            if len(parts) > 2 or any(np.size(part) != len(self.tails) for part in parts):
                raise ValueError(
                    f"give an array with a VaR for each of the {len(self.tails)} levels, or a "
                    "tuple of two such arrays, VaR and ES"
                )
            for figures, part in zip((var, es), parts, strict=False):
                figures[row] = np.ravel(part)
        return Forecasts(var, es)


def forecaster_of(function: Function) -> type[FunctionForecaster]:
    """`function(returns, levels)` gives a VaR for each level, or a tuple of VaRs and ESs."""
    summary = inspect.getdoc(function) or "A model of your own."
    members = {"function": function, "__doc__": summary, "wants_ranges": _wants_ranges(function)}
    return type("Function", (FunctionForecaster,), members)


def _wants_ranges(function: Function) -> bool:
    try:
        parameter = inspect.signature(function).parameters.get("ranges")
    except ValueError:  # Some compiled functions have no signature.
        return False
    return parameter is not None and parameter.default is parameter.empty


def checked_advance(forecaster: Forecaster[Any], history: Floats, fresh: int) -> Forecasts:
    """Raise ValueError unless the forecasts can be scored. None count during the warm-up."""
    waiting = max(forecaster.options.warmup - forecaster.seen - 1, 0)
    var, es = (
        np.array(part, dtype=np.float64) for part in forecaster.advance(history.copy(), fresh)
    )
    shape = (fresh, len(forecaster.tails))
    if var.shape != shape or es.shape != shape:
        raise ValueError(f"VaR and ES must have the shape {shape}: a row a bar, a column a level")
    var[:waiting] = es[:waiting] = np.nan
    if np.isinf(var).any() or np.isinf(es).any():
        raise ValueError("a forecast is infinite. Give NaN where there is none")
    if (es < var - 1e-12 * np.abs(var)).any():
        raise ValueError("ES is below VaR. Give both as positive losses: 0.023 is a 2.3% loss")
    for name, array in forecaster.carried.items():
        if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in "biufc":
            raise ValueError(f"{name!r} cannot be stored. Keep arrays of numbers in self.carried")
    return Forecasts(var, es)


def audit(build: Callable[[], Forecaster[Any]]) -> None:
    """Try a model on simulated returns. Raise ValueError if it has the wrong sign or looks ahead.

    A replay hands a class the whole tape at once, so a slip of an index would read the future.
    """
    whole, stepwise = build(), build()
    warmup = whole.options.warmup
    is_function = isinstance(whole, FunctionForecaster)
    returns = 0.01 * np.random.default_rng(0).standard_t(5, warmup + (0 if is_function else 30))
    details, wicks = (
        unknown_details(len(returns)),
        np.random.default_rng(1).random((2, len(returns))),
    )
    details[:, OPEN], details[:, HIGH] = 0.0, np.maximum(returns, 0.0) + 0.01 * wicks[0]
    details[:, LOW] = np.minimum(returns, 0.0) - 0.01 * wicks[1]
    give_details(whole, details)
    at_once = np.array(checked_advance(whole, returns, len(returns)))
    if (at_once[0, -1, whole.tails <= 0.25] < 0.0).any():
        raise ValueError("VaR is negative. Give it as a positive loss: 0.023 is a 2.3% loss")
    if is_function:
        return
    pieces = []
    for block in np.split(returns, range(warmup, len(returns))):
        state, stepwise = stepwise.save(), build()
        stepwise.restore(state)
        history = returns[max(stepwise.seen - stepwise.kept, 0) : stepwise.seen + len(block)]
        give_details(stepwise, details[stepwise.seen : stepwise.seen + len(block)])
        pieces.append(np.array(checked_advance(stepwise, history, len(block))))
    if not np.allclose(np.concatenate(pieces, axis=1), at_once, 1e-9, 0.0, equal_nan=True):
        raise ValueError(
            "it forecasts differently bar by bar than in one block, so it looks ahead or loses "
            "state. Use only the returns up to each row, and keep state in self.carried"
        )
