"""A symbol's latest bars with their forecasts, kept so that any host can draw them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints
from streams.core.track import TrackStep

TRAIL_BARS = 250
UNSCORED, WITHIN, BREACH = range(3)


class Trail(NamedTuple):
    """A row for each bar and a column for each model and level. It is replaced, never changed."""

    time: Ints
    returns: Floats
    var: NDArray[np.float32]
    """Half the size of a double, and enough for a chart. No figure is computed from it."""
    es: NDArray[np.float32]
    outcome: NDArray[np.uint8]

    @classmethod
    def empty(cls, columns: int) -> "Trail":
        figures = np.empty((0, columns), np.float32)
        return cls(np.empty(0, np.int64), np.empty(0), figures, figures, figures.astype(np.uint8))

    def extended(self, time: Ints, returns: Floats, steps: Sequence[TrackStep]) -> "Trail":
        new = slice(max(len(time) - TRAIL_BARS, 0), len(time))
        old = slice(max(len(self.time) + len(time) - TRAIL_BARS, 0), None)
        with np.errstate(over="ignore"):
            var = np.concatenate([step.var[new] for step in steps], axis=1, dtype=np.float32)
            es = np.concatenate([step.es[new] for step in steps], axis=1, dtype=np.float32)
        scored = np.concatenate([step.scored[new] for step in steps], axis=1)
        breach = np.concatenate([step.breach[new] for step in steps], axis=1)
        added = (time[new], returns[new], var, es, np.add(scored, scored & breach, dtype=np.uint8))
        pairs: Iterable[tuple[Any, Any]] = zip(self, added, strict=True)
        return Trail._make(np.concatenate((kept[old], more)) for kept, more in pairs)

    def reordered(self, models: Sequence[int | None], levels: int) -> "Trail":
        """With these models' columns, in this order. None is a model that forecast none of them."""
        new = np.repeat([model is None for model in models], levels)
        columns = [(model or 0) * levels + j for model in models for j in range(levels)]
        var, es, outcome = self.var[:, columns], self.es[:, columns], self.outcome[:, columns]
        var[:, new], es[:, new], outcome[:, new] = np.nan, np.nan, UNSCORED
        return self._replace(var=var, es=es, outcome=outcome)
