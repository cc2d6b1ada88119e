"""Memory that has been freed, given back to the system."""

import ctypes
from contextlib import suppress


def give_back() -> None:
    """glibc keeps freed blocks that lie between live ones. Other C libraries lack this call."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
