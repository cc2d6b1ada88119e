"""Builds sources from the [[sources]] tables."""

import re
from collections.abc import Sequence

from streams.core.ingest.json_paths import JsonPath
from streams.core.ingest.sources import KEY, Source
from streams.errors import TailgaugeError
from tailgauge.settings_schema import SourceTable


def make_sources(tables: Sequence[SourceTable], topic_prefix: str | None) -> tuple[Source, ...]:
    """`topic_prefix` is None where the monitor runs without Kafka."""
    names, sources = [table.name for table in tables], []
    for table in tables:
        if names.count(table.name) > 1:
            raise TailgaugeError(f"Two sources are named {table.name!r}. Rename one.")
        try:
            _check_transport(table, topic_prefix)
            sources.append(make_source(table))
        except ValueError as error:
            raise TailgaugeError(f"Source {table.name}: {error}.") from None
    return tuple(sources)


def make_source(table: SourceTable) -> Source:
    """A ValueError says what is wrong with the table."""
    if (table.bid is None) != (table.ask is None) or not (table.price or table.bid):
        raise ValueError("give the path of its price, or those of both its bid and its ask")

    def path(text: str | None) -> JsonPath | None:
        return None if text is None else JsonPath.parse(text)

    return Source(
        table.name,
        None if table.symbol == KEY else JsonPath.parse(table.symbol),
        JsonPath.parse(table.time),
        path(table.price),
        path(table.bid),
        path(table.ask),
        path(table.records),
        tuple((JsonPath.parse(text), value) for text, value in table.where.items()),
        (table.symbols,) if isinstance(table.symbols, str) else tuple(table.symbols),
        table.topic,
        table.start,
    )


def _check_transport(table: SourceTable, prefix: str | None) -> None:
    if prefix is None:
        if table.symbol == KEY:
            raise ValueError("a message over HTTP has no Kafka key. Give the path of its symbol")
    elif not re.fullmatch(r"[\w.-]{1,249}", table.topic or "", re.ASCII):
        raise ValueError('on Kafka it needs the name of its topic, such as topic = "md.trades"')
    elif re.fullmatch(
        rf"{re.escape(prefix)}\.(ticks|risk|rejected|alerts|firing|state)", table.topic or ""
    ):
        raise ValueError(f"{table.topic} is one of the monitor's own topics. Name your feed's")
