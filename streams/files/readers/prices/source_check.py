"""Build the source that reads a feed as its tape was read, and check it on every message."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from streams.core.ingest.sources import KEY, Source
from streams.core.ingest.ticks import decode_tick
from streams.files.feed import Feed
from streams.files.reading import FileReading
from streams.files.series import PriceSeries
from streams.files.table import Sheet

_LOCAL_TIME = r"\d:\d\d(?:[.,]\d+)?$"


class CheckedSource(NamedTuple):
    source: Source | None
    caution: str | None = None
    """This says why there is no source, or what it takes on trust."""


@dataclass
class _Totals:
    """These do not depend on the order of the ticks, and take no memory."""

    count: int = 0
    time: int = 0
    price: float = 0.0

    def add(self, count: int, time: int, price: float) -> None:
        self.count += count
        self.time += time
        self.price += price

    def difference(self, other: "_Totals") -> str | None:
        if self.count != other.count:
            return f"{self.count:,} prices, not {other.count:,},"
        if abs(self.time - other.time) > self.count:  # Each may be rounded the other way.
            return "other times"
        return None if math.isclose(self.price, other.price, rel_tol=1e-11) else "other prices"


def check_source(
    sheet: Sheet, feed: Feed, reading: FileReading, series: Mapping[str | None, PriceSeries]
) -> CheckedSource:
    is_history = len(series) > 1 or reading.spacing is not None
    if reading.values != "prices" or (reading.symbol_column is None and is_history):
        return CheckedSource(None)
    if reading.symbol_column is None:
        return CheckedSource(
            None,
            "the messages name no symbol. Pass --symbol-column if they do. If it is their Kafka "
            "key, record them with kcat -J.",
        )
    if len(reading.time_columns) > 1:
        return CheckedSource(
            None, "a source takes its time from one field, and here it is in more."
        )
    source = _source(sheet.stem, feed, reading.symbol_column, reading)
    if problem := _problem(source, feed, series):
        return CheckedSource(None, problem)
    if sheet.first.cells[reading.time_columns[0]].str.contains(_LOCAL_TIME).any():
        return CheckedSource(
            source,
            f"The times in {reading.time_columns[0]!r} have no offset, and a source takes them as "
            "UTC. If they are local, have the feed send an offset or an epoch.",
        )
    return CheckedSource(source)


def _source(stem: str, feed: Feed, symbol: str, reading: FileReading) -> Source:
    prices = list(map(feed.path, reading.price_columns))
    price, bid, ask = (prices[0], None, None) if len(prices) == 1 else (None, *prices)
    return Source(
        name=re.sub(r"[^A-Za-z0-9._-]+", "-", stem).strip("-.")[:64] or "feed",
        symbol=None if symbol == KEY else feed.path(symbol),
        time=feed.path(reading.time_columns[0]),
        price=price,
        bid=bid,
        ask=ask,
        records=feed.records,
        where=((feed.path(feed.where.column), feed.where.value),) if feed.where else (),
        topic=feed.topic,
    )


def _problem(source: Source, feed: Feed, series: Mapping[str | None, PriceSeries]) -> str | None:
    live: dict[str | None, _Totals] = defaultdict(_Totals)
    why = None
    for bodies, keys in feed.bodies():
        for tick in source.translate(bodies, keys).ticks:
            try:
                name, time, price, _ = decode_tick(msgspec.json.encode(tick))
                live[name].add(1, time, price)
            except ValueError as error:
                why = why or str(error).partition(". ")[0]
    for symbol in dict.fromkeys([*series, *live]):
        read = _Totals()
        for times, prices in series[symbol].blocks() if symbol in series else ():
            read.add(len(times), sum(times.tolist()), float(prices.sum()))
        if difference := live[symbol].difference(read):
            cause = (
                f"It rejects a message: {why}."
                if why
                else "It needs a price, or both a bid and an ask, in each message, and takes a "
                "time with no offset as UTC."
            )
            return f"a source would get {difference} for {symbol}. {cause}"
    return None
