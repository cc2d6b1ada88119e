"""What a portfolio knows of each of its symbols, and those closes laid on the portfolio's bars."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from streams.core.portfolio.records import Closes, Delivery
from streams.core.state.codec import Array, pack, unpack
from streams.core.times import AFTER_ALL, BEFORE_ALL


class LegState(msgspec.Struct, array_like=True):
    closes: dict[str, Array]
    last: int
    through: int
    has_history: bool
    suspect_from: int = AFTER_ALL


@dataclass
class Leg:
    closes: Closes = field(default_factory=Closes.none)
    last: int = BEFORE_ALL
    """The bar of its latest close."""
    through: int = BEFORE_ALL
    """Its watermark: no more closes are to come for the bars up to here."""
    has_history: bool = False
    """Until its history has come, other closes are of no use."""
    suspect_from: int = AFTER_ALL
    """The bar of its first suspect close."""

    def joins(self, delivery: Delivery) -> bool:
        """Whether its closes carry on from those that the leg has."""
        return self.has_history and delivery.after <= self.last and not delivery.starts_anew

    def is_in_time(self, delivery: Delivery) -> bool:
        """Whether it leaves no hole, and adds no close at or before the watermark."""
        fresh = delivery.time[bisect_right(delivery.time, self.last) :][:1]
        return self.joins(delivery) and all(time > self.through for time in fresh)

    def is_cleared_by(self, delivery: Delivery) -> bool:
        """Whether it has new closes, and the symbol no longer has a suspect one."""
        is_new = bool(delivery.time) and delivery.time[-1] > self.last
        return is_new and delivery.suspect_from is None and self.suspect_from != AFTER_ALL

    def take(self, delivery: Delivery, counted: int) -> None:
        """A close that comes after the bar `counted` was closed without it moves the next one."""
        if self.has_history and not self.joins(delivery):
            self.closes, self.last = Closes.none(), BEFORE_ALL
            self.through, self.has_history = BEFORE_ALL, False
        if not self.has_history and delivery.history_until is None:
            return
        if self.is_cleared_by(delivery):
            self.suspect_from = AFTER_ALL
        elif delivery.suspect_from is not None:
            self.suspect_from = min(self.suspect_from, delivery.suspect_from)
        fresh = delivery.closes().part(slice(bisect_right(delivery.time, self.last), None))
        self.last, self.through = max(self.last, fresh.last), max(self.through, delivery.through)
        if self.has_history:
            # No bar starts a microsecond after another.
            fresh = fresh._replace(time=np.maximum(fresh.time, counted + 1))
        self.closes, self.has_history = self.closes.joined(fresh), True

    def bars(self, after: int, through: int) -> Ints:
        """Those that it has a close for, late ones aside."""
        start, end = self.closes.time.searchsorted((after + 1, through), "right")
        return self.closes.time[start:end]

    def forget_before(self, bar: int) -> None:
        """Keep the close that stood then."""
        start = max(int(self.closes.time.searchsorted(bar, "right")) - 1, 0)
        self.closes = self.closes.part(slice(start, None))

    def save(self) -> LegState:
        marks = self.last, self.through, self.has_history, self.suspect_from
        return LegState(pack(self.closes._asdict()), *marks)

    @classmethod
    def of(cls, state: LegState) -> "Leg":
        marks = state.last, state.through, state.has_history, state.suspect_from
        return cls(Closes(**unpack(state.closes)), *marks)


class Aligned(NamedTuple):
    """By position and bar. A symbol with no close in a bar keeps its last. Before any it is NaN."""

    price: Floats
    worth: Floats
    time: Ints
    """Of that close."""

    @property
    def returns(self) -> Floats:
        """Simple, and for each bar but the first."""
        return self.worth[:, 1:] / self.worth[:, :-1] - 1.0


def align(legs: Sequence[Leg], bars: Ints) -> Aligned:
    shape = (len(legs), len(bars))
    aligned = Aligned(np.full(shape, np.nan), np.full(shape, np.nan), np.tile(bars, (len(legs), 1)))
    for leg, *rows in zip(legs, *aligned, strict=True):
        _align(*leg.closes, bars, *rows)
    return aligned


@kernel
def _align(
    time: Ints,
    price: Floats,
    worth: Floats,
    bars: Ints,
    prices: Floats,
    worths: Floats,
    times: Ints,
) -> None:
    count = 0
    for row, bar in enumerate(bars):
        while count < len(time) and time[count] <= bar:
            count += 1
        if count:
            prices[row], worths[row] = price[count - 1], worth[count - 1]
            times[row] = time[count - 1]
