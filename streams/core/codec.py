"""Stored state: plain numbers and arrays in versioned, checksummed msgpack."""

import zlib
from typing import Any, Literal, TypeVar

import msgspec
import numpy as np

from forecasters.protocol import State
from streams.errors import TailgaugeError

FORMAT_VERSION = 1

Record = TypeVar("Record")


class _Version(msgspec.Struct):
    version: int


class _Envelope(_Version):
    crc32: int
    body: bytes


class Array(msgspec.Struct, array_like=True):
    """Little-endian, whatever the machine."""

    dtype: Literal["<f8", "<f4", "<i8", "|u1"]
    shape: list[int]
    data: bytes


def pack(state: State) -> dict[str, Array]:
    packed = {}
    for name, array in state.items():
        dtype: Any = array.dtype.newbyteorder("<").str
        packed[name] = Array(dtype, list(array.shape), array.astype(dtype, copy=False).tobytes())
    return packed


def unpack(arrays: dict[str, Array]) -> State:
    return {
        name: np.frombuffer(array.data, array.dtype).reshape(array.shape).astype(array.dtype[1:])
        for name, array in arrays.items()
    }


def encode(record: msgspec.Struct) -> bytes:
    body = msgspec.msgpack.encode(record)
    return msgspec.msgpack.encode(_Envelope(FORMAT_VERSION, zlib.crc32(body), body))


def decode(stored: bytes, record_type: type[Record], name: str) -> Record:
    """`name` says in an error which record this is."""
    try:
        version = msgspec.msgpack.decode(stored, type=_Version).version
        if version > FORMAT_VERSION:
            raise TailgaugeError(
                f"The stored state of {name} has format {version}, and this tailgauge reads up to "
                f"{FORMAT_VERSION}. Upgrade tailgauge."
            )
        envelope = msgspec.msgpack.decode(stored, type=_Envelope)
        if zlib.crc32(envelope.body) != envelope.crc32:
            raise ValueError("its checksum is wrong")
        return msgspec.msgpack.decode(envelope.body, type=record_type)
    except (msgspec.DecodeError, ValueError) as error:
        raise TailgaugeError(
            f"The stored state of {name} is damaged ({error}). Restore it from a backup, or start "
            "afresh with another --state or --topic-prefix."
        ) from None
