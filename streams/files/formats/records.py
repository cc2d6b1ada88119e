"""Read JSON as a table, from JSON Lines or from one document."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import msgspec
import polars as pl

from streams.core.ingest.json_paths import JsonPath, listed_at
from streams.errors import TailgaugeError
from streams.files.feed import Feed, Sent
from streams.files.formats.containers import File
from streams.files.formats.documents import JsonRecord, JsonTable, find_table, flat, has_time
from streams.files.formats.messages import Messages, Row, as_sent, decode, is_message, without_nan
from streams.files.formats.text import blocks, open_text
from streams.files.hints import FileHints, Hints
from streams.files.schema.feed_fields import Fields
from streams.files.schema.feeds import find_feed, tick_rows
from streams.files.schema.header_rows import name_columns
from streams.files.schema.values import FEWEST_ROWS
from streams.files.table import Chunks, Header, Skipped, TableChunk, check_width, trimmed

LARGEST_DOCUMENT = 2**28
"""This limit is in characters. A document is held in memory, unlike JSON Lines."""
SAMPLE_MESSAGES = 2000

_PING = re.compile(r'(?i)\s*"?(ping|pong|heartbeat)"?\s*')

NumberedRecords = tuple[list[int], list[JsonRecord]]


def is_json(start: str) -> bool:
    text = start.lstrip()
    return text.startswith("{") or (text[:1] == "[" and text[1:].lstrip()[:1] in '{["0123456789')


def read_records(
    file: File, encoding: str, start: str, hints: FileHints
) -> tuple[list[Header], Chunks, list[str], Feed | None]:
    """Return the headers, the chunks, the format in words, and what makes it a feed, if anything.

    The first block sets the keys.
    """
    whole, array = (None, None) if _is_by_line(start) else _document(file, encoding, hints.sheet)
    unit = "record" if whole else "line"

    def batches(skipped: Skipped) -> Iterator[NumberedRecords]:
        if whole is None:
            return _lines(file, encoding, skipped)
        return iter([(list(range(1, len(whole.records) + 1)), whole.records)])

    first = next(batches(Skipped()), ([], []))
    is_messages = whole is None or array is not None
    feed = _feed(file, first[1][:SAMPLE_MESSAGES], hints) if is_messages else None
    if feed:
        feed.bodies = partial(_bodies, file, encoding, array)
    keys = list(dict.fromkeys(key for row in _rows(first, feed, Skipped())[1] for key in row))
    check_width(file.label, len(keys))
    headers = name_columns([key if isinstance(key, str) else "" for key in keys])

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for batch in batches(skipped):
            lines, rows = _rows(batch, feed, skipped)
            cells = [
                pl.Series(header.name, [_text(row.get(key)) for row in rows], dtype=pl.String)
                for key, header in zip(keys, headers, strict=True)
                if not columns or header.name in columns
            ]
            if lines and cells:
                yield TableChunk(file.label, unit, trimmed(pl.DataFrame(cells)), pl.Series(lines))

    under = str(feed.records) if feed and feed.records else whole and whole.name
    form = [f"JSON under {under!r}" if under else "JSON"]
    if feed and feed.where:
        form.append(f"where {feed.where.column!r} is {feed.where.value!r}")
    return headers, chunks, form, feed


def _feed(file: File, sample: list[JsonRecord], hints: FileHints) -> Feed | None:
    if not isinstance(hints, Hints) or hints.wide or not sample:
        return None
    if not all(is_message(record) or not record for record in sample):
        return None
    try:
        return find_feed(Messages.of(sample), hints)
    except ValueError as error:
        raise TailgaugeError(f"{file.label}: {error}.") from None


def _rows(
    batch: NumberedRecords, feed: Feed | None, skipped: Skipped
) -> tuple[list[int], list[Row]]:
    lines, records = batch
    if feed is None:
        return lines, list(map(flat, records))
    return tick_rows(feed, Messages.of(records), lines, skipped)


def _bodies(file: File, encoding: str, array: str | None) -> Iterator[Sent]:
    """Yield the messages as they were sent, which are the lines or the items of an array."""
    if array is not None:
        items = msgspec.json.decode(without_nan(array), type=list[msgspec.Raw])
        yield as_sent(list(map(bytes, items)))
        return
    with open_text(file, encoding) as text:
        for block in blocks(text, file.label):
            yield as_sent([line for line in block.encode().split(b"\n") if line.strip()])


def _text(value: Any) -> str | None:
    return value if value is None or type(value) is str else str(value)[:200]


def _is_by_line(start: str) -> bool:
    first, _, rest = start.lstrip().partition("\n")
    try:
        decode(first)
    except (msgspec.DecodeError, RecursionError):
        return False
    return bool(rest.strip())


def _document(file: File, encoding: str, wanted: str | None) -> tuple[JsonTable, str | None]:
    """Return the table, and if its records may be a feed's messages, the text of their array."""
    with open_text(file, encoding) as text:
        content = text.read(LARGEST_DOCUMENT + 1)
    try:
        if len(content) > LARGEST_DOCUMENT:
            raise ValueError(f"it has over {LARGEST_DOCUMENT:,} characters")
        document = decode(content)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TailgaugeError(
            f"{file.label} cannot be read as JSON: {error}. Give it one record on each line."
        ) from None
    try:
        found = find_table(document, wanted)
    except ValueError as error:
        raise TailgaugeError(f"{file.label} {error}.") from None
    if found is None and not has_time(document):
        raise TailgaugeError(
            f"{file.label} is JSON with no table in it, as a failed download leaves. It begins "
            f"{' '.join(content[:400].split())[:100]!r}. Give it a list of records."
        )
    if found is None or _is_one_message(document, found):
        return JsonTable((), [document]), f"[{content}]"
    return found, content if found.records is document else None


def _is_one_message(document: Any, table: JsonTable) -> bool:
    """Detect a few records that name their symbols, as in one message that was pasted."""
    if len(table.records) > FEWEST_ROWS or not table.path:
        return False
    is_listed = listed_at([document], JsonPath(table.path), is_array_a_record=False)[0]
    return is_listed == table.records and bool(
        Fields(Messages(table.records).rows(None)[0]).symbols()
    )


def _lines(file: File, encoding: str, skipped: Skipped) -> Iterator[NumberedRecords]:
    number = 0
    with open_text(file, encoding) as text:
        for block in blocks(text, file.label):
            batch: NumberedRecords = [], []
            for line in block.split("\n")[:-1]:
                number += 1
                if not line or line.isspace():
                    skipped.note("empty", [number])
                    continue
                if len(line) < 20 and _PING.fullmatch(line):
                    skipped.note("with no price", [number])
                    continue
                batch[0].append(number)
                batch[1].append(_record(file, number, line))
            yield batch


def _record(file: File, number: int, line: str) -> JsonRecord:
    try:
        record = decode(line)
        if not isinstance(record, dict | list):
            raise ValueError("it is neither an object nor a list")
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TailgaugeError(
            f"{file.label}, line {number}: this is not a JSON record ({error}). Mend or remove it."
        ) from None
    return record
