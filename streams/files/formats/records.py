"""Read JSON as a table, from JSON Lines or from one document."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import msgspec
import polars as pl

from streams.errors import TailgaugeError
from streams.files.formats.containers import File
from streams.files.formats.documents import JsonRecord, JsonTable, find_table, flat, has_time
from streams.files.formats.text import blocks, open_text
from streams.files.schema.header_rows import name_columns
from streams.files.table import Chunks, Header, Skipped, TableChunk, check_width, trimmed

LARGEST_DOCUMENT = 2**28
"""This limit is in characters. A document is held in memory, unlike JSON Lines."""

NumberedRecords = tuple[list[int], list[JsonRecord]]

# Numbers are kept as they are written, since a nanosecond epoch does not fit a float.
_decode_strictly = msgspec.json.Decoder(float_hook=str).decode


def _decode(text: str) -> Any:
    try:
        return _decode_strictly(text)
    except msgspec.DecodeError:  # Python writes a missing number as NaN, which JSON lacks.
        return _decode_strictly(re.sub(r"(?<=[:,]) ?NaN(?=[,}\]])", "null", text))


def is_json(start: str) -> bool:
    text = start.lstrip()
    return text.startswith("{") or (text[:1] == "[" and text[1:].lstrip()[:1] in '{["0123456789')


def read_records(
    file: File, encoding: str, start: str, wanted: str | None
) -> tuple[list[Header], Chunks, str]:
    """Return the headers, the chunks and the format's name. The first block sets the keys."""
    whole = None if _is_by_line(start) else _document(file, encoding, wanted)
    unit = "record" if whole else "line"

    def batches(skipped: Skipped) -> Iterator[NumberedRecords]:
        if whole is None:
            return _lines(file, encoding, skipped)
        return iter([(list(range(1, len(whole.records) + 1)), whole.records)])

    records = [record for _, batch in islice(batches(Skipped()), 1) for record in batch]
    keys = list(dict.fromkeys(key for record in records for key in flat(record)))
    check_width(file.label, len(keys))
    headers = name_columns([key if isinstance(key, str) else "" for key in keys])

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for lines, batch in batches(skipped):
            rows = [flat(record) for record in batch]
            cells = [
                pl.Series(header.name, [_text(row.get(key)) for row in rows], dtype=pl.String)
                for key, header in zip(keys, headers, strict=True)
                if not columns or header.name in columns
            ]
            if lines and cells:
                yield TableChunk(file.label, unit, trimmed(pl.DataFrame(cells)), pl.Series(lines))

    return headers, chunks, f"JSON under {whole.name!r}" if whole and whole.path else "JSON"


def _text(value: Any) -> str | None:
    return value if value is None or type(value) is str else str(value)[:200]


def _is_by_line(start: str) -> bool:
    first, _, rest = start.lstrip().partition("\n")
    try:
        _decode(first)
    except (msgspec.DecodeError, RecursionError):
        return False
    return bool(rest.strip())


def _document(file: File, encoding: str, wanted: str | None) -> JsonTable:
    with open_text(file, encoding) as text:
        content = text.read(LARGEST_DOCUMENT + 1)
    try:
        if len(content) > LARGEST_DOCUMENT:
            raise ValueError(f"it has over {LARGEST_DOCUMENT:,} characters")
        document = _decode(content)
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
    return found or JsonTable((), [document])


def _lines(file: File, encoding: str, skipped: Skipped) -> Iterator[NumberedRecords]:
    number = 0
    with open_text(file, encoding) as text:
        for block in blocks(text, file.label):
            batch: NumberedRecords = [], []
            for line in block.split("\n")[:-1]:
                number += 1
                if not line or line.isspace():
                    skipped.note("empty", 1, number)
                    continue
                batch[0].append(number)
                batch[1].append(_record(file, number, line))
            yield batch


def _record(file: File, number: int, line: str) -> JsonRecord:
    try:
        record = _decode(line)
        if not isinstance(record, dict | list):
            raise ValueError("it is neither an object nor a list")
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise TailgaugeError(
            f"{file.label}, line {number}: this is not a JSON record ({error}). Mend or remove it."
        ) from None
    return record
