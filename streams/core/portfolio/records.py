"""The records that reach a portfolio or its symbols from the monitor itself, through the input.

Everything that a portfolio knows is thus in its own partition's log. Any record may be repeated.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Flags, Floats, Ints
from streams.core.positions.positions import Positions
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY, EARLIEST

FARTHEST_AHEAD = 31 * DAY
"""A trade before a long holiday belongs to the bar after it."""

Time = Annotated[int, msgspec.Meta(ge=BEFORE_ALL, le=AFTER_ALL)]
Positive = Annotated[float, msgspec.Meta(ge=1e-150, le=1e150)]
Price = Annotated[float, msgspec.Meta(ge=-1e150, le=1e150)]
InputRecord = tuple[str, bytes]
"""The symbol that it is for, and its line."""


class Closes(NamedTuple):
    """Of one symbol, in time order."""

    time: Ints
    price: Floats
    """NaN where the symbol was warmed up on returns."""
    worth: Floats
    """Of a holding that was 1 at the first close. Unlike the price, it takes no note of splits."""

    @classmethod
    def none(cls) -> "Closes":
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def part(self, rows: slice | Flags | Ints) -> "Closes":
        return Closes(self.time[rows], self.price[rows], self.worth[rows])

    def joined(self, later: "Closes") -> "Closes":
        pairs: Iterable[tuple[Any, Any]] = zip(self, later, strict=True)
        return Closes._make(map(np.concatenate, pairs))

    @property
    def last(self) -> int:
        return int(self.time[-1]) if len(self.time) else BEFORE_ALL


class KnownSplit(NamedTuple):
    time: Time
    ratio: Positive
    moment: Time
    """Its time by the wall clock. That is its arrival, if it came in an old tape."""


class Delivery(msgspec.Struct, omit_defaults=True):
    """A symbol's closes, for a portfolio."""

    of: str
    after: Time
    """The close before them, so that a hole shows."""
    through: Time
    """The symbol's watermark: the portfolio need not wait for other bars up to here."""
    history_until: Time | None
    """Given if these are all that the symbol has. Up to here they are from before it was held."""
    time: list[Time]
    price: list[Price | None]
    worth: list[Positive]
    corrections: Annotated[int, msgspec.Meta(ge=0, le=2**31)] = 0
    """How many the symbol has had, so that a repeat from before one can be told."""
    suspect_from: Time | None = None
    """The bar of the symbol's first suspect close."""
    splits: list[KnownSplit] = []
    corrected: list[Time] | None = None
    """Given if these closes replace those that were sent. It has the bars whose prices changed."""
    starts_anew: bool = False
    """Set on arrival, if the closes that the portfolio has of this symbol are out of date."""

    def closes(self) -> Closes:
        figures = (np.array(column, np.float64) for column in (self.price, self.worth))
        return Closes(np.array(self.time, np.int64), *figures)


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """A portfolio's request for a symbol's closes from now on."""

    by: str
    history: bool = False
    """Send the earlier ones too."""
    through: Time | None = None
    """Send the closes up to here, with those of bars that are still open."""
    stop: bool = False
    trade: Literal["bought", "sold", "as_listed"] | None = None
    """It asks for nothing, but says whether it holds the symbol, or follows its file again."""


class Part(msgspec.Struct, frozen=True):
    """For a parent: the positions that a portfolio below it was sent. None if it was retired."""

    of: str
    positions: Positions | None
    received: int
    place: tuple[int, int]
    """The offset and line of that change."""


class Loss(msgspec.Struct, frozen=True):
    """A portfolio's return in a bar, and its positions that lost most, all as fractions."""

    bar: Time
    change: float
    losers: list[tuple[str, float]]


class Revaluation(msgspec.Struct, frozen=True):
    """A host's finding that the latest prices change one of a portfolio's alarms."""

    loss: Loss
    after: Time
    updates: int
    """These two are the portfolio's last close and its count of changes, when it was revalued."""
    seen: int
    """When that was."""


Relayed = Delivery | Call | Part | Revaluation
_KEYS = {Delivery: "closes", Call: "call", Part: "part", Revaluation: "revaluation"}


class _RelayedLine(msgspec.Struct, omit_defaults=True):
    symbol: str
    closes: Delivery | None = None
    call: Call | None = None
    part: Part | None = None
    revaluation: Revaluation | None = None


def encode(symbol: str, content: Relayed) -> InputRecord:
    return symbol, msgspec.json.encode({"symbol": symbol, _KEYS[type(content)]: content})


def is_restatement(line: bytes) -> bool:
    """Whether `encode` made it of corrected closes."""
    return line.endswith(b"]}}") and b',"corrected":[' in line


def decode(line: bytes, now: int) -> Relayed:
    """A ValueError says what is wrong with it."""
    try:
        wire = msgspec.json.decode(line, type=_RelayedLine)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    if wire.call:
        _check_times([wire.call.through or 0], now)
        return wire.call
    if other := wire.part or wire.revaluation:
        return other
    delivery = wire.closes
    if delivery is None or not len(delivery.time) == len(delivery.price) == len(delivery.worth):
        raise ValueError("it must have a price and a worth for each time")
    if any(later <= earlier for earlier, later in pairwise(delivery.time)):
        raise ValueError("its times are not in order")
    if delivery.time and delivery.time[0] < EARLIEST:
        raise ValueError("it is dated before 1600")
    _check_times([delivery.through, delivery.history_until or 0, *delivery.time[-1:]], now)
    return delivery


def _check_times(times: list[int], now: int) -> None:
    if max(times) > now + FARTHEST_AHEAD:
        raise ValueError("it is dated in the future")
