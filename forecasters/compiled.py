"""The one way in which a numeric loop is compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile with numba, cache on disk, and release the GIL so that a refit stalls no thread.

    There is no `fastmath`: it may reorder sums, and results must not depend on block sizes.
    """
    return cast(Function, njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined_kernel(function: Function) -> Function:
    """A kernel that is the body of a hot loop, where a call would cost as much as its work."""
    return cast(Function, njit(nogil=True, error_model="numpy", inline="always")(function))
