"""Ways to wait: one that Ctrl-C can end, and one that a pause of this process does not."""

import asyncio
from collections.abc import Awaitable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")


def result_of(future: Future[Result]) -> Result:
    """polars has the system restart a wait after SIGINT, so one with no timeout never sees it."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.2)
    return future.result()


async def patiently(work: Awaitable[Result], seconds: int) -> Result:
    """With a timeout that is counted second by second, so a long freeze counts as one."""
    task = asyncio.ensure_future(work)
    try:
        for _ in range(seconds):
            await asyncio.wait([task], timeout=1)
            if task.done():
                return task.result()
        raise TimeoutError(f"no answer for {seconds} seconds")
    finally:
        task.cancel()
