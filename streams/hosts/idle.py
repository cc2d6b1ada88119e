"""What a host does about a quiet symbol: close its last bar, and in the end report the silence."""

from collections.abc import Iterable

from streams.core.config import Config
from streams.core.ingest.reports import encode_silence
from streams.core.ingest.ticks import encode_clock
from streams.core.times import BEFORE_ALL, DAY, SECOND
from streams.core.views import SymbolClock

STALL = 2 * SECOND
SETTLE = 5 * SECOND


class SilenceGuard:
    """It suspends the idle timers after a pause or an outage, while ticks are on their way."""

    def __init__(self, now: int) -> None:
        self._pulse, self._trusted_from = now, BEFORE_ALL

    def pulse(self, now: int, *, is_cut_off: bool) -> None:
        if is_cut_off or now - self._pulse > STALL:
            self._trusted_from = now + SETTLE
        self._pulse = now

    def is_trusted(self, now: int) -> bool:
        return now - self._pulse <= STALL and now >= self._trusted_from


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

    def due(self, clocks: Iterable[SymbolClock], now: int) -> dict[str, bytes]:
        """A clock record for each symbol that has been quiet for long enough to close a bar."""
        records = {}
        for each in clocks:
            quiet = now - self._heard.get(each.symbol, now)
            if quiet >= self._idle and (clock := min(each.clock + quiet, now)) >= each.closes_at:
                records[each.symbol] = encode_clock(each.symbol, clock)
        self.heard(records, now)
        return records


class StaleClock:
    """A feed is stale once its latest usable price has stayed the latest for `after`.

    So one that only repeats a tick, or sends only late or bad ones, is stale too. Zero is never.
    With a calendar only the hours of trading count, and from a day up, a session counts as a day.
    """

    def __init__(self, after: int, config: Config) -> None:
        self._after, self._config = after, config
        self._seen: dict[str, tuple[int, int]] = {}
        """The time of each symbol's latest price, and when the wait for the next began."""

    def forget(self, symbols: Iterable[str]) -> None:
        for symbol in symbols:
            self._seen.pop(symbol, None)

    def due(self, clocks: Iterable[SymbolClock], now: int) -> dict[str, bytes]:
        records = {}
        for each in clocks if self._after else ():
            priced, since = self._seen.get(each.symbol, (BEFORE_ALL, now))
            if each.priced == priced and not self._has_waited(each.symbol, since, now):
                continue
            self._seen[each.symbol] = each.priced, now
            if each.priced == priced != BEFORE_ALL and not each.is_stale:
                records[each.symbol] = encode_silence(each.symbol, priced, self._after / SECOND)
        return records

    def _has_waited(self, symbol: str, since: int, now: int) -> bool:
        if now - since < self._after:
            return False
        timetable = self._config.timetable(symbol)
        return timetable.time_open(since, now, in_sessions=self._after >= DAY) >= self._after
