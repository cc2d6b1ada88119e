"""Cache a server's replies on disk, by a hash of the request. No API key or prompt is stored."""

import hashlib
import math
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from streams.errors import TailgaugeError

FILE_NAME = "llm-1.sqlite"
"""The number is the version of the format."""
KEPT_SHARE = 0.9
"""A full cache is cut to this share of its bound."""


class Cache:
    """Threads and processes can share the cache. With no folder, it keeps nothing.

    Once it holds `most_bytes`, each new reply pushes out the oldest.
    """

    def __init__(self, folder: Path | None, most_bytes: int) -> None:
        self._folder, self._most_bytes, self._lock = folder, most_bytes, threading.Lock()
        self.has_dropped = False
        self._db: sqlite3.Connection | None = None
        if folder:
            with self._locked():
                folder.mkdir(parents=True, exist_ok=True)
                self._db = sqlite3.connect(
                    folder / FILE_NAME, timeout=30, isolation_level=None, check_same_thread=False
                )
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                self._db.execute("PRAGMA journal_size_limit = 4194304")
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
                self._make_room(self._db)
                self._db.execute(insert, (_key(question), reply))
        return self.get(question) or reply

    def forget(self, question: object) -> None:
        with self._locked():
            if self._db:
                self._db.execute("DELETE FROM replies WHERE key = ?", (_key(question),))

    def close(self) -> None:
        with self._locked():
            if self._db:
                self._db.close()

    def _make_room(self, db: sqlite3.Connection) -> None:
        used, _ = _sizes(db)
        if used < self._most_bytes:
            return
        (count,) = db.execute("SELECT count(*) FROM replies").fetchone()
        surplus = math.ceil(count * (1.0 - KEPT_SHARE * self._most_bytes / used))
        oldest = "SELECT rowid FROM replies ORDER BY rowid LIMIT ?"
        db.execute(f"DELETE FROM replies WHERE rowid IN ({oldest})", (surplus,))
        self.has_dropped = True
        # New replies fill the freed pages. Only a file from before a lower bound needs to shrink.
        if KEPT_SHARE * _sizes(db)[1] > self._most_bytes:
            db.execute("VACUUM")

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


def _sizes(db: sqlite3.Connection) -> tuple[int, int]:
    """Return the bytes in use, and those of the whole file."""
    pages, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size, pages * size


def _key(question: object) -> bytes:
    return hashlib.sha256(msgspec.json.encode(question)).digest()
