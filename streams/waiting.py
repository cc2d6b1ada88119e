"""Wait for results in ways that respond to Ctrl-C, and that survive a pause of this process."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")


def result_of(future: Future[Result], meanwhile: Callable[[], None] = lambda: None) -> Result:
    """Wait for a future in short steps, so that Ctrl-C works, and call `meanwhile` after each.

    polars makes the system restart a wait after SIGINT, so a wait with no timeout never sees it.
    """
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.2)
        meanwhile()
    return future.result()


async def patiently(work: Awaitable[Result], seconds: int) -> Result:
    """Await `work` with a timeout counted in one-second steps, so a long freeze counts as one."""
    task = asyncio.ensure_future(work)
    try:
        for _ in range(seconds):
            await asyncio.wait([task], timeout=1)
            if task.done():
                return task.result()
        raise TimeoutError(f"no answer for {seconds} seconds")
    finally:
        task.cancel()
