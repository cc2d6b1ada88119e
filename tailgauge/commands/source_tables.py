"""Writes the [[sources]] tables that read the files of messages which `inspect` was given."""

import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec

from streams.core.ingest.sources import KEY, Source
from streams.files.readers.prices.source_check import CheckedSource
from tailgauge.feed_sources import make_source
from tailgauge.settings_schema import SourceTable


class FoundTable(NamedTuple):
    files: list[str]
    table: dict[str, Any]
    toml: str


def source_tables(feeds: Sequence[tuple[str, CheckedSource]]) -> tuple[list[FoundTable], list[str]]:
    """Return the tables and the cautions. Files of one shape share a table."""
    tables: dict[Source, FoundTable] = {}
    cautions: dict[str, str] = {}
    for file, (source, caution) in feeds:
        if source and (shape := replace(source, name="")) not in tables:
            if source.name in (found.table["name"] for found in tables.values()):
                source = replace(source, name=f"{source.name[:58]}-{len(tables) + 1}")
            if found := _written(source):
                tables[shape] = found
            else:
                source, caution = None, "a path cannot spell one of its keys. Rename that key."
        if source:
            tables[shape].files.append(file)
        if caution:
            text = caution if source else f"There is no [[sources]] table, as {caution}"
            cautions.setdefault(caution, f"{file}: {text}")
    return list(tables.values()), list(cautions.values())


def _written(source: Source) -> FoundTable | None:
    """Return None unless the text gives back the very source that was checked."""
    keys = ("name", "topic", "records", "symbol", "time", "price", "bid", "ask")
    values = {key: getattr(source, key) for key in keys} | {"symbol": source.symbol or KEY}
    lines = ["[[sources]]", *(f"{k} = {_quoted(str(v))}" for k, v in values.items() if v)]
    if not source.topic:
        lines.insert(2, '# topic = "..."  # On Kafka, name the topic of these messages.')
    lines += [f"where = {{ {_quoted(str(k))} = {_quoted(v)} }}" for k, v in source.where]
    toml = "".join(f"{line}\n" for line in lines)
    with suppress(ValueError):
        (table,) = tomllib.loads(toml)["sources"]
        if make_source(msgspec.convert(table, SourceTable)) == source:
            return FoundTable([], table, toml)
    return None


def _quoted(text: str) -> str:
    escaped = re.sub(r'["\\]', r"\\\g<0>", text)
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'
