"""The one way in which a numeric loop is compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

from forecasters.kernel_cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile with numba, cache on disk, and release the GIL so that a refit stalls no thread.

    There is no `fastmath`: it may reorder sums, and results must not depend on block sizes.
    """
    return _compiled(function, counts_references=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, and calls no kernel that returns one.

    It then need not count references, which in a short loop over views is most of the cost.
    """
    return _compiled(function, counts_references=False)


def inlined_kernel(function: Function) -> Function:
    """A kernel that is the body of a hot loop, where a call would cost as much as its work."""
    return cast(Function, njit(nogil=True, error_model="numpy", inline="always")(function))


def _compiled(function: Function, *, counts_references: bool) -> Function:
    compiled = njit(nogil=True, error_model="numpy", _nrt=counts_references)(function)  # type: ignore[call-overload]
    keep_on_disk(compiled)
    return cast(Function, compiled)
