"""The processes that make up one monitor, and which of them has a symbol."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import msgspec


class Worker(msgspec.Struct, frozen=True):
    address: str
    """Where the others reach its HTTP server."""
    partitions: tuple[int, ...]


class Group(NamedTuple):
    """As one process sees it. The defaults are those of a monitor with no broker."""

    name: str = ""
    partitions: int = 1
    home_of: Callable[[str], int] = lambda symbol: 0
    local: Worker = Worker("this address", (0,))
    others: tuple[Worker, ...] = ()


def name_partitions(partitions: Iterable[int]) -> str:
    numbers = [str(index) for index in sorted(partitions)]
    return f"partition{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
