"""Hide the environment variables that Faust reads on import, or when an app is created."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_PREFIXES = ("FAUST_", "F_")
_NAMES = ("DJANGO_SETTINGS_MODULE", "DEVLOG")


@contextmanager
def hidden_from_faust() -> Iterator[None]:
    """Unset the variables within the block.

    They may be meant for another program, and could change the event loop or fail to parse.
    """
    names = [name for name in os.environ if name.startswith(_PREFIXES) or name in _NAMES]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
