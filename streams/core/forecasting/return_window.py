"""Each symbol's latest returns, kept once for all its models and for any that may be added."""

from typing import NamedTuple

import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints, State
from forecasters.rows import Rows, spans_of
from forecasters.seasonal import OWN, Seasonal, Sessions
from streams.core.config import Config
from streams.core.times import DAY

FEWEST_STORED = 1000
"""More are kept if a model's window is longer."""
SLACK = 32
"""A window is slid back once in this many bars, and takes as many in place at once."""


class Histories(NamedTuple):
    """The returns up to and including bar i of a block are `returns[starts[i]:ends[i]]`."""

    starts: Ints
    ends: Ints
    returns: Floats


class ReturnWindow:
    """The last `size` values of each row, in one piece so that a model can read them in place."""

    def __init__(self, size: int) -> None:
        self._size, self.state = size, Rows(values=np.empty(0), length=0)

    def get(self, row: int) -> Floats:
        length = self.state["length"].item(row)
        values: Floats = self.state["values"][row, max(length - self._size, 0) : length]
        return values

    def put(self, row: int, values: Floats) -> None:
        self.state["length"][row] = length = min(len(values), self._size)
        self.state.widen("values", length + 2 * SLACK, self._size + 2 * SLACK)
        self.state["values"][row, :length] = values[len(values) - length :]

    def extend(self, rows: Ints, counts: Ints, values: Floats) -> Histories:
        """`counts` numbers the bars of each row from 1."""
        if counts.max() > SLACK:
            return self._extend_by_copy(rows, counts, values)
        state, widest = self.state, self._size + 2 * SLACK
        if state["values"].shape[1] < widest:
            state.widen("values", state["length"][rows].max() + SLACK, widest)
        starts, ends = _append(rows, counts, values, self._size, *state.values())
        return Histories(starts, ends, state["values"].reshape(-1))

    def _extend_by_copy(self, rows: Ints, counts: Ints, values: Floats) -> Histories:
        starts, ends, pieces, used = np.empty_like(rows), np.empty_like(rows), [], 0
        for row, bars in spans_of(rows):
            pieces.append(np.concatenate((earlier := self.get(row), values[bars])))
            starts[bars], ends[bars] = used, used + len(earlier) + counts[bars]
            used += len(pieces[-1])
            self.put(row, pieces[-1])
        return Histories(starts, ends, np.concatenate(pieces))


class ReturnWindows:
    """Plain returns and, for bars within a day, each over the scale of its time of day."""

    def __init__(self, config: Config) -> None:
        can_change = not config.is_for_portfolios
        is_seasonal = can_change and config.bar < DAY
        self._seasonal = Seasonal(config.bar, config.horizons) if is_seasonal else None
        sizes = [FEWEST_STORED if can_change else 1] * 2
        for model in config.models if can_change else ():
            kind = config.is_seasonal(model)
            sizes[kind] = max(sizes[kind], model.options.window, model.options.warmup)
        self.plain, self.scaled = map(ReturnWindow, sizes)
        self._counts = Rows(seen=0)

    def reset(self, row: int) -> None:
        for part in (self.plain, self.scaled, self._seasonal):
            if part:
                part.state.reset(row)
        self._counts.reset(row)

    def seen(self, row: int) -> int:
        return int(self._counts["seen"][row])

    def scale(self, row: int) -> float:
        """The scale of the row's next return."""
        return self._seasonal.scale(row) if self._seasonal else 1.0

    def outlook(self, row: int) -> Floats | float:
        return self._seasonal.outlook(row) if self._seasonal else 1.0

    def extend(
        self, rows: Ints, counts: Ints, time: Ints, returns: Floats, sessions: Sessions
    ) -> tuple[Histories, Histories, Floats]:
        """Give the plain histories, the scaled ones, and what `Seasonal.update` gives."""
        self._counts["seen"][rows] += counts  # Of a row's several bars, the last counts.
        plain = self.plain.extend(rows, counts, returns)
        if self._seasonal is None:
            return plain, plain, np.repeat([[1.0], [1.0], [0.0]], len(rows), axis=1)
        scales = self._seasonal.update(rows, time, returns, sessions)
        return plain, self.scaled.extend(rows, counts, returns / scales[OWN]), scales

    def save(self, row: int) -> State:
        state = {"plain": self.plain.get(row), "scaled": self.scaled.get(row)}
        state["seen"] = np.array([self.seen(row)])
        return state | (self._seasonal.state.save(row) if self._seasonal else {})

    def restore(self, row: int, state: State) -> None:
        self.plain.put(row, state["plain"])
        self.scaled.put(row, state["scaled"])
        self._counts["seen"][row] = state["seen"][0]
        if self._seasonal:
            self._seasonal.state.restore(state, row)


@kernel
def _append(
    rows: Ints, counts: Ints, values: Floats, size: int, windows: Floats, lengths: Ints
) -> tuple[Ints, Ints]:
    starts, ends = np.empty_like(rows), np.empty_like(rows)
    for bar, row in enumerate(rows):
        if counts[bar] == 1 and lengths[row] >= size + SLACK:
            dropped, lengths[row] = lengths[row] - size, size
            for t in range(size):
                windows[row, t] = windows[row, t + dropped]
        windows[row, lengths[row]] = values[bar]
        lengths[row] += 1
        starts[bar] = row * windows.shape[1]
        ends[bar] = starts[bar] + lengths[row]
    return starts, ends
