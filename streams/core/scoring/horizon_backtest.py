"""Score forecasts of several bars, each once the last of its bars has closed."""

from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Flags, Floats, Ints
from forecasters.rows import Rows
from streams.core.config import Config
from streams.core.state.codec import Array, pack, unpack


class HorizonScores(NamedTuple):
    """Of one horizon, for the span of bars that ends with each bar of a block."""

    returns: Floats
    forecasts: Floats
    """By bar, VaR or ES, and column: what was forecast before the span. NaN if it is not scored."""


class StoredHorizons(msgspec.Struct):
    columns: list[tuple[str, str, float]]
    """Each one's label, definition and level."""
    by_horizon: dict[int, dict[str, Array]]


class _Spans(NamedTuple):
    """The first two are ring buffers of one horizon's length. All have a first axis of rows."""

    returns: Floats
    forecasts: Floats
    bars: Ints
    tallies: Ints
    """By observations or breaches, and column."""


class HorizonBacktest:
    """A horizon, model or level that is new to stored state starts counting at its next bar."""

    def __init__(self, config: Config) -> None:
        whose = zip(config.columns.every_label, config.columns.every_level, strict=True)
        self._columns = [(label, config.definitions[label], level) for label, level in whose]
        self._is_log, shape = config.returns == "log", (2, len(self._columns))
        self._state = {
            h: Rows(
                returns=np.zeros(h),
                forecasts=np.full((h, *shape), np.nan),
                bars=0,
                tallies=np.zeros(shape, np.int64),
            )
            for h in config.horizons
        }

    def reset(self, row: int) -> None:
        for state in self._state.values():
            state.reset(row)

    def score(
        self, rows: Ints, returns: Floats, held: Floats, factors: Floats, scored: Flags
    ) -> list[HorizonScores]:
        """`held` has the one-bar forecasts. Their `factors` are by bar, model and horizon."""
        return [
            HorizonScores(
                *_score(rows, returns, held, factors, k, scored, self._is_log, _Spans(**state))
            )
            for k, state in enumerate(self._state.values())
        ]

    def tallies(self, rows: Ints) -> list[Ints]:
        return [state["tallies"][rows] for state in self._state.values()]

    def save(self, row: int) -> StoredHorizons | None:
        saved = {horizon: pack(state.save(row)) for horizon, state in self._state.items()}
        return StoredHorizons(self._columns, saved) if saved else None

    def restore(self, row: int, stored: StoredHorizons | None) -> None:
        self.reset(row)
        if stored is None:
            return
        kept = [j for j, column in enumerate(self._columns) if column in stored.columns]
        sources = [stored.columns.index(self._columns[j]) for j in kept]
        for horizon in self._state.keys() & stored.by_horizon.keys():
            state, old = self._state[horizon], unpack(stored.by_horizon[horizon])
            state["returns"][row], state["bars"][row] = old["returns"], old["bars"]
            for name in ("forecasts", "tallies"):
                state[name][row][..., kept] = old[name][..., sources]


@kernel
def _score(
    rows: Ints,
    returns: Floats,
    held: Floats,
    factors: Floats,
    k: int,
    scored: Flags,
    is_log: bool,
    spans: _Spans,
) -> tuple[Floats, Floats]:
    horizon, columns = spans.returns.shape[1], held.shape[2]
    levels = columns // factors.shape[1]
    outcomes, forecasts = np.empty(len(rows)), np.empty((len(rows), 2, columns))
    for bar, row in enumerate(rows):
        newest, oldest = spans.bars[row] % horizon, (spans.bars[row] + 1) % horizon
        spans.bars[row] += 1
        spans.returns[row, newest], outcome = returns[bar], 0.0
        for t in range(horizon):
            r = spans.returns[row, (oldest + t) % horizon]
            outcome += r if is_log else r * (1.0 + outcome)
        outcomes[bar] = outcome
        for j in range(columns):
            factor = factors[bar, j // levels, k] if scored[bar, j] else np.nan
            for part in range(2):
                spans.forecasts[row, newest, part, j] = held[part, bar, j] * factor
                forecasts[bar, part, j] = spans.forecasts[row, oldest, part, j]
            spans.tallies[row, 0, j] += not np.isnan(forecasts[bar, 0, j])
            spans.tallies[row, 1, j] += outcome < -forecasts[bar, 0, j]
    return outcomes, forecasts
