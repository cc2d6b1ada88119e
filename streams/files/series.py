"""Hold one symbol's prices in time order. A long tape spills to disk, so memory stays flat."""

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.ingest.ticks import Ticks
from streams.core.times import AFTER_ALL
from streams.errors import TailgaugeError

IN_MEMORY = 1_000_000
"""This many prices are kept in memory, at 16 bytes each. One with a range counts as four."""
BLOCK = 65_536


class Prices(NamedTuple):
    """Holds times and prices. Zero and negative prices are kept, for the core to reject."""

    time: Ints
    price: Floats
    """Where ranges are asked for and known, it has three more columns: the open, high and low."""

    @classmethod
    def joined(cls, parts: Iterable["Prices"]) -> "Prices":
        times, prices = zip(*parts, strict=True)
        if len({x.ndim for x in prices}) > 1:
            prices = tuple(map(with_ranges, prices))
        return cls(np.concatenate(times), np.concatenate(prices))


def with_ranges(price: Floats) -> Floats:
    return price if price.ndim > 1 else np.column_stack([price, np.full((len(price), 3), np.nan)])


class SpooledPrices(NamedTuple):
    """Holds some rows of a file, in its order or reversed, with their earliest and latest time."""

    first: int
    last: int
    load: Callable[[], Prices]

    def reversed(self) -> "SpooledPrices":
        return self._replace(load=lambda: Prices(*(a[::-1] for a in self.load())))  # type: ignore[arg-type]


class Spool:
    """Stores prices in memory, then in an unnamed file that is deleted with the last of them."""

    def __init__(self) -> None:
        self._room, self._size = IN_MEMORY, 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, prices: Prices) -> SpooledPrices:
        first, last, shape = int(prices.time.min()), int(prices.time.max()), prices.price.shape
        if prices.price.size <= self._room:
            self._room -= prices.price.size
            return SpooledPrices(first, last, lambda: prices)
        start = self._size
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="tailgauge-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            with self._lock:
                self._file.seek(start)
                self._size += sum(self._file.write(np.ascontiguousarray(a).data) for a in prices)
                self._file.flush()
        except OSError as error:
            raise TailgaugeError(
                f"Cannot write to {tempfile.gettempdir()}: {error.strerror}. A long tape needs 16 "
                "bytes a price there, or 40 with its range. Make room, or set TMPDIR."
            ) from None
        return SpooledPrices(first, last, lambda: self._load(start, shape))

    def _load(self, start: int, shape: tuple[int, ...]) -> Prices:
        assert self._file is not None
        both = np.empty((count := shape[0]) + math.prod(shape), np.int64)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(both.data)  # type: ignore[attr-defined]
        return Prices(both[:count], both[count:].view(np.float64).reshape(shape))


class PriceSeries:
    """Merges its parts into time order. At equal times, the later part or row comes later."""

    def __init__(self, spooled: Sequence[SpooledPrices], *, is_index: bool = False) -> None:
        self._spooled = spooled
        self.first = min(part.first for part in spooled)
        self.last = max(part.last for part in spooled)
        self.is_index = is_index
        """True if the series was compounded from returns, so its level means nothing."""

    @classmethod
    def of(cls, prices: Prices, *, is_index: bool = False) -> "PriceSeries":
        part = SpooledPrices(int(prices.time.min()), int(prices.time.max()), lambda: prices)
        return cls([part], is_index=is_index)

    def whole(self) -> Prices:
        return Prices.joined(self.blocks())

    def blocks(self, before: int = AFTER_ALL, *, ranges: bool = False) -> Iterator[Prices]:
        for time, price in self._merged():
            price = price if ranges or price.ndim == 1 else price[:, 0].copy()
            count = int(time.searchsorted(before))
            for start in range(0, count, BLOCK):
                rows = slice(start, min(start + BLOCK, count))
                yield Prices(time[rows], price[rows])
            if count < len(time):
                return

    def ticks(self, before: int = AFTER_ALL, *, close: bool = True) -> Iterator[Ticks]:
        return as_ticks(self.blocks(before, ranges=True), close=close)

    def _merged(self) -> Iterator[Prices]:
        """Merge the parts. Only rows that a later one may precede are held: none, if sorted."""
        ranks = sorted(range(len(self._spooled)), key=lambda rank: self._spooled[rank].first)
        least_to_come = np.minimum.accumulate(ranks[::-1])[::-1].tolist()
        held: list[tuple[int, Prices]] = []
        for place, rank in enumerate(ranks):
            held.append((rank, _in_order(self._spooled[rank].load())))
            ready = []
            if place + 1 < len(ranks):
                horizon = self._spooled[ranks[place + 1]].first
                may_tie = max(rank for rank, _ in held) < least_to_come[place + 1]
            for i, (held_rank, (time, price)) in enumerate(held):
                end = len(time)
                if place + 1 < len(ranks):
                    end = int(np.searchsorted(time, horizon, "right" if may_tie else "left"))
                ready.append((held_rank, Prices(time[:end], price[:end])))
                held[i] = held_rank, Prices(time[end:], price[end:])
            held = [(held_rank, prices) for held_rank, prices in held if len(prices.time)]
            parts = [prices for _, prices in sorted(ready, key=lambda part: part[0])]
            if len(parts) > 1:
                parts = [_in_order(Prices.joined(parts))]
            yield parts[0]


def as_ticks(blocks: Iterable[Prices], *, close: bool) -> Iterator[Ticks]:
    """Convert blocks to the core's ticks. With `close`, the last block also closes the last bar."""
    held = None
    for block in blocks:
        if held:
            yield Ticks.of_prices(*held, close=False)
        held = block
    if held:
        yield Ticks.of_prices(*held, close=close)


def _in_order(prices: Prices) -> Prices:
    time, price = prices
    if (time[1:] >= time[:-1]).all():
        return Prices(np.ascontiguousarray(time), np.ascontiguousarray(price))
    order = np.argsort(time, kind="stable")
    return Prices(time[order], price[order])
