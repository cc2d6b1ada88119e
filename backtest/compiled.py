"""Array types, and how this package's loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from backtest.kernel_cache import keep_on_disk

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile with numba, cache on disk, and release the GIL."""
    compiled = njit(nogil=True, error_model="numpy")(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)
