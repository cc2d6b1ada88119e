"""Series are independent and the kernels release the GIL, so threads use every core."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streams.core.threads import cores
from streams.hosts.watchdog import Watchdog
from streams.waiting import result_of

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_series(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    on_done: Callable[[], None] = lambda: None,
) -> list[Result]:
    results, pool, watchdog = [], ThreadPoolExecutor(cores()), Watchdog()
    try:
        for future in [pool.submit(work, item) for item in items]:
            results.append(result_of(future, watchdog.check))
            on_done()
    finally:
        # A thread that awaits an engine ends only when the caller closes that.
        pool.shutdown(wait=False, cancel_futures=True)
    return results
