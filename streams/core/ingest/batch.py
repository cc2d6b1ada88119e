"""A batch of messages as columns, a row for each line. Plain ticks are read in bulk."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import chain, repeat
from operator import attrgetter, sub
from typing import Any, NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Floats, Ints
from streams.core.ingest.lines import LARGEST_MESSAGE, MOST_LINES, Line, Message, oversized
from streams.core.ingest.quotes import is_bad_quote, mid
from streams.core.ingest.roles import Role
from streams.core.ingest.ticks import DEEPEST, NO_RANGES, Ticks, is_too_deep
from streams.core.messages import Rejection
from streams.core.times import BEFORE_ALL, SECOND, parse_time

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FEWEST_IN_BULK = 8
_USUAL = (2 * 10**8 * SECOND, 4 * 10**9 * SECOND)
"""From 1976 to 2096 an epoch's unit is clear, and a double holds its microseconds."""


class Batch(NamedTuple):
    """A `Message` in each row."""

    offsets: Ints
    received: Ints
    bodies: Sequence[bytes]
    stamps: Ints
    roles: Sequence[Role]

    @classmethod
    def of(cls, messages: Iterable[Message]) -> "Batch":
        offsets, received, bodies, stamps, roles = list(zip(*messages, strict=True)) or [()] * 5
        whole = np.array([offsets, received, stamps], np.int64)
        return cls(whole[0], whole[1], bodies, whole[2], roles)

    def after(self, offset: int) -> "Batch":
        first = int(self.offsets.searchsorted(offset, "right"))
        return self.part(slice(first, None)) if first else self

    def part(self, messages: slice) -> "Batch":
        return Batch._make(column[messages] for column in self)


class _Plain(msgspec.Struct, gc=False):
    symbol: str
    ts: int | float | str
    price: float | None = None
    bid: Any = None
    ask: Any = None
    open: Any = None
    high: Any = None
    low: Any = None


_Range = tuple[float | None, float, float]
_decode, _OTHER = msgspec.json.Decoder(_Plain, strict=False).decode, _Plain("", 0)
_decode_array = msgspec.json.Decoder(list[msgspec.Raw]).decode


class Lines:
    """Where a time is BEFORE_ALL or a price is NaN, it takes `decode_tick` to read the line."""

    def __init__(self, batch: Batch, partition: int, rejections: list[Rejection]) -> None:
        self._batch, self._partition = batch, partition
        is_small = max(map(len, batch.bodies)) <= LARGEST_MESSAGE
        split = list(map(bytes.splitlines, batch.bodies)) if is_small else []
        counts = list(map(len, split))
        is_usual = is_small and min(counts) > 0 and max(counts) <= MOST_LINES
        self._texts = list(chain.from_iterable(split)) if is_usual else []
        plain, others = _decode_all(self._texts)
        if not is_usual or any(_is_array(self._texts[i]) for i in others):
            split = [self._split(i, rejections) for i in range(len(batch.bodies))]
            counts, self._texts = list(map(len, split)), list(chain.from_iterable(split))
            plain, _ = _decode_all(self._texts)
        repeats = np.array(counts)
        self._ends = repeats.cumsum()
        self.offsets, self.received = batch.offsets.repeat(repeats), batch.received.repeat(repeats)
        self.symbols = [tick.symbol for tick in plain]
        times = times_of([tick.ts for tick in plain if tick is not _OTHER])
        if len(times) < len(plain):
            times, known = np.full(len(plain), BEFORE_ALL), times
            times[[tick is not _OTHER for tick in plain]] = known
        self.ticks = Ticks(times, _prices(plain), np.zeros(len(plain), np.uint8), _ranges(plain))

    def line(self, i: int) -> Line:
        message = int(self._ends.searchsorted(i, "right"))
        number, text = i + 1 - (self._ends.item(message - 1) if message else 0), self._texts[i]
        text = text.removeprefix(_BYTE_ORDER_MARK) if number == 1 else text
        sent = self.received.item(i), self._batch.roles[message]
        return Line(self._partition, self.offsets.item(i), number, text, *sent)

    def is_filler(self, line: Line) -> bool:
        """Blank lines are skipped, unless a message has nothing else."""
        if line.text.strip() or line.number > 1:
            return not line.text.strip()
        body = self._batch.bodies[int(self._batch.offsets.searchsorted(line.offset))]
        return bool(body.removeprefix(_BYTE_ORDER_MARK).strip())

    def _split(self, i: int, rejections: list[Rejection]) -> list[bytes]:
        offsets, received, bodies, *_ = self._batch
        texts = _texts_of(bodies[i]) if len(bodies[i]) <= LARGEST_MESSAGE else None
        if texts is not None and len(texts) <= MOST_LINES:
            return texts or [b""]
        whole = Line(self._partition, offsets.item(i), 1, bodies[i], received.item(i))
        rejections.append(oversized(whole, None if texts is None else len(texts)))
        return []


