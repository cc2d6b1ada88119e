"""The tick on the wire, and blocks of ticks in memory."""

import math
import re
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import Floats, Ints
from streams.core.bars.splits import Split, parse_ratio
from streams.core.ingest.quotes import is_bad_quote, mid, why_bad
from streams.core.messages import Reason
from streams.core.times import format_time, parse_time

LONGEST_SYMBOL = 100
# The ratio of any two prices in this range can be squared without overflow.
LOWEST_PRICE = 1e-30
HIGHEST_PRICE = 1e30
DEEPEST = 64
"""Left to the decoder, the limit would depend on the depth of the stack, which recovery changes."""
EXAMPLE = '{"symbol": "AAPL", "ts": 1718000000.25, "price": 193.1}'
NO_RANGES: Floats = np.empty((0, 3))


class Kind(IntEnum):
    PRICE = 0
    CLOCK = 1
    """Time has passed without a price."""
    CLOSE_THROUGH = 2
    """No more prices will come for the bar that holds this time, or for earlier bars."""
    ANSWER = 3
    """A batched model's forecast. This kind and those after it are records, which make no bars."""
    REPORT = 4
    """A host's report of a silence or a failure."""
    RETIRE = 5
    """The symbol is no longer to be watched."""
    SPLIT = 6
    """Its price is the ratio."""
    POSITIONS = 7
    """What a portfolio holds."""
    RELAYED = 8
    """A message of the monitor's own, to a portfolio or from one."""
    CORRECTION = 9
    """Changes to bars that have closed."""


class Ticks(NamedTuple):
    """Input as columns, in order of arrival."""

    time: Ints
    price: Floats
    kind: NDArray[np.uint8]
    ranges: Floats = NO_RANGES
    """By tick, the open, high and low that it states, or NaN. It has no rows if none states any."""

    @classmethod
    def of_prices(cls, time: Ints, price: Floats, *, close: bool) -> "Ticks":
        """Prices in time order, and with `close` a last record that closes their bars.

        `price` may have four columns, of which the last three are the ranges.
        """
        extra = min(int(close), len(time))
        kind = np.zeros(len(time) + extra, dtype=np.uint8)
        kind[len(time) :] = Kind.CLOSE_THROUGH
        ends = slice(len(time) - extra, None)
        time, price = np.append(time, time[ends]), np.concatenate((price, price[ends]))
        if price.ndim == 1:
            return cls(time, price, kind)
        return cls(time, price[:, 0].copy(), kind, price[:, 1:].copy())


class TickBlock(NamedTuple):
    """The ticks of several symbols. The symbol in `rows[k]` has those from `starts[k]` on, up to
    but not including `stops[k]`."""

    rows: Ints
    starts: Ints
    stops: Ints
    ticks: Ticks

    @classmethod
    def of(cls, row: int, ticks: Ticks) -> "TickBlock":
        return cls(np.array([row]), np.array([0]), np.array([len(ticks.time)]), ticks)


NO_TICKS = Ticks(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))


class RefusedTickError(ValueError):
    """Its message is the whole of the rejection's."""

    def __init__(self, why: str, reason: Reason) -> None:
        super().__init__(why)
        self.reason = reason


class _TickLine(msgspec.Struct, gc=False):
    symbol: str
    ts: int | float | str | None = None
    price: float | str | None = None
    bid: msgspec.Raw = msgspec.Raw(b"null")
    ask: msgspec.Raw = msgspec.Raw(b"null")
    unreadable: msgspec.Raw = msgspec.Raw()
    clock: msgspec.Raw = msgspec.Raw()
    close_through: msgspec.Raw = msgspec.Raw()
    forecast: msgspec.Raw = msgspec.Raw()
    report: msgspec.Raw = msgspec.Raw()
    retire: msgspec.Raw = msgspec.Raw()
    split: msgspec.Raw = msgspec.Raw()
    weights: msgspec.Raw = msgspec.Raw()
    quantities: msgspec.Raw = msgspec.Raw()
    closes: msgspec.Raw = msgspec.Raw()
    call: msgspec.Raw = msgspec.Raw()
    part: msgspec.Raw = msgspec.Raw()
    revaluation: msgspec.Raw = msgspec.Raw()
    correction: msgspec.Raw = msgspec.Raw()


