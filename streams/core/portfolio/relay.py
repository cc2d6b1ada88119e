"""A symbol's side of its portfolios: it keeps its last closes, and sends on each new one."""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from streams.core.bars import Bars
from streams.core.codec import Array, pack, unpack
from streams.core.portfolio.records import Call, Closes, Delivery, Record, encode
from streams.core.times import BEFORE_ALL

SPARE_BARS = 50
"""Kept beyond a window, since a symbol may be ahead of a portfolio that takes it up."""
CLOSES_A_RECORD = 6000
"""Under Kafka's 1 MB, and more than any history."""


class RelayState(msgspec.Struct):
    closes: dict[str, Array]
    forgotten: int
    books: dict[str, bool]


def closes_of(bars: Bars, before: Closes) -> Closes:
    """A symbol that was retired comes back with no return, and perhaps with bars that it had."""
    new = slice(bars.time.searchsorted(before.last, "right"), None)
    growth = bars.growth[new].copy()
    if len(growth) and len(before.price) and np.isnan(growth[0]):
        growth[0] = bars.close[new][0] / before.price[-1]
    start = before.worth[-1:] if len(before.worth) else np.ones(1)
    worth = np.concatenate((start, np.nan_to_num(growth, nan=1.0))).cumprod()
    return Closes(bars.time[new], bars.close[new], worth[1:])


class Relay:
    def __init__(self, symbol: str, window: int, holders: Iterable[str]) -> None:
        """`holders` are the portfolios of the settings, which need not ask."""
        self._symbol, self._kept, self._holders = symbol, window + 1 + SPARE_BARS, list(holders)
        self._closes, self._forgotten = Closes.none(), BEFORE_ALL
        self._books: dict[str, bool] = {}
        """Those that have been sent its history, and whether they still want its closes."""

    def note(self, bars: Bars, *, is_history: bool = False) -> list[Record]:
        """A warm-up `is_history`, and is sent on only by `introduce`."""
        if not len(bars.time):
            return []
        records = [] if is_history else self.introduce()
        fresh, after = closes_of(bars, self._closes), self._closes.last
        for book in (book for book, wants in self._books.items() if wants):
            records += self._deliver(book, fresh, after, fresh.last)
        whole = self._closes.joined(fresh)
        if len(whole.time) > self._kept:
            self._forgotten = int(whole.time[-self._kept - 1])
        self._closes = Closes._make(own[-self._kept :].copy() for own in whole)
        return records

    def introduce(self) -> list[Record]:
        new = [book for book in self._holders if book not in self._books]
        return [record for book in new for record in self.answer(Call(book), None)]

    def answer(self, call: Call, still_open: Bars | None) -> list[Record]:
        """`still_open` are the bars up to `call.through` as they would close now."""
        was_sent, self._books[call.by] = self._books.get(call.by), not call.stop
        records, last = list[Record](), self._closes.last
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

    def save(self) -> RelayState:
        return RelayState(pack(self._closes._asdict()), self._forgotten, self._books)

    def restore(self, state: RelayState) -> None:
        self._closes = Closes(**unpack(state.closes))
        self._forgotten, self._books = state.forgotten, state.books

    def _deliver(
        self, book: str, closes: Closes, after: int, through: int, *, history: bool = False
    ) -> Iterator[Record]:
        for start in range(0, max(len(closes.time), 1), CLOSES_A_RECORD):
            part = closes.part(slice(start, start + CLOSES_A_RECORD))
            reach = through if part.last == closes.last else part.last
            until, columns = closes.last if history else None, (own.tolist() for own in part)
            yield encode(book, Delivery(self._symbol, after, reach, until, *columns))
            after = part.last
