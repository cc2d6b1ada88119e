"""Cache a server's replies on disk, by a hash of the request. No API key or prompt is stored."""

import hashlib
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from streams.errors import TailgaugeError

FILE_NAME = "llm-1.sqlite"
"""The number is the version of the format."""


class Cache:
    """Threads and processes can share the cache. With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._db: sqlite3.Connection | None = None
        if folder:
            with self._locked():
                folder.mkdir(parents=True, exist_ok=True)
                self._db = sqlite3.connect(
                    folder / FILE_NAME, timeout=30, isolation_level=None, check_same_thread=False
                )
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                self._db.execute("CREATE TABLE IF NOT EXISTS replies (key BLOB PRIMARY KEY, json)")

    def get(self, question: object) -> bytes | None:
        select = "SELECT json FROM replies WHERE key = ?"
        with self._locked():
            row = self._db.execute(select, (_key(question),)).fetchone() if self._db else None
        return row[0] if row else None

    def keep(self, question: object, reply: bytes) -> bytes:
        """Store a reply and return the stored one. If a request has two replies, the first wins."""
        insert = "INSERT OR IGNORE INTO replies VALUES (?, ?)"
        with self._locked():
            if self._db:
                self._db.execute(insert, (_key(question), reply))
        return self.get(question) or reply

    def close(self) -> None:
        with self._locked():
            if self._db:
                self._db.close()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise TailgaugeError(
                f"Cannot use the cache in {self._folder}: {cause}. Pass another --cache, or delete "
                f"its {FILE_NAME} if that is damaged."
            ) from None


def _key(question: object) -> bytes:
    return hashlib.sha256(msgspec.json.encode(question)).digest()
