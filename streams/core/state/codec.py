"""Stored state: plain numbers and arrays in versioned, checksummed msgpack."""

import zlib
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from forecasters.protocol import State
from streams.errors import DamagedStateError, TailgaugeError

FORMAT_VERSION = 2

Stored = TypeVar("Stored")


class _Version(msgspec.Struct):
    version: int


class _Envelope(_Version, omit_defaults=True):
    crc32: int
    body: bytes
    is_compressed: bool = False


class Array(msgspec.Struct, array_like=True, gc=False):
    """Little-endian, whatever the machine."""

    dtype: Annotated[str, msgspec.Meta(pattern=r"^[<|][biufc][0-9]{1,2}$")]
    shape: tuple[int, ...]
    data: bytes


def pack(state: State) -> dict[str, Array]:
    return {name: pack_one(array) for name, array in state.items()}


def pack_one(array: NDArray[Any]) -> Array:
    dtype, text = _little_endian(array.dtype)
    return Array(text, array.shape, array.astype(dtype, copy=False).tobytes())


@cache
def _little_endian(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], str]:
    return dtype.newbyteorder("<"), dtype.newbyteorder("<").str


def unpack(arrays: dict[str, Array]) -> State:
    return {name: unpack_one(array) for name, array in arrays.items()}


def unpack_one(array: Array) -> NDArray[Any]:
    return np.frombuffer(array.data, array.dtype).reshape(array.shape).astype(array.dtype[1:])


def pack_planes(columns: State) -> dict[str, Array]:
    """Put the first bytes of all the items together, then the second, to compress better."""
    packed = pack(columns)
    for array in packed.values():
        array.data = (
            np.frombuffer(array.data, np.uint8).reshape(-1, int(array.dtype[2:])).T.tobytes()
        )
    return packed


def unpack_planes(arrays: dict[str, Array]) -> State:
    def joined(array: Array) -> Array:
        planes = np.frombuffer(array.data, np.uint8).reshape(int(array.dtype[2:]), -1)
        return Array(array.dtype, array.shape, planes.T.tobytes())

    return unpack({name: joined(array) for name, array in arrays.items()})


def encode(record: msgspec.Struct, *, compress: bool = False) -> bytes:
    body = msgspec.msgpack.encode(record)
    body = zlib.compress(body, 1) if compress else body
    return msgspec.msgpack.encode(_Envelope(FORMAT_VERSION, zlib.crc32(body), body, compress))


def copy(record: Stored) -> Stored:
    """One that shares nothing with it."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=type(record))


def version_of(stored: bytes, name: str) -> int:
    """`name` says in an error which record this is."""
    try:
        version = msgspec.msgpack.decode(stored, type=_Version).version
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise damaged(name, str(error)) from None
    if version > FORMAT_VERSION:
        raise TailgaugeError(
            f"The stored state of {name} has format {version}, and this tailgauge reads up to "
            f"{FORMAT_VERSION}. Upgrade tailgauge."
        )
    if version < 1:
        raise damaged(name, f"there is no format {version}")
    return version


def decode(stored: bytes, record_type: type[Stored], name: str) -> Stored:
    version_of(stored, name)
    try:
        envelope = msgspec.msgpack.decode(stored, type=_Envelope)
        if zlib.crc32(body := envelope.body) != envelope.crc32:
            raise ValueError("its checksum is wrong")
        body = zlib.decompress(body) if envelope.is_compressed else body
        return msgspec.msgpack.decode(body, type=record_type)
    except (msgspec.DecodeError, ValueError, RecursionError, zlib.error) as error:
        raise damaged(name, str(error)) from None


def damaged(name: str, cause: str) -> DamagedStateError:
    return DamagedStateError(
        f"The stored state of {name} is damaged ({cause}). Restore it from a backup, or start "
        "afresh with another --state or --topic-prefix."
    )