_TEXT = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_decode = msgspec.json.Decoder(_TickLine).decode
_decode_scalar = msgspec.json.Decoder(int | float | str).decode
_decode_side = msgspec.json.Decoder(float | str | None).decode


def decode_tick(line: bytes) -> tuple[str, int, float, Kind]:
    """Read one line as symbol, time, price and kind. A ValueError says what is wrong with it."""
    if is_too_deep(line):
        raise ValueError(f"the JSON is nested more than {DEEPEST} deep")
    try:
        tick = _decode(line)
        check_symbol(tick.symbol)
        price = _number("price", tick.price)
        bid = None if price is not None else _number("bid", _decode_side(tick.bid))
        if price is None and bid is None and (tick.weights or tick.quantities):
            return tick.symbol, 0, 0.0, Kind.POSITIONS
        if tick.ts is None:
            if tick.clock:
                return tick.symbol, parse_time(_decode_scalar(tick.clock)), 0.0, Kind.CLOCK
            if tick.close_through:
                time = parse_time(_decode_scalar(tick.close_through))
                return tick.symbol, time, 0.0, Kind.CLOSE_THROUGH
            if tick.forecast:
                return tick.symbol, 0, 0.0, Kind.ANSWER
            if tick.closes or tick.call or tick.part or tick.revaluation:
                return tick.symbol, 0, 0.0, Kind.RELAYED
            if tick.correction:
                return tick.symbol, 0, 0.0, Kind.CORRECTION
            if tick.report:
                return tick.symbol, 0, 0.0, Kind.REPORT
            if bytes(tick.retire) == b"true":
                return tick.symbol, 0, 0.0, Kind.RETIRE
            if tick.unreadable:
                raise RefusedTickError(_printable(_decode_scalar(tick.unreadable)), "malformed")
            raise ValueError("there is no ts")
        if tick.split and price is None and bid is None:
            ratio = parse_ratio(_decode_scalar(tick.split))
            return tick.symbol, parse_time(tick.ts), ratio, Kind.SPLIT
        if price is None:
            price = _mid(bid, _number("ask", _decode_side(tick.ask)))
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ValueError(str(error)) from None
    return tick.symbol, parse_time(tick.ts), price, Kind.PRICE


def _number(name: str, given: float | str | None) -> float | None:
    """Empty text is no number at all. Text such as 1,234 is refused, and not guessed at."""
    if not isinstance(given, str):
        return given
    if not given.strip():
        return None
    if _NUMBER.fullmatch(given.strip()) and math.isfinite(number := float(given)):
        return number
    raise ValueError(f"its {name} {given[:40]!r} is not a number")


def _mid(bid: float | None, ask: float | None) -> float:
    if bid is None or ask is None:
        raise ValueError("there is no price, nor both a bid and an ask")
    if is_bad_quote(bid, ask):
        raise RefusedTickError(why_bad(bid, ask), "bad_quote")
    return float(mid(bid, ask))


def _printable(text: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(text)[:1000])


def is_too_deep(line: bytes) -> bool:
    if len(line) <= 2 * DEEPEST or line.count(b"[") + line.count(b"{") <= DEEPEST:
        return False
    brackets = _TEXT.sub(b"", line).translate(None, _NO_BRACKETS)
    return any(depth > DEEPEST for depth in accumulate(1 if x in b"[{" else -1 for x in brackets))


def check_symbol(symbol: str) -> None:
    if not (
        0 < len(symbol) <= LONGEST_SYMBOL and symbol.isprintable() and symbol == symbol.strip()
    ):
        raise ValueError(
            f"a symbol is 1 to {LONGEST_SYMBOL} printable characters with no space at either end, "
            f"and {symbol[:40]!r} is not"
        )


def encode_clock(symbol: str, time: int) -> bytes:
    return msgspec.json.encode({"symbol": symbol, "clock": format_time(time)})


def encode_close_through(symbol: str, time: int) -> bytes:
    return msgspec.json.encode({"symbol": symbol, "close_through": format_time(time)})


def encode_split(symbol: str, split: Split) -> bytes:
    return msgspec.json.encode(
        {"symbol": symbol, "ts": format_time(split.time), "split": split.ratio}
    )
