"""The symbols' side of portfolios: keep each symbol's last closes, and send on each new one."""

import math
from collections.abc import Callable, Iterator

import msgspec
import numpy as np
from msgspec.structs import replace

from forecasters.compiled import kernel
from forecasters.protocol import Floats, Ints
from forecasters.rows import Rows, oldest_first, spans_of
from streams.core.alarms.triage import Holders
from streams.core.bars.builder import Bars
from streams.core.bars.splits import Splits
from streams.core.config import Config
from streams.core.portfolio.records import Call, Closes, Delivery, InputRecord, encode
from streams.core.portfolio.remarks import Remarks
from streams.core.state.codec import Array, copy, pack, unpack
from streams.core.state.entries import History
from streams.core.times import BEFORE_ALL

SPARE_BARS = 50
"""Kept beyond a window, since a symbol may be ahead of a portfolio that takes it up."""
CLOSES_A_RECORD = 500
"""The most new closes in one record. A history is one record, however long it is."""
CLOSE_BYTES, RECORD_BYTES = 70, 2000
"""At most: of a close in a record, and of the rest of the record."""


class StoredCloses(msgspec.Struct):
    closes: dict[str, Array]
    forgotten: int
    books: dict[str, bool]
    corrections: int = 0
    replacing_until: int | None = None
    remarks: Remarks | None = None
    trades: dict[str, bool] = {}


def longest_record(window: int) -> int:
    """The bytes that a symbol may send to a portfolio at once.

    A shorter window's history has `portfolio-auto`'s 1,000 bars, which the smallest topic takes.
    """
    return RECORD_BYTES + CLOSE_BYTES * max(window + 1 + SPARE_BARS, CLOSES_A_RECORD)


def closes_after(before: Closes, bars: Bars) -> Closes:
    """The closes that one symbol's bars add to those `before`."""
    last = before.part(slice(-1, None)).joined(
        Closes(*np.zeros((1, 1), np.int64), *np.zeros((2, 1)))
    )
    ring = last.time[None], last.price[None], last.worth[None], np.array([len(last.time) - 1])
    ids = np.zeros_like(bars.time)
    worth, _ = _append(ids, bars.time, bars.close, bars.growth, 1, *ring, np.zeros(1, np.int64))
    return Closes(bars.time, bars.close, worth).part(~np.isnan(worth))


def lengthened(stored: StoredCloses, history: History) -> StoredCloses:
    """Put earlier closes from the history in front, for a longer window."""
    closes, parts = Closes(**unpack(stored.closes)), [entries for _, entries in history]
    if not (len(closes.time) and parts):
        return stored
    time, price, growth = (
        np.concatenate([x[k] for x in parts]) for k in ("bar", "price", "growth")
    )
    count = int(time.searchsorted(closes.time[0]))
    if not 0 < count < len(time) or time[count] != closes.time[0]:
        return stored
    worth = closes.worth[0] / np.nan_to_num(growth[count:0:-1], nan=1.0).cumprod()[::-1]
    closes = Closes(time[:count], price[:count], worth).joined(closes)
    return replace(stored, closes=pack(closes._asdict()), forgotten=BEFORE_ALL)


