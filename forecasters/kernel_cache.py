"""Where compiled kernels are kept, and when they are out of date.

A kernel's machine code holds its callees and its constants, but numba watches only the kernel's own
file. Here it is filed under a digest of that file and of all that the file imports from this
project.
"""

# mypy: allow-untyped-calls

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from numba.core import caching
from numba.core.runtime.nrt import rtsys

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(
    r"^(?:from|import) ((?:backtest|forecasters|streams)\b[\w.]*)(?: import (\([^)]*|.*))?", re.M
)


def keep_on_disk(dispatcher: Any) -> None:
    """With nowhere to write, the kernel is compiled in each process."""
    if hasattr(dispatcher, "py_func"):  # NUMBA_DISABLE_JIT leaves a plain function.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(dispatcher.py_func)


@cache
def _digest(source: Path) -> str:
    reached, waiting = {source}, [source]
    while waiting:
        fresh = _read(waiting.pop())[1] - reached
        reached |= fresh
        waiting += fresh
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in reached))).hexdigest()[:16]


@cache
def _read(source: Path) -> tuple[bytes, frozenset[Path]]:
    """A file's hash, and the files that it imports. An imported name may itself be a module."""
    content, modules = source.read_bytes(), []
    for module, names in _IMPORT.findall(content.decode(errors="replace")):
        folder = _ROOT.joinpath(*module.split("."))
        modules.append(folder.with_suffix(".py"))
        if folder.is_dir():
            modules += (folder / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)])
    return hashlib.sha256(content).digest(), frozenset(filter(Path.is_file, modules))


class _TemporaryLocator(caching.InTreeCacheLocator):
    """The last resort, for a user who can write neither to the install nor to a home."""

    def __init__(self, py_func: Callable[..., object], py_file: str) -> None:
        super().__init__(py_func, py_file)
        self._own = Path(tempfile.gettempdir(), f"tailgauge-kernels-{os.getuid()}")
        self._cache_path = str(self._own / self.get_suitable_cache_subpath(py_file))

    @classmethod
    def from_function(cls, py_func: Callable[..., object], py_file: str) -> Self | None:
        return super().from_function(py_func, py_file) if hasattr(os, "getuid") else None

    def ensure_cache_path(self) -> None:
        self._own.mkdir(mode=0o700, exist_ok=True)
        found = self._own.lstat()
        # What is loaded from it is run, so nobody else may have been able to put it there.
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
            raise PermissionError(f"{self._own} is not this user's alone")
        super().ensure_cache_path()


class _Filing(caching.CompileResultCacheImpl):
    _locator_classes = [*caching.CacheImpl._locator_classes, _TemporaryLocator]  # noqa: RUF012

    def __init__(self, py_func: Callable[..., object]) -> None:
        super().__init__(py_func)
        self.stem = self._filename_base.partition("-")[0]
        self.digest = _digest(Path(py_func.__code__.co_filename))
        # In the name, since even to open an old index would import types that may have gone.
        self._filename_base += f".{self.digest}"


class _Cache(caching.FunctionCache):
    _impl_class = _Filing

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first import its whole compiler. Machine code needs only these two parts."""
        import_module("numba.cpython.hashing")
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk must not stop a forecast.
            for file in Path(self.cache_path).glob(f"{self._impl.stem}-*.nb[ic]"):
                if self._impl.digest not in file.name:
                    file.unlink(missing_ok=True)
            super().save_overload(sig, data)
