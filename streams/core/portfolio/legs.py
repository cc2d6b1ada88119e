"""What a portfolio knows of each of its symbols, and those closes laid on the portfolio's bars."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from streams.core.portfolio.records import Closes, Delivery, KnownSplit
from streams.core.state.codec import Array, pack, unpack
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY


class LegState(msgspec.Struct, array_like=True):
    closes: dict[str, Array]
    last: int
    through: int
    has_history: bool
    suspect_from: int = AFTER_ALL
    splits: list[KnownSplit] = []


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
    splits: list[KnownSplit] = field(default_factory=list)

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

    def splits_after(self, delivery: Delivery) -> list[KnownSplit]:
        """A repeat of an old delivery takes none away."""
        kept = self.splits if self.joins(delivery) else []
        if not delivery.splits:
            return kept
        return sorted({split.time // DAY: split for split in (*kept, *delivery.splits)}.values())

    def take(self, delivery: Delivery, counted: int) -> None:
        """A close that comes after the bar `counted` was closed without it moves the next one."""
        self.splits = self.splits_after(delivery)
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
        """Keep the close that stood then, and the last one above zero."""
        start = max(int(self.closes.time.searchsorted(bar, "right")) - 1, 0)
        while start and self.closes.price[start] <= 0.0:
            start -= 1
        self.closes = self.closes.part(slice(start, None))

    def price_at(self, bar: int) -> float:
        """Of one share from before every split, at the close that stood then."""
        if not (count := self.closes.time.searchsorted(bar, "right")):
            return np.nan
        close = self.closes.part(slice(count - 1, count))
        return float((close.price * self.split_factors(close.time)).item())

    def split_factors(self, bars: Ints) -> Floats:
        """For the closes of these bars, the shares that one from before every split had become."""
        starts = [self._first_bar_after(split) for split in self.splits]
        products = np.cumprod([1.0, *(split.ratio for split in self.splits)], dtype=float)
        factors: Floats = products[np.searchsorted(starts, bars, "right")]
        return factors

    def counted_factor(self, time: int, is_dated: bool) -> float:
        """The same for quantities that have this date, or were sent at this time."""
        before = (x.ratio for x in self.splits if (x.time if is_dated else x.moment) <= time)
        return math.prod(before, start=1.0)

    def _first_bar_after(self, split: KnownSplit) -> int:
        """The bar that holds a split may have closed on either side of it. Its worth tells."""
        count = self.closes.time.searchsorted(split.time, "right")
        time, price, worth = self.closes.part(slice(max(count - 2, 0), count))
        if len(time) < 2 or not (price > 0.0).all():
            return split.time
        jump = math.log(worth[1] / price[1] * price[0] / worth[0])
        return int(time[1]) if abs(jump - math.log(split.ratio)) < abs(jump) else split.time + 1

    def save(self) -> LegState:
        marks = self.last, self.through, self.has_history, self.suspect_from, self.splits
        return LegState(pack(self.closes._asdict()), *marks)

    @classmethod
    def of(cls, state: LegState) -> "Leg":
        marks = state.last, state.through, state.has_history, state.suspect_from, state.splits
        return cls(Closes(**unpack(state.closes)), *marks)


class Aligned(NamedTuple):
    """By symbol and bar. A symbol with no close in a bar keeps its last. Before any it is NaN."""

    price: Floats
    worth: Floats
    time: Ints
    """Of that close."""
    reference: Floats
    basis: Floats
    """These two are the price and the worth of the last close above zero."""

    @property
    def returns(self) -> Floats:
        """For each bar but the first, its change over the last close above zero before it."""
        return self.returns_over(1)

    def returns_over(self, bars: int) -> Floats:
        basis = self.basis[:, :-bars]
        before = 1.0 if self.basis is self.worth else self.worth[:, :-bars] / basis
        return self.worth[:, bars:] / basis - before

    def at(self, columns: Ints) -> "Aligned":
        return Aligned._make(part[:, columns] for part in self)


def align(legs: Sequence[Leg], bars: Ints) -> Aligned:
    price, worth = np.full((2, len(legs), len(bars)), np.nan)
    time = np.tile(bars, (len(legs), 1))
    for leg, *rows in zip(legs, price, worth, time, strict=True):
        _align(*leg.closes, bars, *rows)
    if not (fallen := np.flatnonzero((price <= 0.0).any(axis=1)).tolist()):
        return Aligned(price, worth, time, price, worth)
    reference, basis = price.copy(), worth.copy()
    for i in fallen:
        reference[i], basis[i], closes = np.nan, np.nan, legs[i].closes
        _align(*closes.part(~(closes.price <= 0.0)), bars, reference[i], basis[i], time[i].copy())
        worth[i] = np.where(price[i] <= 0.0, basis[i] * price[i] / reference[i], worth[i])
    return Aligned(price, worth, time, reference, basis)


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
