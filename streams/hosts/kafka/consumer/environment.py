"""Keep Faust from the variables that it reads as it is imported, or as an app is made."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_PREFIXES = ("FAUST_", "F_")
_NAMES = ("DJANGO_SETTINGS_MODULE", "DEVLOG")


@contextmanager
def hidden_from_faust() -> Iterator[None]:
    """They may be meant for another program. They could change the event loop, or fail to parse."""
    names = [name for name in os.environ if name.startswith(_PREFIXES) or name in _NAMES]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