class ClosePublisher:
    """It has a ring buffer of closes for each symbol, by the symbol's id."""

    def __init__(
        self,
        config: Config,
        suspect_from: Callable[[str], int | None],
        splits_of: Callable[[str], Splits],
    ) -> None:
        self._portfolios, self._suspect_from = config.portfolios, suspect_from
        self._splits_of, self._size = splits_of, config.portfolios.options.reach + 1 + SPARE_BARS
        self.remarks: dict[int, Remarks] = {}
        self._state = Rows(**Closes.none()._asdict(), count=0, forgotten=BEFORE_ALL)
        """`forgotten` is the bar of the last close that has left the buffer."""
        self._symbols: dict[int, str] = {}
        self._books: dict[int, dict[str, bool]] = {}
        """The portfolios that have been sent its history, and whether they still want closes."""
        self._holders: dict[int, list[str]] = {}
        """The portfolios of the settings, which need not ask, until they have been introduced."""
        self._trades: dict[int, dict[str, bool]] = {}
        """Whether each portfolio holds it, after positions that were sent to the monitor."""
        self.holders: Holders = {}
        """It is replaced and never changed."""
        self._corrections: dict[int, int] = {}
        self._replacing_until: dict[int, int] = {}
        """Of a retired symbol whose tape is being sent again, the last close that it had before."""
        self.unsaved: set[str] = set()
        """The symbols whose portfolios may have changed."""

    def add(self, index: int, symbol: str) -> None:
        self._state.reset(index)
        self._symbols[index] = symbol
        if holders := self._portfolios.holders_of(symbol):
            self._holders[index] = holders

    def publish(self, ids: Ints, bars: Bars, *, is_history: bool) -> list[InputRecord]:
        """`ids` has the symbol of each bar. History is sent on only by `introduce`."""
        records = list[InputRecord]()
        spans = spans_of(ids) if (self._books or self._holders) else []
        for index, _ in spans if self._holders and not is_history else ():
            records += self.introduce(index)
        records += self._replace(ids, bars)
        worth, after = self._keep(ids, bars)
        for index, span in spans:
            for book, wants in self.books(index).items():
                if wants and not math.isnan(worth.item(span.stop - 1)):
                    fresh = Closes(bars.time, bars.close, worth).part(span)
                    if math.isnan(fresh.worth.item(0)):
                        fresh = fresh.part(~np.isnan(fresh.worth))
                    records += self._deliver(index, book, fresh, after.item(span.start), fresh.last)
        return records

    def remember(self, ids: Ints, bars: Bars) -> None:
        """Keep these closes, and send nothing."""
        self._replace(ids, bars)
        self._keep(ids, bars)

    def restate(
        self, index: int, closes: Closes, after: int, through: int, corrected: list[int]
    ) -> list[InputRecord]:
        """Send corrected closes to every portfolio that has had any, even if it wants no more."""
        if index in self._replacing_until:
            return []
        if remarks := self.remarks.get(index):
            remarks.forget(corrected)
        delivery = replace(self._delivery(index, closes, after, through), corrected=corrected)
        return [encode(book, delivery) for book in self.books(index)]

    def publish_remarks(self, index: int) -> list[InputRecord]:
        """Send a new split, or closes of zero or below that no other close has brought along."""
        last = self._closes(index).last
        books, through = self.books(index), self._through(index, last)
        sent = (self._deliver(index, x, Closes.none(), last, through) for x in books if books[x])
        return [record for records in sent for record in records]

    def history(self, index: int) -> Delivery:
        closes, forgotten = self._closes(index), self._state["forgotten"].item(index)
        through = self._through(index, closes.last)
        closes = self._with_remarks(index, closes, forgotten, through)
        return replace(self._delivery(index, closes, forgotten, through), history_until=through)

    def held(self) -> list[int]:
        """The symbols that portfolios follow."""
        return list(self._books)

    def books(self, index: int) -> dict[str, bool]:
        return self._books.get(index, {})

    def trades(self, index: int) -> dict[str, bool]:
        return self._trades.get(index, {})

    def put_books(self, index: int, books: dict[str, bool], trades: dict[str, bool]) -> None:
        if books:
            self._books[index] = books
        if trades or index in self._trades:
            self._trades[index] = trades
        symbol, listed = self._symbols[index], self._portfolios.symbols
        said = {x: True for x in books if symbol not in listed.get(x, ())} | trades
        said |= {book: False for book, wants in books.items() if not wants}
        if said != self.holders.get(symbol, {}):
            self.holders = {**self.holders, symbol: said}

    def introduce(self, index: int) -> list[InputRecord]:
        """Send a symbol's history to the portfolios of the settings that have not had it."""
        new = [x for x in self._holders.pop(index, ()) if x not in self._books.get(index, ())]
        return [record for book in new for record in self.answer(index, Call(book))]

    def answer(self, index: int, call: Call, still_open: Bars | None = None) -> list[InputRecord]:
        """`still_open` are the bars up to `call.through` as they would close now."""
        books, trades, records = self.books(index), dict(self.trades(index)), list[InputRecord]()
        was_sent, closes = books.get(call.by), self._closes(index)
        if call.trade or call.stop:
            trades.pop(call.by, None)
        if call.trade in ("bought", "sold"):
            trades[call.by] = call.trade == "bought"
        self.put_books(index, books if call.trade else books | {call.by: not call.stop}, trades)
        self.unsaved.add(self._symbols[index])
        if call.stop or call.trade:
            return records
        if call.history or not was_sent:
            records.append(encode(call.by, self.history(index)))
        if call.through is not None:
            early = Closes.none()
            if still_open and index not in self._replacing_until:
                early = closes_after(closes, still_open)
            records += self._deliver(index, call.by, early, closes.last, call.through, still_open)
        return records

    def forget_prices(self, index: int) -> None:
        self._state["price"][index] = np.nan

    def save(self, index: int) -> StoredCloses:
        closes, forgotten = self._closes(index)._asdict(), self._state["forgotten"].item(index)
        counts = self._corrections.get(index, 0), self._replacing_until.get(index)
        remarks = copy(self.remarks[index]) if index in self.remarks else None
        return StoredCloses(
            pack(closes), forgotten, self.books(index), *counts, remarks, self.trades(index)
        )

    def restore(self, index: int, stored: StoredCloses) -> None:
        self._put(index, Closes(**unpack(stored.closes)), stored.forgotten)
        self.put_books(index, stored.books, stored.trades)
        if stored.remarks:
            self.remarks[index] = copy(stored.remarks)
        if stored.corrections:
            self._corrections[index] = stored.corrections
        if stored.replacing_until is not None:
            self._replacing_until[index] = stored.replacing_until

    def _replace(self, ids: Ints, bars: Bars) -> list[InputRecord]:
        """Keep the closes of retired symbols that come back with bars which they had before.

        Those replace the old closes. Portfolios are sent none until the symbol is as far as it was,
        and then its whole history, as one more correction.
        """
        records, has_no_return = list[InputRecord](), np.isnan(bars.growth)
        if not (self._replacing_until or has_no_return.any()):
            return records
        for index, span in spans_of(ids):
            first = bars.time.item(span.start)
            if has_no_return[span.start] and (old := self._closes(index)).last >= first:
                self._replacing_until.setdefault(index, old.last)
                kept, forgotten = old.part(old.time < first), self._state["forgotten"].item(index)
                self._put(index, kept, forgotten if forgotten < first else BEFORE_ALL)
            if (until := self._replacing_until.get(index)) is None:
                continue
            reached = span.start + int(bars.time[span].searchsorted(until))
            replacing = slice(span.start, min(reached + 1, span.stop))
            self._keep(ids[replacing], bars.part(replacing))
            if reached < span.stop:
                del self._replacing_until[index]
                self._corrections[index] = self._corrections.get(index, 0) + 1
                for book in (book for book, wants in self.books(index).items() if wants):
                    records.append(encode(book, self.history(index)))
        return records

    def _keep(self, ids: Ints, bars: Bars) -> tuple[Floats, Ints]:
        state = self._state
        if len(ids) and state["time"].shape[1] < self._size:
            self._widen(state["count"][ids].max() + np.bincount(ids).max())
        return _append(ids, bars.time, bars.close, bars.growth, self._size, *state.values())

    def _put(self, index: int, closes: Closes, forgotten: int) -> None:
        count, dropped = min(len(closes.time), self._size), closes.time[: -self._size]
        self._widen(count)
        for name, column in closes._asdict().items():
            self._state[name][index, :count] = column[len(dropped) :]
        self._state["count"][index] = count
        self._state["forgotten"][index] = dropped[-1] if len(dropped) else forgotten

    def _closes(self, index: int) -> Closes:
        count = self._state["count"].item(index)
        rings = map(self._state.__getitem__, Closes._fields)
        return Closes._make(oldest_first(ring[index], count, self._size) for ring in rings)

    def _widen(self, closes: int) -> None:
        for name in Closes._fields:
            self._state.widen(name, closes, self._size)

    def _through(self, index: int, last: int) -> int:
        return max(last, self.remarks[index].ended) if index in self.remarks else last

    def _with_remarks(
        self, index: int, closes: Closes, after: int, through: int, still_open: Bars | None = None
    ) -> Closes:
        remarks = self.remarks.get(index)
        return remarks.laid_over(closes, after, through, still_open) if remarks else closes

    def _deliver(
        self,
        index: int,
        book: str,
        closes: Closes,
        after: int,
        through: int,
        still_open: Bars | None = None,
    ) -> Iterator[InputRecord]:
        closes = self._with_remarks(index, closes, after, through, still_open)
        while len(closes.time) > CLOSES_A_RECORD:
            part, closes = map(closes.part, (slice(CLOSES_A_RECORD), slice(CLOSES_A_RECORD, None)))
            yield encode(book, self._delivery(index, part, after, part.last))
            after = part.last
        yield encode(book, self._delivery(index, closes, after, through))

    def _delivery(self, index: int, closes: Closes, after: int, through: int) -> Delivery:
        symbol, (time, price, worth) = self._symbols[index], (x.tolist() for x in closes)
        splits = self._splits_of(symbol)
        known = self.remarks.get(index, Remarks()).known(splits) if splits else []
        marks = self._corrections.get(index, 0), self._suspect_from(symbol), known
        return Delivery(symbol, after, through, None, time, price, worth, *marks)


@kernel
def _append(
    ids: Ints,
    bars: Ints,
    closes: Floats,
    growth: Floats,
    size: int,
    time: Ints,
    price: Floats,
    worth: Floats,
    counts: Ints,
    forgotten: Ints,
) -> tuple[Floats, Ints]:
    """Give each bar's worth, and the bar of the close before it.

    A symbol that was retired comes back with no return. Bars that are in the buffer already are
    left out, and their worth is NaN.
    """
    worths, after = np.empty(len(ids)), np.empty_like(ids)
    for i, index in enumerate(ids):
        count, ratio = counts[index], growth[i]
        last, slot = (count + size - 1) % size, count % size
        after[i] = time[index, last] if count else BEFORE_ALL
        if bars[i] <= after[i]:
            worths[i] = math.nan
            continue
        if count and math.isnan(ratio):
            ratio = closes[i] / price[index, last]
        worths[i] = (worth[index, last] if count else 1.0) * (1.0 if math.isnan(ratio) else ratio)
        if count >= size:
            forgotten[index] = time[index, slot]
        time[index, slot], price[index, slot], worth[index, slot] = bars[i], closes[i], worths[i]
        counts[index] += 1
    return worths, after
