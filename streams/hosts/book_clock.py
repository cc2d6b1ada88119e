"""What a host does about a portfolio that waits for a symbol: ask it, through the input.

The call is answered in its turn, after every tick that was sent before it. So a symbol whose worker
is behind or down holds the portfolio up, and only one that really has no price is left out.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from streams.core.config import Config
from streams.core.portfolio.records import Call, InputRecord, encode
from streams.core.times import BEFORE_ALL, SECOND
from streams.core.views import PortfolioView

REPEAT_AFTER = 30 * SECOND


@dataclass
class _Wait:
    front: int
    """The latest bar that any of its symbols had closed, when the wait began."""
    ended: int
    since: int
    sent: dict[str, tuple[Call, int]] = field(default_factory=dict)


class BookClock:
    def __init__(self, config: Config, idle: int, patience: int) -> None:
        """A symbol has `patience` past the end of its bar, unless it missed the last one too."""
        self._config, self._idle, self._patience = config, idle, patience
        self._waits: dict[str, _Wait] = {}

    def forget(self, symbols: Iterable[str]) -> None:
        for symbol in symbols:
            self._waits.pop(symbol, None)

    def due(self, portfolios: Mapping[str, PortfolioView], now: int) -> list[InputRecord]:
        records: list[InputRecord] = []
        for name, book in portfolios.items():
            if book.behind:
                records += self._calls(name, book, now)
            else:
                self._waits.pop(name, None)
        return records

    def _calls(self, name: str, book: PortfolioView, now: int) -> Iterator[InputRecord]:
        latest = _Wait(book.front, self._config.timetable(book.leader).end_of(book.front), now)
        wait = self._waits.setdefault(name, latest)
        if not self._idle:
            wait.front, wait.ended = latest.front, latest.ended
        has_waited = now - wait.since >= self._idle
        wait.sent = {symbol: sent for symbol, sent in wait.sent.items() if symbol in book.behind}
        for symbol, (through, was_stale) in book.behind.items():
            call = Call(name, history=True)
            if through is not None:
                moment = wait.ended + now - wait.since - (0 if was_stale else self._patience)
                over = min(self._config.timetable(symbol).bar_of(moment) - 1, wait.front)
                if not has_waited or over <= max(through, BEFORE_ALL) or book.last >= over:
                    continue
                call = Call(name, through=over)
            earlier, when = wait.sent.get(symbol, (None, now))
            if call != earlier or now - when >= REPEAT_AFTER:
                wait.sent[symbol] = call, now
                yield encode(symbol, call)
        if has_waited and latest.front > wait.front:
            wait.front, wait.ended, wait.since = latest.front, latest.ended, now
