"""What the morning run is asked for, and what it finds of one portfolio or symbol."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Floats
from streams.core.config import Config
from streams.core.stress.scenarios import Stressed
from streams.core.stress.worst import StressedRisk, spacing_of
from streams.core.valuation.limit_usage import LimitUsage
from streams.core.valuation.standing import Standing

PARTS = ("trades", "prices", "volatility")


class Request(NamedTuple):
    horizons: tuple[int, ...]
    now: int
    as_of: int | None
    since: int | None
    """Each stands for the last bar that starts by then."""
    max_age: int | None


class Change(NamedTuple):
    """In money, or as fractions where there is none. Both arrays end like `Subject.losses`."""

    since: int
    before: Floats
    parts: Floats
    """Its first axis is for `PARTS`."""


class Missing(NamedTuple):
    """A portfolio or symbol that has no figures."""

    name: str
    why: str


class Subject(NamedTuple):
    name: str
    config: Config
    """It has the models of its kind."""
    as_of: int
    losses: Floats
    """By model, VaR or ES, level, and horizon: one bar, and then those of the config."""
    change: Change | None
    limits: list[LimitUsage]
    standing: Standing
    """A symbol's is that of a holding of it alone, which its stress tests are of."""
    stress: Sequence[Stressed]
    stressed: Sequence[StressedRisk]
    last_return: float
    cautions: list[str]

    @property
    def is_portfolio(self) -> bool:
        return self.config.is_for_portfolios

    @property
    def spacing(self) -> int:
        return spacing_of(self.standing.bars)

    @property
    def value(self) -> float:
        return self.standing.figures.value

    @property
    def lead(self) -> int:
        """The model to act on, of those that have a forecast: a symbol's first, or the best."""
        present = np.flatnonzero(~np.isnan(self.losses).all(axis=(1, 2, 3)))
        return present.item(-1 if self.is_portfolio else 0)


def over_horizons(losses: Floats, factors: Floats) -> Floats:
    """From one bar's, by model, VaR or ES and level, to those of `Subject.losses`."""
    return losses[..., None] * np.insert(factors, 0, 1.0, axis=1)[:, None, None]
