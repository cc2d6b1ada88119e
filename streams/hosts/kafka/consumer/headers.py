"""Repair record headers whose names are not UTF-8. A broker accepts them, but aiokafka raises.

Such a batch is never a worker's, so all its names are overwritten with question marks. The layout
is Kafka's record batch, version 2.
"""

import struct
from collections.abc import Callable, Iterator

from aiokafka import codec
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c, decode_varint

_LENGTH, _BODY, _CRC, _ATTRIBUTES, _RECORDS = 8, 12, 17, 21, 61
"""These are the byte offsets of the fields in a batch."""
_CODEC_BITS = 0b111
_DECODERS: tuple[Callable[[bytes], bytes], ...] = (
    *(bytes, codec.gzip_decode, codec.snappy_decode),
    *(codec.lz4_decode, codec.zstd_decode),
)


def readable(fetched: bytes) -> MemoryRecords:
    """Parse one partition's part of a fetch, after repairing any bad header names."""
    batches = (_mended(batch) if _has_bad_name(batch) else batch for batch in _batches(fetched))
    return MemoryRecords(b"".join(batches))


def _batches(fetched: bytes) -> Iterator[bytes]:
    """Split the bytes into record batches. The last may be truncated."""
    start = 0
    while start < len(fetched):
        end = start + _BODY + int.from_bytes(fetched[start + _LENGTH : start + _BODY])
        yield fetched[start:end]
        start = end


def _has_bad_name(raw: bytes) -> bool:
    try:
        if (batch := MemoryRecords(raw).next_batch()) and batch.validate_crc():
            list(batch)
    except UnicodeDecodeError:
        return True
    return False


def _mended(batch: bytes) -> bytes:
    head, flags = bytearray(batch[:_RECORDS]), batch[_ATTRIBUTES + 1]
    records, at = bytearray(_DECODERS[flags & _CODEC_BITS](batch[_RECORDS:])), 0
    while at < len(records):
        for _ in ("length", "attributes", "timestamp", "offset"):
            _, at = decode_varint(records, at)
        for _ in ("key", "value"):
            at = _field(records, at).stop
        count, at = decode_varint(records, at)
        for _ in range(count):
            name = _field(records, at)
            records[name] = b"?" * (name.stop - name.start)
            at = _field(records, name.stop).stop
    head[_ATTRIBUTES + 1] = flags & ~_CODEC_BITS
    struct.pack_into(">i", head, _LENGTH, _RECORDS - _BODY + len(records))
    struct.pack_into(">I", head, _CRC, calc_crc32c(bytes(head[_ATTRIBUTES:] + records)))
    return bytes(head + records)


def _field(records: bytearray, at: int) -> slice:
    """Locate a length-prefixed field. A length of -1 means null."""
    length, start = decode_varint(records, at)
    return slice(start, start + max(length, 0))
