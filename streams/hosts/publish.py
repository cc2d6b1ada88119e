"""Send a tape to a live monitor as ticks, in time order."""

import http.client
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import msgspec
import numpy as np
import polars as pl

from streams.address import Address, UnreachableError
from streams.core.bars.splits import Splits
from streams.core.ingest.ticks import encode_close_through, encode_split
from streams.core.times import AFTER_ALL, SECOND
from streams.errors import TailgaugeError
from streams.files.series import PriceSeries, with_ranges

TICKS_PER_BATCH = 1000
"""With the longest symbols, this still keeps a message under Kafka's default limit of 1 MB."""
HELD_TICKS = 1_000_000
PACE_SECONDS = 0.05
HTTP_TIMEOUT_SECONDS = 120
READY_WAIT_SECONDS = 120
_PRICES = ("price", "open", "high", "low")


class SendBatch(NamedTuple):
    """Holds the ticks of one send, and when it is due."""

    bodies: dict[str, bytes]
    """This maps each symbol to its ticks, one on each line."""
    ticks: int
    due: float
    """The batch is sent this many seconds after the start."""


class Sender(Protocol):
    def send(self, bodies: Mapping[str, bytes]) -> None: ...

    def finish(self) -> None:
        """Return once everything sent has been acknowledged."""


def batches(
    series: Mapping[str, PriceSeries],
    speed: float | None,
    *,
    close: bool,
    splits: Mapping[str, Splits] | None = None,
) -> Iterator[SendBatch]:
    """Plan the sends, at `speed` times the pace of the tape, or all at once if that is None.

    `close` adds messages that close the last bar of each symbol.
    """
    yield from _records(
        {
            s: b"\n".join(encode_split(s, x) for x in symbol_splits.all)
            for s, symbol_splits in (splits or {}).items()
            if s in series
        },
        0.0,
    )
    began, pace = min(prices.first for prices in series.values()), SECOND * (speed or np.inf)
    # ISO 8601, because an epoch from around 1970 is too small to show its unit.
    stamp = pl.col("ts").cast(pl.Datetime("us")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    plain, ranged = (
        pl.struct("symbol", stamp, *x).struct.json_encode() for x in (["price"], _PRICES)
    )
    line = pl.when(pl.col("high").is_null()).then(plain).otherwise(ranged).alias("line")
    for frame in _in_time_order(series):
        start, due = 0, (frame["ts"].to_numpy() - began) / pace
        while start < frame.height:
            end = min(start + TICKS_PER_BATCH, int(np.searchsorted(due, due[start] + PACE_SECONDS)))
            lines = frame[start:end].select("symbol", line).group_by("symbol", maintain_order=True)
            joined = lines.agg(pl.col("line").str.join("\n")).iter_rows()
            yield SendBatch(
                {s: text.encode() for s, text in joined}, end - start, float(due[end - 1])
            )
            start = end
    if close:
        ended = max(prices.last for prices in series.values())
        closes = {
            symbol: encode_close_through(symbol, prices.last) for symbol, prices in series.items()
        }
        yield from _records(closes, (ended - began) / pace)


def _records(bodies: dict[str, bytes], due: float) -> Iterator[SendBatch]:
    pairs = list(bodies.items())
    for start in range(0, len(pairs), TICKS_PER_BATCH):
        yield SendBatch(dict(pairs[start : start + TICKS_PER_BATCH]), 0, due)


def _in_time_order(series: Mapping[str, PriceSeries]) -> Iterator[pl.DataFrame]:
    """Merge the symbols. Each round refills them, and yields ticks that no unread one precedes."""
    readers = {symbol: prices.blocks(ranges=True) for symbol, prices in series.items()}
    schema = {"symbol": pl.String, "ts": pl.Int64} | dict.fromkeys(_PRICES, pl.Float64)
    held = {symbol: pl.DataFrame(schema=schema) for symbol in series}
    quota = HELD_TICKS // len(series)
    while any(len(frame) for frame in held.values()) or readers:
        for symbol, reader in list(readers.items()):
            while len(held[symbol]) <= quota:
                if (block := next(reader, None)) is None:
                    del readers[symbol]
                    break
                prices = dict(zip(_PRICES, with_ranges(block.price).T, strict=True))
                ticks = pl.DataFrame({"ts": block.time, **prices}, nan_to_null=True)
                held[symbol] = held[symbol].vstack(
                    ticks.select(pl.lit(symbol).alias("symbol"), pl.all())
                )
        horizon = min((held[symbol]["ts"][-1] for symbol in readers), default=AFTER_ALL)
        ends = {
            symbol: frame["ts"].search_sorted(horizon, "right") for symbol, frame in held.items()
        }
        yield pl.concat(held[s][:end] for s, end in ends.items()).sort("ts", maintain_order=True)
        held = {symbol: held[symbol][end:] for symbol, end in ends.items()}


def publish(planned: Iterator[SendBatch], sender: Sender) -> Iterator[int]:
    """Send each batch when it is due, and yield how many ticks it held."""
    started = time.monotonic()
    for batch in planned:
        time.sleep(max(started + batch.due - time.monotonic(), 0.0))
        sender.send(batch.bodies)
        yield batch.ticks
    sender.finish()


class _RejectedTick(msgspec.Struct):
    reason: str
    message: str


class _TicksReply(msgspec.Struct):
    accepted: int = 0
    rejected: list[_RejectedTick] = []
    reasons: dict[str, int] = {}
    error: str | None = None
    bar: str | None = None


class HttpSender:
    """Posts to an embedded monitor, and keeps count of what it rejects."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.accepted = 0
        self.bar: str | None = None
        self.rejected: Counter[str] = Counter()
        self.first_messages: dict[str, str] = {}

    def send(self, bodies: Mapping[str, bytes]) -> None:
        status, answer = self._deliver(b"\n".join(bodies.values()))
        if answer.error or not (answer.accepted or answer.rejected or status == http.client.OK):
            cause = answer.error or "Check that --url is the monitor's address."
            raise TailgaugeError(f"{self._address} answered {status}: {cause}")
        self.accepted += answer.accepted
        self.bar = answer.bar
        self.rejected.update(answer.reasons)
        for refusal in answer.rejected:
            self.first_messages.setdefault(refusal.reason, refusal.message)

    def finish(self) -> None:
        """Do nothing, since each post was acknowledged when it was sent."""

    def _deliver(self, body: bytes) -> tuple[int, _TicksReply]:
        """Post with retries. A monitor that has answered before is given time to come back."""
        key, deadline = uuid.uuid4().hex, time.monotonic() + READY_WAIT_SECONDS
        while True:
            try:
                status, answer = self._post(body, key)
                if status != http.client.SERVICE_UNAVAILABLE or time.monotonic() >= deadline:
                    return status, answer
            except UnreachableError:
                if self.bar is None or time.monotonic() >= deadline:
                    raise
            time.sleep(0.25)

    def _post(self, body: bytes, key: str) -> tuple[int, _TicksReply]:
        headers = {"Content-Type": "application/x-ndjson", "Idempotency-Key": key}
        request = ("POST", "/v1/ticks", body, headers)
        with self._address.request(*request, HTTP_TIMEOUT_SECONDS) as response:
            return response.status, msgspec.json.decode(response.read(), type=_TicksReply)
