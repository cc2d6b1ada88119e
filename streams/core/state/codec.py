"""Stored state: plain numbers and arrays in versioned, checksummed msgpack."""

import zlib
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from forecasters.protocol import State
from streams.errors import TailgaugeError

FORMAT_VERSION = 1

Stored = TypeVar("Stored")


class _Version(msgspec.Struct):
    version: int


class _Envelope(_Version):
    crc32: int
    body: bytes


class Array(msgspec.Struct, array_like=True, gc=False):
    """Little-endian, whatever the machine."""

    dtype: Annotated[str, msgspec.Meta(pattern=r"^[<|][biufc][0-9]{1,2}$")]
    shape: tuple[int, ...]
    data: bytes


def pack(state: State) -> dict[str, Array]:
    packed = {}
    for name, array in state.items():
        dtype, text = _little_endian(array.dtype)
        packed[name] = Array(text, array.shape, array.astype(dtype, copy=False).tobytes())
    return packed


@cache
def _little_endian(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], str]:
    return dtype.newbyteorder("<"), dtype.newbyteorder("<").str


def unpack(arrays: dict[str, Array]) -> State:
    return {
        name: np.frombuffer(array.data, array.dtype).reshape(array.shape).astype(array.dtype[1:])
        for name, array in arrays.items()
    }


def encode(record: msgspec.Struct) -> bytes:
    body = msgspec.msgpack.encode(record)
    return msgspec.msgpack.encode(_Envelope(FORMAT_VERSION, zlib.crc32(body), body))


def decode(stored: bytes, record_type: type[Stored], name: str) -> Stored:
    """`name` says in an error which record this is."""
    try:
        version = msgspec.msgpack.decode(stored, type=_Version).version
        if version > FORMAT_VERSION:
            raise TailgaugeError(
                f"The stored state of {name} has format {version}, and this tailgauge reads up to "
                f"{FORMAT_VERSION}. Upgrade tailgauge."
            )
        if version < 1:
            raise ValueError(f"there is no format {version}")
        envelope = msgspec.msgpack.decode(stored, type=_Envelope)
        if zlib.crc32(envelope.body) != envelope.crc32:
            raise ValueError("its checksum is wrong")
        return msgspec.msgpack.decode(envelope.body, type=record_type)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise damaged(name, str(error)) from None


def damaged(name: str, cause: str) -> TailgaugeError:
    return TailgaugeError(
        f"The stored state of {name} is damaged ({cause}). Restore it from a backup, or start "
        "afresh with another --state or --topic-prefix."
    )
