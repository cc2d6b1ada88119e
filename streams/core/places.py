"""Which names a partition has taken in, so that a flood of new ones meets a limit."""

from streams.core.ticks import Kind

_NEED_STATE = (Kind.ANSWER, Kind.REPORT, Kind.RETIRE)
_REVIVING = (Kind.PRICE, Kind.SPLIT, Kind.POSITIONS)


class Places:
    """It follows from the order of the input alone, so recovery refuses the very same lines."""

    def __init__(self, most: int, exempt: set[str], names: dict[str, bool]) -> None:
        """`names` says of each that has come whether it holds a place. A retired one does not."""
        self.most, self._exempt, self.names = most, exempt, names
        self._taken = sum(names.values())

    def lacks_state(self, symbol: str, kind: Kind) -> bool:
        return kind in _NEED_STATE and symbol not in self.names

    def admit(self, symbol: str, kind: Kind) -> bool:
        """False if this line needs a place, and none is free."""
        holds = self.names.get(symbol)
        if kind == Kind.RETIRE:
            self.names[symbol], self._taken = False, self._taken - bool(holds)
        elif holds is None or (not holds and kind in _REVIVING):
            if self._taken >= self.most and symbol not in self._exempt:
                return False
            self.take(symbol)
        return True

    def take(self, symbol: str) -> None:
        self._taken += not self.names.get(symbol)
        self.names[symbol] = True
