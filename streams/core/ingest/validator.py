"""Check each line of input, and find the symbol that it is for."""

from collections.abc import Callable
from itertools import repeat
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Ints
from streams.core.config import Config
from streams.core.ingest.batch import Lines
from streams.core.ingest.corrections import unknown_symbol
from streams.core.ingest.lines import Line
from streams.core.ingest.quota import Place, SymbolQuota
from streams.core.ingest.roles import why_forbidden
from streams.core.ingest.ticks import EXAMPLE, Kind, RefusedTickError, decode_tick
from streams.core.messages import Rejection
from streams.core.times import BEFORE_ALL, format_time

Decoded = tuple[str, int, float, Kind]


class Share(NamedTuple):
    """Which of the partitions this is, and where each symbol belongs."""

    number: int = 0
    of: int = 1
    home_of: Callable[[str], int] = lambda symbol: 0


class TickValidator:
    def __init__(
        self, config: Config, share: Share, names: dict[str, Place], id_of: Callable[[str], int]
    ) -> None:
        self._config, self._share, self._id_of, books = config, share, id_of, config.portfolios
        exempt = set(books.books).union(*books.symbols.values())
        self.quota = SymbolQuota(-(-config.max_symbols // share.of), exempt, names)
        self._known: dict[str, int] = {}
        """The ids of the watched symbols. For their prices, only the time needs a check."""

    def validate(self, lines: Lines, rejections: list[Rejection]) -> Ints:
        """Give the id of each line's symbol, or -1 if it is rejected. Fill in `lines.ticks`."""
        time, price, kind, _ = lines.ticks
        ids = np.fromiter(map(self._known.get, lines.symbols, repeat(-1)), np.int64, len(time))
        is_future = time > lines.received + self._config.max_future
        odd = (is_future | (time == BEFORE_ALL) | np.isnan(price)).nonzero()[0]
        read = {i: _read(lines, i) for i in odd.tolist()}
        if retired := {
            x[0] for _, x in read.values() if isinstance(x, tuple) and x[3] == Kind.RETIRE
        }:
            # Their prices may need a place again.
            read |= {
                i: _read(lines, i) for i, symbol in enumerate(lines.symbols) if symbol in retired
            }
        if read:
            ids[list(read)] = -1
        for i in (ids < 0).nonzero()[0].tolist():
            if i not in read and lines.symbols[i] in self._known:  # Since an earlier line.
                ids[i] = self._known[lines.symbols[i]]
                continue
            line, decoded = read.get(i) or _read(lines, i)
            if isinstance(decoded, Rejection):
                if not lines.is_filler(line):
                    rejections.append(decoded)
            elif rejection := self._refusal(line, decoded):
                rejections.append(rejection)
            else:
                symbol, time[i], price[i], kind[i] = decoded
                ids[i] = self._known[symbol] = self._id_of(symbol)
                if self.quota.names.get(symbol) != "watched":
                    del self._known[symbol]
        return ids

    def no_room(self, symbol: str) -> str:
        share = f", or {self.quota.most:,} on each partition" * (self._share.of > 1)
        return (
            f"There is no room for {symbol}: max_symbols is {self._config.max_symbols:,}{share}. "
            "Raise it, or retire other symbols."
        )

    def _refusal(self, line: Line, decoded: Decoded) -> Rejection | None:
        (symbol, time, _, kind), quota = decoded, self.quota
        if why := why_forbidden(line.role, kind):
            return line.rejected("forbidden", why)
        if time > line.received + self._config.max_future and kind != Kind.SPLIT:
            why = (
                f"It is dated {format_time(time)}, after it arrived. Check the sender's clock "
                "and time zone, or raise max_future."
            )
            return line.rejected("future", why)
        if (
            symbol not in quota.names
            and (home := self._share.home_of(symbol)) != self._share.number
        ):
            why = (
                f"{symbol} belongs on partition {home}. Key each message by its symbol, with "
                "Kafka's murmur2 partitioner (murmur2_random in librdkafka)."
            )
            return line.rejected("wrong_partition", why)
        if quota.lacks_state(symbol, kind) and symbol not in self._config.portfolios.books:
            if kind == Kind.CORRECTION:
                return line.rejected("bad_correction", unknown_symbol(symbol))
            return line.unusable("its symbol has had no tick")
        if not quota.admit(symbol, kind):
            return line.rejected("too_many_symbols", self.no_room(symbol))
        return None


def _read(lines: Lines, i: int) -> tuple[Line, Decoded | Rejection]:
    line = lines.line(i)
    try:
        return line, decode_tick(line.text)
    except RefusedTickError as error:
        return line, line.rejected(error.reason, str(error))
    except ValueError as error:
        why = f"This is not a tick: {error}. Send one a line, such as {EXAMPLE}."
        return line, line.rejected("malformed", why)
