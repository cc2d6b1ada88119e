"""Return freed memory to the operating system."""

import ctypes
from contextlib import suppress


def give_back() -> None:
    """Make glibc release the freed blocks between live ones. Other C libraries lack this call."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
