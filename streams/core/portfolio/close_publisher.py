"""A symbol's side of its portfolios: it keeps its last closes, and sends on each new one."""

import math
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from streams.core.bars.builder import Bars
from streams.core.portfolio.records import Call, Closes, Delivery, InputRecord, encode
from streams.core.state.codec import Array, pack, unpack
from streams.core.times import BEFORE_ALL

SPARE_BARS = 50
"""Kept beyond a window, since a symbol may be ahead of a portfolio that takes it up."""
CLOSES_A_RECORD = 500
"""The most new closes in one record. A history is one record, however long it is."""
CLOSE_BYTES, RECORD_BYTES = 70, 2000
"""At most: of a close in a record, and of the rest of the record."""


class PublisherState(msgspec.Struct):
    closes: dict[str, Array]
    forgotten: int
    books: dict[str, bool]


def longest_record(window: int) -> int:
    """The bytes that a symbol may send to a portfolio at once."""
    return RECORD_BYTES + CLOSE_BYTES * max(window + 1 + SPARE_BARS, CLOSES_A_RECORD)


def closes_of(bars: Bars, before: Closes) -> Closes:
    return _extended(before, bars).part(slice(len(before.time), None))


def _extended(before: Closes, bars: Bars) -> Closes:
    return Closes(*_join(*before, bars.time, bars.close, bars.growth))


@kernel
def _join(
    time: Ints, price: Floats, worth: Floats, bars: Ints, closes: Floats, growth: Floats
) -> tuple[Ints, Floats, Floats]:
    """A symbol that was retired comes back with no return, and perhaps with bars that it had."""
    known, first = len(time), np.searchsorted(bars, time[-1], "right") if len(time) else 0
    time, price = np.concatenate((time, bars[first:])), np.concatenate((price, closes[first:]))
    worth = np.concatenate((worth, growth[first:]))
    for i in range(known, len(time)):
        if i == known and i > 0 and math.isnan(worth[i]):
            worth[i] = price[i] / price[i - 1]
        worth[i] = (worth[i - 1] if i else 1.0) * (1.0 if math.isnan(worth[i]) else worth[i])
    return time, price, worth


class ClosePublisher:
    def __init__(self, symbol: str, window: int, holders: Iterable[str]) -> None:
        """`holders` are the portfolios of the settings, which need not ask."""
        self._symbol, self._kept, self._holders = symbol, window + 1 + SPARE_BARS, list(holders)
        self._closes, self._forgotten = Closes.none(), BEFORE_ALL
        self._books: dict[str, bool] = {}
        """Those that have been sent its history, and whether they still want its closes."""

    def note(self, bars: Bars, *, is_history: bool = False) -> list[InputRecord]:
        """A warm-up `is_history`, and is sent on only by `introduce`."""
        if not len(bars.time):
            return []
        records = self.introduce() if self._holders and not is_history else []
        whole, first = _extended(self._closes, bars), len(self._closes.time)
        for book, wants in self._books.items():
            if wants:
                fresh = whole.part(slice(first, None))
                records += self._deliver(book, fresh, self._closes.last, fresh.last)
        if (over := len(whole.time) - self._kept) > 0:
            self._forgotten, whole = whole.time.item(over - 1), whole.part(slice(over, None))
        # A view would keep the whole of a long block in memory.
        self._closes = Closes._make(map(np.copy, whole)) if over > 8 else whole
        return records

    def introduce(self) -> list[InputRecord]:
        new = [book for book in self._holders if book not in self._books]
        return [record for book in new for record in self.answer(Call(book), None)]

    def answer(self, call: Call, still_open: Bars | None) -> list[InputRecord]:
        """`still_open` are the bars up to `call.through` as they would close now."""
        was_sent, self._books[call.by] = self._books.get(call.by), not call.stop
        records, last = list[InputRecord](), self._closes.last
        if call.stop:
            return records
        if call.history or not was_sent:
            records += self._deliver(call.by, self._closes, self._forgotten, last, history=True)
        if call.through is not None:
            early = closes_of(still_open, self._closes) if still_open else Closes.none()
            records += self._deliver(call.by, early, last, call.through)
        return records

    def forget_prices(self) -> None:
        self._closes.price[:] = np.nan

    def save(self) -> PublisherState:
        return PublisherState(pack(self._closes._asdict()), self._forgotten, self._books)

    def restore(self, state: PublisherState) -> None:
        self._closes = Closes(**unpack(state.closes))
        self._forgotten, self._books = state.forgotten, state.books

    def _deliver(
        self, book: str, closes: Closes, after: int, through: int, *, history: bool = False
    ) -> Iterator[InputRecord]:
        count = max(len(closes.time), 1)
        most = count if history else CLOSES_A_RECORD
        for start in range(0, count, most):
            part = closes.part(slice(start, start + most))
            reach = through if part.last == closes.last else part.last
            until, columns = closes.last if history else None, (own.tolist() for own in part)
            yield encode(book, Delivery(self._symbol, after, reach, until, *columns))
            after = part.last
