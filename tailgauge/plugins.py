"""Registers and validates users' models, and loads the plugins that define them."""

import runpy
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from forecasters import registry
from forecasters.custom import audit, forecaster_of
from forecasters.protocol import Forecaster
from forecasters.registry import Model, ModelError
from streams.errors import TailgaugeError

Custom = TypeVar("Custom", bound=Callable[..., Any])


def register(name: str) -> Callable[[Custom], Custom]:
    """Return a decorator that registers a function, or a subclass of `Forecaster`, as a model.

    The function is called after each bar as `f(returns, levels)`, with the window of past returns.
    It returns an array with the VaR at each level, or a tuple of that and the ES, as positive
    losses. NaN means no forecast. With a third parameter named `ranges`, it is also given the
    window's `ranges.open`, `ranges.high` and `ranges.low`, as returns from the close before.

    Args:
        name: The model's name in `models=` and `--model`. Registering a name again replaces it.

    Example:
        >>> import numpy as np
        >>> import tailgauge
        >>> from arch.data import sp500
        >>> @tailgauge.register("quantile")
        ... def quantile(returns, levels):
        ...     return -np.quantile(returns, 1 - levels)
        >>> prices = sp500.load()["Adj Close"]["2016":]
        >>> result = tailgauge.replay(prices, models=["quantile:window=500"], levels=[0.99])
        >>> result.summary.select("model", "observations").row(0)
        ('quantile:window=500', 253)
    """
    if not isinstance(name, str):
        raise TailgaugeError('Give the model a name, as in @tailgauge.register("mine").')

    def add(model: Custom) -> Custom:
        if not callable(model) or (isinstance(model, type) and not issubclass(model, Forecaster)):
            raise TailgaugeError("Register a function, or a subclass of tailgauge.Forecaster.")
        try:
            registry.register(name, model if isinstance(model, type) else forecaster_of(model))
        except ModelError as error:
            raise TailgaugeError(str(error)) from None
        return model

    return add


def validate_model(model: Model, levels: Sequence[float]) -> None:
    """Run a user's model on simulated returns, and refuse a wrong sign or look-ahead."""
    if model.is_custom:
        try:
            audit(partial(model.build, levels))
        except Exception as error:
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            raise TailgaugeError(
                f"Model {model.label!r} failed on a trial with simulated returns: "
                f"{kind}{str(error).rstrip('.')}."
            ) from error


@cache
def load_plugin(plugin: str) -> None:
    """Run a .py file, or import a module, which registers models."""
    try:
        if plugin.endswith(".py"):
            runpy.run_path(plugin, run_name=Path(plugin).stem)
        else:
            import_module(plugin)
    except Exception as error:
        raise TailgaugeError(
            f"The plugin {plugin} cannot be loaded: {type(error).__name__}: {error}. Give --plugin "
            "a .py file that runs on its own, or an installed module."
        ) from error