def _is_array(text: bytes) -> bool:
    return text.removeprefix(_BYTE_ORDER_MARK).lstrip().startswith(b"[")


def _texts_of(body: bytes) -> list[bytes]:
    """Each item of a JSON array counts as a line, whether the array is a line or the whole body."""
    if (items := _items(body)) is not None:
        return items
    return [text for line in body.splitlines() for text in _items(line) or [line]]


def _items(text: bytes) -> list[bytes] | None:
    if not _is_array(text) or is_too_deep(text):
        return None
    try:
        return list(map(bytes, _decode_array(text.removeprefix(_BYTE_ORDER_MARK))))
    except ValueError:
        return None


def _decode_all(texts: list[bytes]) -> tuple[list[_Plain], list[int]]:
    """Also give the indices of those that are not plain ticks."""
    if max(map(len, texts), default=0) > 2 * DEEPEST:
        texts = [b"" if is_too_deep(text) else text for text in texts]
    plain, others, unread = list[_Plain](), list[int](), iter(texts)
    while len(plain) < len(texts):
        try:
            plain.extend(map(_decode, unread))
        except ValueError:
            others.append(len(plain))
            plain.append(_OTHER)
    return plain, others


def _prices(plain: list[_Plain]) -> Floats:
    prices = np.array([tick.price for tick in plain], np.float64)
    odd = (~np.isfinite(prices)).nonzero()[0].tolist()
    prices[odd] = np.nan
    if quoted := [i for i in odd if plain[i] is not _OTHER and plain[i].price is None]:
        sides = [(plain[i].bid, plain[i].ask) for i in quoted]
        with suppress(msgspec.ValidationError):
            numbers = msgspec.convert(sides, list[tuple[float | None, float | None]], strict=False)
            bid, ask = np.array(numbers, np.float64).T
            is_good = np.isfinite(bid) & np.isfinite(ask) & ~is_bad_quote(bid, ask)
            prices[quoted] = np.where(is_good, mid(bid, ask), np.nan)
    return prices


def _ranges(plain: list[_Plain]) -> Floats:
    """A tick is used for its price even if these fields are no numbers."""
    if not any(map(attrgetter("high"), plain)):
        return NO_RANGES
    ranges = np.full((len(plain), 3), np.nan)
    for i, tick in enumerate(plain):
        with suppress(msgspec.ValidationError):
            ranges[i] = msgspec.convert((tick.open, tick.high, tick.low), _Range, strict=False)
    return ranges


def times_of(stamps: list[Any]) -> Ints:
    """As `parse_time` gives them, or BEFORE_ALL."""
    if len(stamps) < _FEWEST_IN_BULK:
        return np.array(list(map(_time, stamps)), np.int64)
    kinds = set(map(type, stamps))
    try:
        if kinds == {str}:
            spans = map(sub, map(datetime.fromisoformat, stamps), repeat(_EPOCH))
            times = np.rint(np.array(list(map(timedelta.total_seconds, spans))) * SECOND)
        elif str not in kinds and len(stamps):
            times = _epochs(np.array(stamps, np.int64 if kinds == {int} else np.float64), kinds)
        else:
            raise ValueError("they are mixed")
        if _USUAL[0] <= times.min() and times.max() < _USUAL[1]:
            return np.asarray(times, np.int64)
    except (ValueError, TypeError, OverflowError):
        pass
    return np.array(list(map(_time, stamps)), np.int64)


def _epochs(epochs: Any, kinds: set[type]) -> Any:
    """In the unit of the largest. One in another unit comes out unusual."""
    top, bottom = epochs.max(), epochs.min()
    if bottom <= 0 or top >= 1e19 or (top >= 1e17 and len(kinds) > 1):
        raise ValueError("they are out of range, or a double would round them")
    if top >= 1e17:
        return epochs // 1000 if kinds == {int} else np.rint(epochs * 0.001)
    times = epochs * (SECOND if top < 1e11 else 1000 if top < 1e14 else 1)
    return times if kinds == {int} else np.rint(times)


def _time(stamp: str | float) -> int:
    try:
        return parse_time(stamp)
    except ValueError:
        return BEFORE_ALL
