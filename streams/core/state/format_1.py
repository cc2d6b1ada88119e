"""State format 1, which had one record for each name. It is read, and stored again as format 2."""

from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from streams.core.ingest.quota import Place
from streams.core.ingest.ticks import Ticks
from streams.core.messages import Alert, Outputs
from streams.core.scoring.forecast_history import BREACH, UNSCORED, PastForecasts
from streams.core.state import codec
from streams.core.state.bar_log import Archive
from streams.core.state.counters import Counters
from streams.core.state.entries import Setup
from streams.core.state.schema import Ledger, StoredSymbol
from streams.core.symbols import Symbols

SYMBOL_KEY = "symbol/"
HISTORY_BARS = 100_000
"""It had no history but each symbol's last forecasts, of which there are no more than this."""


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
    """It is 0 where the latest tick is still the record's own."""


class OldLedger(
    msgspec.Struct, rename={"counters": "ledger", "conflated": "waiting", "quarantined": "halted"}
):
    partitions: int
    counters: Counters = msgspec.field(default_factory=Counters)
    latest_stamp: int = 0
    places: dict[str, Place] = {}
    conflated: dict[str, ConflatedTicks] = {}
    quarantined: dict[str, list[Alert]] = {}
    stored: dict[str, int] = {}
    """The offset that each name's record must have reached, so that a lost write shows."""

    def upgraded(self) -> Ledger:
        return Ledger(
            self.partitions,
            self.counters,
            self.latest_stamp,
            HISTORY_BARS,
            names=list(self.places),
            snapshots=[0] * len(self.places),
            places=dict(self.places),
            quarantined=self.quarantined,
        )


def read_symbols(
    records: Mapping[str, bytes], ledger: OldLedger
) -> Iterator[tuple[str, StoredSymbol]]:
    names = [key.removeprefix(SYMBOL_KEY) for key in records if key.startswith(SYMBOL_KEY)]
    if missing := ledger.stored.keys() - names:
        raise codec.damaged(min(missing), "its latest record is missing")
    for name in names:
        state = codec.decode(records[SYMBOL_KEY + name], StoredSymbol, name)
        if state.counters.offset < ledger.stored.get(name, -1):
            raise codec.damaged(name, "its latest record is missing")
        yield name, state


def archive_of(state: StoredSymbol) -> Archive:
    """Its history begins with the forecasts that it kept, which are in single precision.

    Where format 1 did not say what a setting was, the setup has zero.
    """
    models, terms = state.series.models if state.series else None, state.terms
    setup = Setup(
        tuple((label, x.definition) for label, x in (models.models if models else {}).items()),
        tuple(map(float, terms["levels"].split())),
        int(terms["test_window"]),
        0,
        int(terms.get("portfolio_window", 0)),
        float(terms.get("portfolio_decay", 0)),
    )
    if not (models and state.series and state.series.last_bar):
        return Archive(setup)
    past, closes = PastForecasts(**codec.unpack(models.history)), codec.unpack(state.closes.closes)
    entries, is_log = np.zeros(len(past.time), setup.entry_type), terms["returns"] == "log"
    entries["bar"], entries["time"], entries["change"] = past.time, past.time, past.returns
    entries["growth"] = np.exp(past.returns) if is_log else 1.0 + past.returns
    prices = dict(zip(closes["time"].tolist(), closes["price"].tolist(), strict=True))
    entries["price"] = [prices.get(time, np.nan) for time in past.time.tolist()]
    entries["price"][-1:] = state.series.last_bar.price
    entries["value"] = entries["ranges"] = np.nan
    entries["is_scored"] = (past.outcome != UNSCORED).any(axis=1)
    # A rounded VaR must stay on the side of its return that the exact one was on.
    var, loss = past.var.astype(np.float64), -past.returns[:, None]
    within = np.where(past.outcome == UNSCORED, var, np.maximum(var, loss))
    var = np.where(past.outcome == BREACH, np.minimum(var, np.nextafter(loss, -np.inf)), within)
    entries["held"] = np.stack((var, past.es), axis=1)
    return Archive(setup, unsealed=bytearray(entries.tobytes()))


def apply_conflated(symbols: Symbols, ledger: OldLedger, outputs: Outputs) -> None:
    state, moved = symbols.state, {}
    for name, ticks in ledger.conflated.items():
        # With another offset, a later record has taken these ticks in.
        if name in symbols.table.rows and ticks.offset == state["offset"][symbols.ids[name]]:
            state["offset"][index := symbols.ids[name]] = ledger.counters.offset
            state["used"][index] += ticks.accepted, ticks.repeated, ticks.out_of_order
            if ticks.has_moved:
                moved[index] = ticks.time, ticks.price
    if moved:
        time, price = map(np.array, zip(*moved.values(), strict=True))
        starts, latest = np.arange(len(moved)), Ticks.of_prices(time, price, close=False)
        step = symbols.feed(np.array(list(moved)), starts, starts + 1, latest, outputs)
        outputs.add(step.risk(), step.raised.alerts())
