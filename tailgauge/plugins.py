"""Users' own models: registering one, and loading the files that do so."""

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
    """A decorator that makes a function, or a subclass of `Forecaster`, the model `name`.

    The function is called after each bar as `f(returns, levels)`, with the window of past returns.
    It gives an array with the VaR at each level, or a tuple of that and the ES, as positive losses.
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


def try_out(model: Model, levels: Sequence[float]) -> None:
    """Our own models have a test suite. A user's gets the heart of it before it is trusted."""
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
