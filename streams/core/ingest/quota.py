"""Which names a partition has taken in, so that a flood of new ones meets a limit."""

from collections import Counter
from typing import Literal

from streams.core.ingest.ticks import Kind

Place = Literal["watched", "called", "retired"]
"""A name is `called` while only a portfolio has asked for it. Those have a limit of their own."""

_NEED_STATE = (Kind.ANSWER, Kind.REPORT, Kind.RETIRE, Kind.CORRECTION)
_REVIVING = (Kind.PRICE, Kind.SPLIT, Kind.POSITIONS)


class SymbolQuota:
    """It follows from the order of the input alone, so recovery refuses the very same lines."""

    def __init__(self, most: int, exempt: set[str], names: dict[str, Place]) -> None:
        self.most, self._exempt, self.names = most, exempt, names
        self._counts = Counter(names.values())

    def lacks_state(self, symbol: str, kind: Kind) -> bool:
        return kind in _NEED_STATE and symbol not in self.names

    def admit(self, symbol: str, kind: Kind) -> bool:
        """False if this line needs a place, and none is free."""
        held = self.names.get(symbol)
        wanted: Place | None = held
        if kind == Kind.RETIRE:
            wanted = "retired"
        elif kind == Kind.RELAYED:
            wanted = held or "called"
        elif kind in _REVIVING or (held != "retired" and kind not in _NEED_STATE):
            wanted = "watched"
        if wanted is None or wanted == held:
            return True
        if wanted != "retired" and self._counts[wanted] >= self.most and symbol not in self._exempt:
            return False
        self.give(symbol, wanted)
        return True

    def give(self, symbol: str, place: Place) -> None:
        if held := self.names.get(symbol):
            self._counts[held] -= 1
        self._counts[place] += 1
        self.names[symbol] = place
