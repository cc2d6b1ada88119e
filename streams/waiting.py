"""Wait for another thread in a way that Ctrl-C can end."""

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
