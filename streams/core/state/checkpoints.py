"""A partition's state as stored records: one for each symbol, and a ledger for the partition.

Every record carries the offset of the last message that it reflects. So records may be written one
at a time, and a message that is delivered again changes nothing. Most ticks only move the price in
an open bar. Those are conflated into a few bytes of the ledger, and their symbol is not stored.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.rows import Rows
from streams.core.ingest.quota import Place
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Alert, Outputs
from streams.core.portfolio.book import PortfolioMonitor, StoredPortfolio
from streams.core.portfolio.close_publisher import StoredCloses
from streams.core.state import codec
from streams.core.state.counters import Counters
from streams.core.symbols import Symbols
from streams.core.table import StoredRow
from streams.errors import TailgaugeError

SYMBOL_KEY = "symbol/"
PARTITION_KEY = "ledger"
SLICE_BYTES = 2**20
"""Of a checkpoint, so that memory stays flat and no tick waits for the whole."""
AFRESH = "start afresh with another --state or --topic-prefix, and --warm-up"


class Checkpoint(NamedTuple):
    """Records to store. The ledger must not be stored before the symbols are."""

    symbols: dict[str, bytes]
    ledger: dict[str, bytes]
    """Empty but in a checkpoint's last slice."""
    offset: int


class StoredSymbol(
    msgspec.Struct,
    rename={"counters": "ledger", "row": "state", "portfolio": "book", "closes": "relay"},
):
    terms: dict[str, str]
    counters: Counters
    row: StoredRow | None
    portfolio: StoredPortfolio | None
    closes: StoredCloses
    is_retired: bool


class ConflatedTicks(msgspec.Struct, array_like=True, gc=False):
    """The ticks that a symbol has had since its record: the latest of them, and their counts."""

    offset: int
    """Of the record that they follow."""
    time: int
    price: float
    accepted: int
    repeated: int
    out_of_order: int
    has_moved: int = 1
    """Older ledgers have 0 where the latest tick is still the record's own."""


class Ledger(
    msgspec.Struct,
    rename={"counters": "ledger", "conflated": "waiting", "quarantined": "halted"},
):
    partitions: int
    counters: Counters = msgspec.field(default_factory=Counters)
    """It counts only the rejections that no symbol does."""
    latest_stamp: int = 0
    places: dict[str, Place] = {}
    conflated: dict[str, ConflatedTicks] = {}
    quarantined: dict[str, list[Alert]] = {}
    """The open alerts of each."""
    stored: dict[str, int] = {}
    """The offset that each symbol's record must have reached, so that a lost write shows."""


def read_ledger(records: Mapping[str, bytes], index: int, partitions: int, offset: int) -> Ledger:
    """With no records, give a ledger that has got to `offset`."""
    if PARTITION_KEY not in records:
        if any(key.startswith(SYMBOL_KEY) for key in records):
            raise codec.damaged(f"partition {index}", "its ledger is missing")
        return Ledger(partitions, Counters(offset))
    ledger = codec.decode(records[PARTITION_KEY], Ledger, f"partition {index}")
    if ledger.partitions != partitions:
        raise TailgaugeError(
            f"The stored state was built on {ledger.partitions} partitions, and there are now "
            f"{partitions}, which would part symbols from their state. Kafka cannot take "
            f"partitions away, so {AFRESH}."
        )
    return ledger


