"""Translate the messages of a user's own feed into ticks of our format.

Only the fields are moved. The core then checks them, as it does those of any tick.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, compress
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Ints
from streams.core.ingest.json_paths import JsonPath, decoder_for, listed_at, values_at
from streams.core.ingest.lines import LONGEST_QUOTE, MOST_LINES
from streams.core.ingest.ticks import LONGEST_SYMBOL
from streams.core.patterns import matches

KEY = "$key"
"""As a source's `symbol`, it stands for the Kafka key."""
NO_SYMBOL = "?"
OUTCOMES = ("tick", "no_price", "filtered", "unreadable")
"""What can become of a record."""
_TICK, _NO_PRICE, _FILTERED, _UNREADABLE = range(len(OUTCOMES))

_SCALARS = {str, int, float, type(None)}
_WHOLE = msgspec.json.Decoder()
_encode_lines = msgspec.json.Encoder().encode_lines


class SourceTick(msgspec.Struct, omit_defaults=True, gc=False):
    symbol: str
    ts: Any = None
    price: Any = None
    bid: Any = None
    ask: Any = None
    text: str | None = None
    unreadable: str | None = None
    """Why the `text` gave no tick. The core rejects it, so that it is counted and kept."""


class Translation(NamedTuple):
    ticks: list[SourceTick]
    messages: Ints
    """For each tick, the index of its message."""
    counts: Counter[str]
    """By outcome. A message that holds no record counts as one with no price."""


@dataclass(frozen=True)
class Source:
    """The paths start at a record, unless they say otherwise."""

    name: str
    symbol: JsonPath | None
    """None for the Kafka key."""
    time: JsonPath
    price: JsonPath | None = None
    bid: JsonPath | None = None
    ask: JsonPath | None = None
    records: JsonPath | None = None
    where: tuple[tuple[JsonPath, Any], ...] = ()
    """A record is used only if it has these values."""
    symbols: tuple[str, ...] = ()
    topic: str | None = None
    start: Literal["earliest", "latest"] = "earliest"

    def translate(self, bodies: Sequence[bytes], keys: Sequence[bytes | None] = ()) -> Translation:
        """Each body has one JSON message, or one a line. `keys` are their Kafka keys."""
        translation = self._translate(*_decode(bodies, self._decoder), keys)
        if translation.counts["unreadable"]:  # A rejection quotes all of a record's fields.
            return self._translate(*_decode(bodies, _WHOLE), keys)
        return translation

    def _translate(
        self, documents: list[Any], origins: Ints, keys: Sequence[bytes | None]
    ) -> Translation:
        records, owners, empty = listed_at(documents, self.records, self._is_array_a_record)
        messages = origins[owners]

        def column(path: JsonPath | None) -> list[Any]:
            if path is None:
                return [None] * len(records)
            if path.from_root:
                return list(map(values_at(documents, path).__getitem__, owners.tolist()))
            return values_at(records, path)

        if self.symbol:
            symbols = column(self.symbol)
        else:
            names = [key and key.decode(errors="backslashreplace") for key in keys]
            symbols = list(map(names.__getitem__, messages.tolist()))
        fields = [symbols, *map(column, (self.time, self.price, self.bid, self.ask))]
        ticks = list(map(SourceTick, *fields))
        outcomes = np.zeros(len(ticks), np.int64)
        for i in self._odd(fields):
            outcomes[i], ticks[i] = self._examine(ticks[i], records[i])
        for path, value in self.where:
            is_other = np.array([x != value for x in column(path)], np.bool_)
            is_text = np.array([isinstance(x, _Broken) for x in records], np.bool_)
            outcomes[is_other & ~is_text] = _NO_PRICE
        if self.symbols:
            is_wanted = np.array([_is_wanted(self.symbols, x.symbol) for x in ticks], np.bool_)
            outcomes[~is_wanted & (outcomes != _NO_PRICE)] = _FILTERED
        tally = np.bincount(outcomes, minlength=len(OUTCOMES)).tolist()
        counts = Counter(dict(zip(OUTCOMES, tally, strict=True))) + Counter(no_price=empty)
        if counts["tick"] == len(ticks):
            return Translation(ticks, messages, counts)
        is_kept = np.isin(outcomes, (_TICK, _UNREADABLE))
        return Translation(list(compress(ticks, is_kept.tolist())), messages[is_kept], counts)

    @property
    def _paths(self) -> list[JsonPath]:
        paths = (self.symbol, self.time, self.price, self.bid, self.ask)
        return [*filter(None, paths), *(path for path, _ in self.where)]

    @property
    def _is_array_a_record(self) -> bool:
        return any(x.steps[0].isdecimal() for x in self._paths if not x.from_root)

    @cached_property
    def _decoder(self) -> msgspec.json.Decoder[Any]:
        return decoder_for(self.records, self._paths)

    def _odd(self, fields: list[list[Any]]) -> list[int]:
        """The records that may lack a field, or have one of the wrong type."""
        symbols, times, prices, bids, asks = fields
        odd = set[int]()
        for column in (symbols, times, *([prices] if self.price else [bids, asks])):
            types = {str} if column is symbols else {str, int, float}
            if not (types.issuperset(map(type, column)) and all(column)):
                odd.update(i for i, x in enumerate(column) if not x or type(x) not in types)
        if max(map(len, map(str, symbols) if odd else symbols), default=0) > LONGEST_SYMBOL:
            odd.update(i for i, x in enumerate(symbols) if len(str(x)) > LONGEST_SYMBOL)
        return sorted(odd)

    def _examine(self, tick: SourceTick, record: Any) -> tuple[int, SourceTick]:
        symbol = str(tick.symbol) if type(tick.symbol) in (str, int) else ""
        tick.symbol = symbol if 0 < len(symbol) <= LONGEST_SYMBOL else NO_SYMBOL
        if isinstance(record, _Broken):
            why = f"is not JSON ({record.why})"
        elif tick.price in (None, "") and (tick.bid in (None, "") or tick.ask in (None, "")):
            return _NO_PRICE, tick
        elif tick.symbol != symbol:
            why = f"has a price, and no symbol at {self.symbol or 'its Kafka key'}"
        elif tick.ts in (None, ""):
            why = f"has a price, and no time at {self.time}"
        elif not _SCALARS.issuperset(map(type, (tick.ts, tick.price))):
            why = "has a time or a price that is neither a number nor text"
        else:
            return _TICK, tick
        why = (
            f"This message of the source {self.name} {why}. `tailgauge inspect` on a file of its "
            "messages prints the table that reads them."
        )
        text = record.text if isinstance(record, _Broken) else msgspec.json.encode(record)
        return _UNREADABLE, SourceTick(tick.symbol, text=quoted(text), unreadable=why)


