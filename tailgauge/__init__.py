"""A streaming market-risk monitor. The names exported here are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING

from tailgauge.shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

if TYPE_CHECKING:
    from streams.errors import TailgaugeError
    from tailgauge.api import (
        Backtest,
        Forecaster,
        Monitor,
        Options,
        RiskReport,
        evaluate,
        register,
        replay,
        risk,
    )

__version__ = "0.1.0"
__all__ = [
    "Backtest",
    "Forecaster",
    "Monitor",
    "Options",
    "RiskReport",
    "TailgaugeError",
    "evaluate",
    "register",
    "replay",
    "risk",
]


def __getattr__(name: str) -> object:
    """Import on first use, so that `tailgauge --help` does not wait for numba and polars."""
    if name in __all__:
        return getattr(import_module("tailgauge.api"), name)
    raise AttributeError(f"module 'tailgauge' has no attribute {name!r}")