class Checkpointer:
    def __init__(self, symbols: Symbols, ledger: Ledger) -> None:
        self._symbols, self._ledger = symbols, ledger
        self._saved = Rows(offset=-1, used=np.zeros(3, np.int64))
        """By id, the counters in the symbol's stored record."""
        self._saved_offset = None if ledger.quarantined else ledger.counters.offset
        self.inherited: set[str] = set()
        """The restored symbols. Each is stored again after its first line, so that a late write
        by the partition's former owner cannot take the place of its record."""

    def restore(self, records: Mapping[str, bytes], outputs: Outputs) -> Counter[str]:
        """Give each change of model in words, with the number of symbols that it touched."""
        symbols, changes = self._symbols, Counter[str]()
        names = [key.removeprefix(SYMBOL_KEY) for key in records if key.startswith(SYMBOL_KEY)]
        symbols.table.reserve(
            sum(self._ledger.places.get(x, "watched") == "watched" for x in names)
        )
        for name in names:
            stored = codec.decode(records[SYMBOL_KEY + name], StoredSymbol, name)
            changes.update(self._restore_symbol(name, stored, outputs))
        for name, offset in self._ledger.stored.items():
            if name not in symbols.ids or symbols.state["offset"][symbols.ids[name]] < offset:
                raise codec.damaged(name, "its latest record is missing")
        self._restore_conflated(outputs)
        return changes

    def checkpoint(self) -> Iterator[Checkpoint]:
        """What has changed since the last, in slices. The host must store each in turn, or end.

        Messages may be applied between slices. A symbol's record is then ahead of the ledger.
        """
        symbols, offset = self._symbols, self._ledger.counters.offset
        if symbols.unsaved <= symbols.quarantined and self._saved_offset == offset:
            return
        ledger = msgspec.structs.replace(
            self._ledger,
            places=dict(self._ledger.places),
            conflated=self._conflated(),
            quarantined={name: symbols.firing([name]) for name in symbols.quarantined},
        )
        records, size = dict[str, bytes](), 0
        for name in sorted(symbols.unsaved):
            if size >= SLICE_BYTES:
                yield Checkpoint(records, {}, offset)
                records, size = {}, 0
            if name not in symbols.quarantined:
                records[SYMBOL_KEY + name] = record = codec.encode(stored := self._save(name))
                ledger.stored[name] = min(stored.counters.offset, offset)
                size += len(record)
        self._saved_offset = offset
        yield Checkpoint(records, {PARTITION_KEY: codec.encode(ledger)}, offset)

    def _save(self, name: str) -> StoredSymbol:
        symbols, index = self._symbols, self._symbols.ids[name]
        row, portfolio = symbols.table.rows.get(name), symbols.portfolios.get(name)
        symbols.unsaved.discard(name)
        self.inherited.discard(name)
        return StoredSymbol(
            (portfolio.table if portfolio else symbols).config.terms(name),
            Counters(*self._note_saved(index), dict(symbols.rejected.get(name, ()))),
            None if row is None else symbols.table.save(row),
            portfolio.save() if portfolio else None,
            symbols.publisher.save(index),
            name in symbols.retired,
        )

    def _restore_symbol(self, name: str, stored: StoredSymbol, outputs: Outputs) -> list[str]:
        symbols, config, counters = self._symbols, self._symbols.config, stored.counters
        if stored.row and name in config.portfolios.books:
            raise TailgaugeError(
                f"The portfolio {name} has the name of a stored symbol. Rename it."
            )
        if stored.row or stored.portfolio:
            terms = (config.for_portfolios() if stored.portfolio else config).terms(name)
            _check_terms(name, stored.terms, terms)
        index = symbols.id_of(name)
        symbols.state["offset"][index] = counters.offset
        symbols.state["used"][index] = counters.accepted, counters.repeated, counters.out_of_order
        if counters.rejected:
            symbols.rejected[name].update(counters.rejected)
        self._note_saved(index)
        self.inherited.add(name)
        symbols.publisher.restore(index, stored.closes)
        if stored.is_retired:
            symbols.retired.add(name)
        if stored.portfolio:
            portfolio = PortfolioMonitor(name, config, stored.portfolio.schedule.held)
            symbols.add_portfolio(portfolio).restore(stored.portfolio)
        if stored.row and (
            change := symbols.table.restore(symbols.watch(name), stored.row, outputs)
        ):
            symbols.unsaved.add(name)
            return change.describe()
        return []

    def _note_saved(self, index: int) -> tuple[int, int, int, int]:
        state = self._symbols.state
        self._saved.reset(index)
        self._saved.restore({name: state[name][index] for name in self._saved}, index)
        return state["offset"].item(index), *state["used"][index].tolist()

    def _conflated(self) -> dict[str, ConflatedTicks]:
        symbols, state, saved = self._symbols, self._symbols.state, self._saved
        known = min(len(symbols.names), len(saved["used"]))
        since = state["used"][:known] - saved["used"][:known]
        ids = np.flatnonzero((since[:, 0] > 0) & (state["row"][:known] >= 0))
        ids = ids[[symbols.names[index] not in symbols.unsaved for index in ids.tolist()]]
        latest = symbols.table.bars.latest(state["row"][ids])
        columns = (saved["offset"][ids], latest["time"], latest["price"], *since[ids].T)
        conflated = map(ConflatedTicks, *(column.tolist() for column in columns))
        return dict(zip(map(symbols.names.__getitem__, ids.tolist()), conflated, strict=True))

    def _restore_conflated(self, outputs: Outputs) -> None:
        symbols, state, moved = self._symbols, self._symbols.state, {}
        for name, ticks in self._ledger.conflated.items():
            # With another offset, a later record has taken these ticks in.
            if name in symbols.table.rows and ticks.offset == state["offset"][symbols.ids[name]]:
                state["offset"][index := symbols.ids[name]] = self._ledger.counters.offset
                state["used"][index] += ticks.accepted, ticks.repeated, ticks.out_of_order
                if ticks.has_moved:
                    moved[index] = ticks.time, ticks.price
        if moved:
            time, price = map(np.array, zip(*moved.values(), strict=True))
            starts, latest = np.arange(len(moved)), Ticks.of_prices(time, price, close=False)
            step = symbols.feed(np.array(list(moved)), starts, starts + 1, latest, outputs)
            outputs.add(step.risk(), step.raised.alerts())
        self._ledger.conflated = {}


def _check_terms(name: str, stored: dict[str, str], present: dict[str, str]) -> None:
    for term, now in present.items():
        if stored.get(term) != now:
            flag = f" (--bar {stored[term]})" if term == "bar" else ""
            raise TailgaugeError(
                f"The stored state of {name} was built with {term} = {stored.get(term)}, and this "
                f"run has {now}. Go back to that value{flag}, or {AFRESH}."
            )
