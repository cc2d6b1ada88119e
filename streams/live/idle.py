"""Move a quiet symbol's clock, so that its last bar does not stay open for ever."""

from collections.abc import Iterable

from streams.core.symbol import SymbolView
from streams.core.ticks import encode_clock


class IdleClock:
    """A quiet symbol's time is its last event time plus how long it has been quiet.

    The host writes that into the input as a clock record, so that recovery sees the same closes.
    Silence counts from when this process took the symbol up: downtime is not a quiet market.
    """

    def __init__(self, idle: int) -> None:
        self._idle = idle
        self._heard: dict[str, int] = {}

    def heard(self, symbols: Iterable[str], now: int) -> None:
        self._heard.update(dict.fromkeys(symbols, now))

    def due(self, views: Iterable[SymbolView], now: int) -> dict[str, bytes]:
        """A clock record for each symbol that has been quiet for long enough to close a bar."""
        records = {}
        for view in views:
            quiet = now - self._heard.get(view.symbol, now)
            clock = min(view.clock + quiet, now)
            if quiet >= self._idle and view.closes_at is not None and clock >= view.closes_at:
                records[view.symbol] = encode_clock(view.symbol, clock)
        self.heard(records, now)
        return records