def encode_ticks(ticks: Sequence[SourceTick], largest: int) -> Iterator[bytes]:
    """As lines, in bodies of at most `largest` bytes."""
    for first in range(0, len(ticks), MOST_LINES):
        lines, start = _encode_lines(ticks[first : first + MOST_LINES]), 0
        while start < len(lines):
            if (end := lines.rfind(b"\n", start, start + largest)) >= 0:
                yield lines[start:end]
            else:
                end = lines.index(b"\n", start)
                symbol, size = ticks[first + lines.count(b"\n", 0, start)].symbol, end + 1 - start
                why = f"This tick takes {size:,} bytes. Check that its source's paths are right."
                text = quoted(lines[start:end])
                yield msgspec.json.encode(SourceTick(symbol, text=text, unreadable=why))
            start = end + 1


def quoted(body: bytes) -> str:
    """The start of a message, safe to show on one line."""
    text = " ".join(body[: LONGEST_QUOTE - 100].decode(errors="replace").split())
    return "".join(c if c.isprintable() else "?" for c in text)


class _Broken(NamedTuple):
    text: bytes
    why: str


def _decode(bodies: Sequence[bytes], decoder: msgspec.json.Decoder[Any]) -> tuple[list[Any], Ints]:
    """Give the JSON documents, and the index of the body that each is from."""
    found: list[list[Any]] = []
    unread = iter(bodies)
    while len(found) < len(bodies):
        try:
            found.extend(map(decoder.decode_lines, unread))
        except (ValueError, RecursionError):
            found.append(_decode_slowly(bodies[len(found)]))
    if not all(found):
        found = [documents or [None] for documents in found]
    return list(chain.from_iterable(found)), np.arange(len(found)).repeat(list(map(len, found)))


def _decode_slowly(body: bytes) -> list[Any]:
    """Text that does not even begin as JSON, such as PING, is a message with no price."""
    body = body.removeprefix(b"\xef\xbb\xbf")
    try:
        return _WHOLE.decode_lines(body)
    except (ValueError, RecursionError) as error:
        if len(lines := body.strip().splitlines()) > 1 and any(map(_is_whole, lines)):
            return list(chain.from_iterable(map(_decode_slowly, lines)))
        return [_Broken(body, str(error)) if body.lstrip().startswith((b"{", b"[")) else None]


def _is_whole(line: bytes) -> bool:
    return line.startswith((b"{", b"[")) and line.rstrip().endswith((b"}", b"]"))


@lru_cache(maxsize=2**16)
def _is_wanted(patterns: tuple[str, ...], symbol: str) -> bool:
    return symbol == NO_SYMBOL or matches(patterns, symbol)
