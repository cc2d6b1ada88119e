"""Throttle long work for a request, so that ticks do not wait for it.

The core releases the GIL at every kernel call, and a thread that never sleeps would keep it.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

WORK_SECONDS = REST_SECONDS = 0.001

Item = TypeVar("Item")


def paced(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, with short sleeps between them. Do not call this on the event loop."""
    until = time.perf_counter() + WORK_SECONDS
    for item in items:
        yield item
        if time.perf_counter() >= until:
            time.sleep(REST_SECONDS)
            until = time.perf_counter() + WORK_SECONDS
