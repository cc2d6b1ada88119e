"""A closed bar as the bar log keeps it, and the settings that it was made under."""

from collections.abc import Iterable
from functools import cache
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Flags, Floats, Ints
from streams.core.bars.builder import Bars
from streams.core.config import Config
from streams.core.scoring.forecast_history import BREACH, UNSCORED, WITHIN, PastForecasts

Entries = NDArray[Any]
"""An array of `entry_type`, the oldest bar first."""

_INPUTS = [
    ("bar", "<i8"),  # Its start.
    ("time", "<i8"),  # Of the tick that was its close.
    ("price", "<f8"),  # NaN for a warm-up on returns.
    ("ranges", "<f8", (3,)),  # Its open, high and low.
    ("growth", "<f8"),
    ("change", "<f8"),  # Its return. This and the growth are NaN for a very first bar.
    ("value", "<f8"),  # Of a portfolio, the money that its return and forecasts are fractions of.
    ("is_scored", "?"),  # False in a warm-up.
    ("is_restated", "?"),
]


@cache
def entry_type(columns: int) -> np.dtype[Any]:
    """`held` has the forecasts that the bar was scored against, by VaR or ES and column."""
    return np.dtype([*_INPUTS, ("held", "<f8", (2, columns))])


class Setup(msgspec.Struct, frozen=True):
    """The settings that may change under stored state, and that recomputing a bar depends on."""

    models: tuple[tuple[str, str], ...]
    """Each one's label and definition."""
    levels: tuple[float, ...]
    test_window: int
    false_alarm_every: int
    portfolio_window: int
    portfolio_decay: float
    positions: int = 0
    """Of a portfolio, a digest of its rows in the file of positions."""

    @classmethod
    def of(cls, config: Config, portfolio: str | None = None) -> Self:
        books, positions = config.portfolios, 0
        if portfolio is not None:
            config, positions = config.for_portfolios(), books.digest(portfolio)
        return cls(
            tuple(config.definitions.items()),
            config.levels,
            config.test_window,
            config.false_alarm_every,
            books.options.window,
            books.options.decay,
            positions,
        )

    @property
    def entry_type(self) -> np.dtype[Any]:
        return entry_type(len(self.models) * len(self.levels))

    @property
    def columns(self) -> list[tuple[str, float]]:
        """Each one's label and level."""
        return [(label, level) for label, _ in self.models for level in self.levels]


History = Iterable[tuple[Setup, Entries]]
"""A symbol's entries, in runs that were each made under one setup."""


class Segment(msgspec.Struct, frozen=True):
    """A run of one symbol's entries."""

    setup: Setup
    planes: bytes
    """The first byte of every entry, then the second, and so on, which compresses better."""
    has_forecasts: bool

    @classmethod
    def of(cls, setup: Setup, entries: Entries) -> Self:
        """The forecasts of a warm-up were never published, and are not kept."""
        has_forecasts = bool(entries["is_scored"].any())
        kept = entries if has_forecasts else with_columns(entries, 0)
        return cls(setup, kept.view(np.uint8).reshape(-1, kept.itemsize).T.tobytes(), has_forecasts)

    @property
    def entries(self) -> Entries:
        columns = len(self.setup.columns)
        kind = entry_type(columns if self.has_forecasts else 0)
        planes = np.frombuffer(self.planes, np.uint8).reshape(kind.itemsize, -1)
        kept = np.frombuffer(planes.T.tobytes(), kind)
        return kept if self.has_forecasts else with_columns(kept, columns)


def with_columns(entries: Entries, columns: int) -> Entries:
    """Copy the entries without their forecasts, and with room for this many."""
    copy = np.empty(len(entries), entry_type(columns))
    for name, *_ in _INPUTS:
        copy[name] = entries[name]
    copy["held"] = np.nan
    return copy


def entries_of(bars: Bars, held: Floats, score_from: int) -> Entries:
    """`held` is by VaR or ES, bar and column, for those of the `bars` that have a return."""
    entries = np.empty(len(bars.rows), entry_type(held.shape[2]))
    entries["bar"], entries["time"], entries["price"] = bars.time, bars.closed_at, bars.close
    entries["growth"], entries["change"] = bars.growth, bars.returns
    entries["is_scored"], entries["is_restated"] = bars.time >= score_from, False
    entries["value"], entries["ranges"] = np.nan, bars.ranges
    if held.shape[1] == len(entries):
        entries["held"] = held.swapaxes(0, 1)
    else:
        entries["held"] = np.nan
        entries["held"][~np.isnan(bars.returns)] = held.swapaxes(0, 1)
    return entries


def bars_of(entries: Entries, rows: Ints) -> Bars:
    time, close, returns, growth, closed_at = (
        entries[name].copy() for name in ("bar", "price", "change", "growth", "time")
    )
    return Bars(
        rows, time, close, returns, growth, closed_at, np.zeros_like(rows), entries["ranges"].copy()
    )


def outcomes_of(entries: Entries) -> tuple[Flags, Flags]:
    """By bar and column: whether a forecast was scored, and whether it was breached."""
    var = entries["held"][:, 0]
    scored = entries["is_scored"][:, None] & ~np.isnan(var)
    return scored, scored & (entries["change"][:, None] < -var)


def past_forecasts_of(entries: Entries) -> PastForecasts:
    entries = entries[~np.isnan(entries["change"])]
    scored, breach = outcomes_of(entries)
    outcome = np.where(scored, np.where(breach, BREACH, WITHIN), UNSCORED).astype(np.uint8)
    with np.errstate(over="ignore"):
        var, es = entries["held"].swapaxes(0, 1).astype(np.float32)
    return PastForecasts(entries["bar"], entries["change"], var, es, outcome)
