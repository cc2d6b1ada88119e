"""Read a Parquet file, a batch of rows at a time."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any

import polars as pl
import pyarrow
from pyarrow.parquet import ParquetFile

from streams.errors import TailgaugeError
from streams.files.formats.arrow import from_arrow
from streams.files.formats.containers import FORMATS, File
from streams.files.formats.typed import TypedChunks
from streams.files.schema.header_rows import name_columns
from streams.files.table import Chunks, Header, check_width, trimmed

BATCH_CELLS = 500_000
FEWEST_BATCH_ROWS = 1000
MOST_ROWS = 5_000_000_000
_CODABLE = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
"""Arrow cannot read text in the other encodings as a dictionary."""


def read_parquet(file: File) -> tuple[list[Header], Chunks]:
    with _reading(file) as content:
        metadata = (table := ParquetFile(content)).metadata
        if metadata.num_rows > MOST_ROWS:
            raise ValueError(f"it has over {MOST_ROWS:,} rows")
        schema = table.schema_arrow
        headers = name_columns(from_arrow(schema.empty_table()).columns)
    check_width(file.label, len(headers))

    def batches(positions: list[int], coded: int | None) -> Iterator[pl.DataFrame]:
        size = max(BATCH_CELLS // len(headers), FEWEST_BATCH_ROWS)
        fields = [schema.field(i) for i in positions]
        with _reading(file) as content, ThreadPoolExecutor(1) as decoder:
            is_coded = coded is not None and _is_codable(schema.field(coded), metadata)
            labels = [schema.names[coded]] if is_coded else []
            # Buffered, so that one huge row group is not read whole.
            table = ParquetFile(
                content, buffer_size=2**20, pre_buffer=False, read_dictionary=labels
            )
            names = [field.name for field in fields]
            read = _ahead(table.iter_batches(size, columns=names, use_threads=False), decoder)
            if not labels:
                yield from (trimmed(from_arrow(batch)[:, : len(names)]) for batch in read)
            elif any(pyarrow.types.is_dictionary(field.type) for field in fields):
                yield from _with_codes(read, labels[0])
            else:
                yield from _rejoined(_with_codes(read, labels[0]), size)
        pyarrow.default_memory_pool().release_unused()

    return headers, TypedChunks(file.label, headers, batches)


@contextmanager
def _reading(file: File) -> Iterator[IO[bytes]]:
    try:
        with file.reading() as content:
            yield content
    except (pyarrow.ArrowException, pl.exceptions.PolarsError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise TailgaugeError(f"{file.label} cannot be read: {cause}. {FORMATS}") from None


def _ahead(batches: Iterator[Any], decoder: ThreadPoolExecutor) -> Iterator[Any]:
    """Prefetch the batches: each is decoded while the caller works on the one before."""
    coming = decoder.submit(next, batches, None)
    while (batch := coming.result()) is not None:
        coming = decoder.submit(next, batches, None)
        yield batch


def _is_codable(field: Any, metadata: Any) -> bool:
    kind = field.type.value_type if pyarrow.types.is_dictionary(field.type) else field.type
    paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    # Arrow takes a name with a dot for a path, and may then give other columns too.
    if kind not in (pyarrow.string(), pyarrow.large_string()) or any("." in p for p in paths):
        return False
    groups, at = map(metadata.row_group, range(metadata.num_row_groups)), paths.index(field.name)
    return all(_CODABLE.issuperset(group.column(at).encodings) for group in groups)


def _with_codes(batches: Iterable[Any], name: str) -> Iterator[pl.DataFrame]:
    """Read column `name` as a Categorical, converting and trimming each distinct value once."""
    kind, known = pl.Categorical(pl.Categories.random()), None
    for batch in batches:
        column = batch.column(name)
        if known is None or not column.dictionary.equals(known):
            (known := column.dictionary).validate(full=True)  # polars trusts it to be UTF-8.
            labels = trimmed(pl.Series(name, known).to_frame()).to_series().cast(kind)
        cells = trimmed(from_arrow(batch.drop_columns(name)))
        rows = pl.Series(column.indices)
        # Unsigned, a damaged index cannot count from the end, and polars need not convert it.
        coded = labels.gather(rows.cast(pl.UInt32, wrap_numerical=True))
        yield cells.insert_column(batch.schema.get_field_index(name), coded)


def _rejoined(parts: Iterable[pl.DataFrame], size: int) -> Iterator[pl.DataFrame]:
    """Rejoin the batches that Arrow cut where a dictionary changed.

    The price checks judge a move against its chunk, so the chunks must be the same as they would be
    without dictionaries.
    """
    held: list[pl.DataFrame] = []
    rows = 0
    for part in parts:
        held.append(part)
        rows += part.height
        if rows >= size:
            yield pl.concat(held, rechunk=True)
            held, rows = [], 0
    if held:
        yield pl.concat(held, rechunk=True)
