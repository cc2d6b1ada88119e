"""A symbol's latest returns, in one copy for all its models and for any that may be added."""

import numpy as np

from forecasters.protocol import Floats, Ints, State
from forecasters.seasonal import Seasonal
from streams.core.bars.timetable import Timetable
from streams.core.config import Config
from streams.core.times import DAY

FEWEST_STORED = 1000
"""More are kept if a model's window is longer."""


class Past:
    def __init__(self, config: Config, timetable: Timetable) -> None:
        self._timetable, can_change = timetable, not config.are_for_portfolios
        self._seasonal = Seasonal(config.bar) if can_change and config.bar < DAY else None
        longest = [FEWEST_STORED if can_change else 1] * 2
        for model in config.models if can_change else ():
            kind = config.is_seasonal(model)
            longest[kind] = max(longest[kind], model.options.window, model.options.warmup)
        self._most_plain, self._most_scaled = longest
        self.plain: Floats = np.empty(0)
        self.scaled: Floats = np.empty(0)
        """Within a day, each return over the scale of its time of day."""
        self.seen = 0

    @property
    def scale(self) -> float:
        """Of the next return."""
        return self._seasonal.scale if self._seasonal else 1.0

    def extend(self, time: Ints, returns: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Give both histories with all these at their end, and `Seasonal.scales`."""
        plain, scales = np.concatenate((self.plain, returns)), None
        scaled, self.plain = plain, _latest(plain, self._most_plain)
        if self._seasonal:
            scales = self._seasonal.scales(time, returns, self._timetable.sessions(time))
            scaled = np.concatenate((self.scaled, returns / scales[:-1]))
            self.scaled = _latest(scaled, self._most_scaled)
        self.seen += len(returns)
        return plain, scaled, scales

    def lengthen(self, history: Floats, *, is_scaled: bool) -> None:
        """Take a history that ends as the stored one does, and may reach further back."""
        if is_scaled:
            self.scaled = max(self.scaled, history, key=len)
        else:
            self.plain = max(self.plain, history, key=len)

    def save(self) -> State:
        own = {"plain": self.plain, "scaled": self.scaled, "seen": np.array([self.seen])}
        return own | (self._seasonal.save() if self._seasonal else {})

    def restore(self, state: State) -> None:
        self.plain, self.scaled = state.pop("plain"), state.pop("scaled")
        self.seen = int(state.pop("seen")[0])
        if self._seasonal:
            self._seasonal.restore(state)


def _latest(history: Floats, most: int) -> Floats:
    """A view would keep the whole of a long block in memory."""
    return history[-most:].copy() if len(history) > most + 8 else history[-most:]
