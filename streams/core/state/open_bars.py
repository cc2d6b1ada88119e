"""What any tick may change: counts, clocks, open bars and provisional breaches, as columns.

The ledger has them for every symbol, so a tick that closes no bar leads to no other record.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from forecasters.protocol import Ints, State
from streams.core.state.codec import pack_planes, unpack_planes
from streams.core.state.schema import OpenBars
from streams.core.symbols import Symbols

_USED = ("accepted", "repeated", "out_of_order")


def save_open_bars(symbols: Symbols, serials: Mapping[str, int]) -> OpenBars:
    """Of the names in `serials`, which gives each one's latest snapshot."""
    ids = np.fromiter(map(symbols.ids.__getitem__, serials), np.int64, len(serials))
    snapshots = np.fromiter(serials.values(), np.int64, len(serials))
    rows = symbols.state["row"][ids]
    marks, bars = symbols.table.bars.save_open(rows.clip(0))
    used = dict(zip(_USED, symbols.state["used"][ids].T, strict=True))
    breaches = symbols.table.alarms.breaches.save_open(rows.clip(0))
    parts = []
    for part in (bars, breaches):
        has_row = rows[places := part.pop("place")] >= 0
        parts.append({k: x[has_row] for k, x in (part | {"snapshot": snapshots[places]}).items()})
    rejected = {serials[name]: dict(x) for name, x in symbols.rejected.items() if name in serials}
    columns = marks | used | {"snapshot": snapshots}
    return OpenBars(pack_planes(columns), pack_planes(parts[0]), pack_planes(parts[1]), rejected)


def select_open_bars(saved: OpenBars, serials: list[int]) -> OpenBars:
    symbols, bars, breaches = (
        pack_planes(_select(unpack_planes(part), serials))
        for part in (saved.symbols, saved.bars, saved.breaches)
    )
    rejected = {serial: saved.rejected[serial] for serial in serials if serial in saved.rejected}
    return OpenBars(symbols, bars, breaches, rejected)


class OpenBarsReader:
    def __init__(self, saved: list[OpenBars]) -> None:
        self._parts = [list(map(unpack_planes, (x.symbols, x.bars, x.breaches))) for x in saved]
        self._rejected = {serial: counts for x in saved for serial, counts in x.rejected.items()}

    def restore(self, symbols: Symbols, names: Mapping[int, str]) -> None:
        """Bring these `names`, by the serial of the snapshot that each came from, up to date."""

        def ids_of(part: State) -> Ints:
            return np.array([symbols.ids[names[x]] for x in part["snapshot"].tolist()], np.int64)

        for parts in self._parts:
            marks, bars, breaches = (_select(part, list(names)) for part in parts)
            symbols.state["used"][ids_of(marks)] = np.stack([marks[x] for x in _USED], axis=1)
            for part in (marks, bars, breaches):
                part["row"] = symbols.state["row"][ids_of(part)]
            marks = {name: column[marks["row"] >= 0] for name, column in marks.items()}
            symbols.table.bars.restore_open(marks, bars)
            symbols.table.alarms.breaches.restore_open(marks["row"], breaches)
        for serial in self._rejected.keys() & names.keys():
            symbols.rejected[names[serial]] = Counter(self._rejected[serial])


def _select(part: State, serials: list[int]) -> State:
    is_chosen = np.isin(part["snapshot"], serials)
    return {name: column[is_chosen] for name, column in part.items()}
