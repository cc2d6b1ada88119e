"""Describe the workers that make up one monitor, and which of them owns a symbol."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import msgspec


class Worker(msgspec.Struct, frozen=True):
    address: str
    """The other workers reach its HTTP server here."""
    partitions: tuple[int, ...]


class Group(NamedTuple):
    """Describes the group as one worker sees it. The defaults suit a monitor with no broker."""

    name: str = ""
    partitions: int = 1
    home_of: Callable[[str], int] = lambda symbol: 0
    local: Worker = Worker("this address", (0,))
    others: tuple[Worker, ...] = ()


def name_partitions(partitions: Iterable[int]) -> str:
    numbers = [str(index) for index in sorted(partitions)]
    return f"partition{'s' * (len(numbers) > 1)} {', '.join(numbers)}"
