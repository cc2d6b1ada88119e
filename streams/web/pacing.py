"""Long work for a request, done so that the ticks do not wait for it.

A thread that never rests keeps the interpreter from the core, which gives it up at every kernel.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

WORK_SECONDS = REST_SECONDS = 0.001

Item = TypeVar("Item")


def paced(items: Iterable[Item]) -> Iterator[Item]:
    """Not for the event loop."""
    until = time.perf_counter() + WORK_SECONDS
    for item in items:
        yield item
        if time.perf_counter() >= until:
            time.sleep(REST_SECONDS)
            until = time.perf_counter() + WORK_SECONDS
