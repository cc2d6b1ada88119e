"""Series are independent and the kernels release the GIL, so threads use every core."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streams.waiting import result_of

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_series(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    on_done: Callable[[], None] = lambda: None,
) -> list[Result]:
    results, pool = [], ThreadPoolExecutor(_cores())
    try:
        for future in [pool.submit(work, item) for item in items]:
            results.append(result_of(future))
            on_done()
    finally:
        # A thread that awaits an engine ends only when the caller closes that.
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def _cores() -> int | None:
    """Those that this process may use, which in a container can be few of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
