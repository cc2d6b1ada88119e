"""The embedded host's SQLite file: a journal of input, the checkpoint, and recent outputs."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import msgspec

from streams.core.messages import Alert, Risk
from streams.core.partition import Checkpoint, Message
from streams.errors import TailgaugeError

FILE_NAME = "state.sqlite"
SCHEMA_VERSION = 1
HISTORY_ROWS = 100_000
UNDELIVERED_ROWS = 2_000_000
"""Alerts are kept longer while a subscriber has not had them, up to about a gigabyte."""

History = Literal["risk", "alerts"]
_HISTORIES: tuple[History, ...] = ("risk", "alerts")

# AUTOINCREMENT, because an offset must never be used again after its row is deleted.
_SCHEMA = [
    "CREATE TABLE journal (offset INTEGER PRIMARY KEY AUTOINCREMENT, received INTEGER, body BLOB)",
    "CREATE TABLE state (key TEXT PRIMARY KEY, record BLOB)",
    *(
        f"CREATE TABLE {name} (seq INTEGER PRIMARY KEY, id TEXT UNIQUE, symbol TEXT, json BLOB)"
        for name in _HISTORIES
    ),
    f"PRAGMA user_version = {SCHEMA_VERSION}",
]


class StoreError(TailgaugeError):
    """The file could not be read or written. The transaction was rolled back."""


class Store:
    """Used from one thread. It holds the file's lock for as long as it is open."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with self._explained():
            folder.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(folder / FILE_NAME, timeout=0)
            try:
                self._prepare()
                self.last_alert = self._last("alerts")
                """The position of the latest. Any thread may read it."""
            except BaseException:
                self._db.close()
                raise

    def append(self, received: int, body: bytes) -> Message:
        """On disk by the time it returns."""
        with self._explained(), self._db:
            insert = "INSERT INTO journal (received, body) VALUES (?, ?)"
            offset = self._db.execute(insert, (received, body)).lastrowid
        assert offset is not None
        return Message(offset, received, body)

    def journal(self) -> list[Message]:
        """The input that came after the last checkpoint."""
        with self._explained():
            rows = self._db.execute("SELECT offset, received, body FROM journal ORDER BY offset")
            return [Message(*row) for row in rows]

    def records(self) -> dict[str, bytes]:
        with self._explained():
            return dict(self._db.execute("SELECT key, record FROM state"))

    def save(self, checkpoint: Checkpoint, undelivered_after: int) -> None:
        """In one transaction: store the state, and drop the journal that it covers."""
        records = {**checkpoint.symbols, **checkpoint.ledger}
        with self._explained(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO state VALUES (?, ?)", records.items())
            self._db.execute("DELETE FROM journal WHERE offset <= ?", (checkpoint.offset,))
            self._db.execute(
                "DELETE FROM risk WHERE seq <= ?", (self._last("risk") - HISTORY_ROWS,)
            )
            needed_after = max(undelivered_after, self.last_alert - UNDELIVERED_ROWS)
            expired = min(self.last_alert - HISTORY_ROWS, needed_after)
            self._db.execute("DELETE FROM alerts WHERE seq <= ?", (expired,))

    def put(self, key: str, record: bytes) -> None:
        with self._explained(), self._db:
            self._db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", (key, record))

    def publish(self, risk: Sequence[Risk], alerts: Sequence[Alert]) -> None:
        """Outputs that recovery makes again are already here, under the same id."""
        histories: dict[History, Sequence[Risk | Alert]] = {"risk": risk, "alerts": alerts}
        with self._explained(), self._db:
            for name, outputs in histories.items():
                self._db.executemany(
                    f"INSERT OR IGNORE INTO {name} (id, symbol, json) VALUES (?, ?, ?)",
                    ((output.id, output.symbol, msgspec.json.encode(output)) for output in outputs),
                )
            last = self._last("alerts") if alerts else self.last_alert
        self.last_alert = last

    def history(
        self, name: History, after: int, symbol: str | None, limit: int
    ) -> list[tuple[int, bytes]]:
        """Outputs as JSON, oldest first, each with its place in the sequence."""
        select = (
            f"SELECT seq, json FROM {name} WHERE seq > ? AND symbol = coalesce(?, symbol) "
            "ORDER BY seq LIMIT ?"
        )
        with self._explained():
            return self._db.execute(select, (after, symbol, limit)).fetchall()

    def close(self) -> None:
        self._db.close()

    def _last(self, name: History) -> int:
        return int(self._db.execute(f"SELECT coalesce(max(seq), 0) FROM {name}").fetchone()[0])

    def _prepare(self) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > SCHEMA_VERSION:
            raise TailgaugeError(
                f"The state in {self._folder} has layout {version}, and this tailgauge reads up to "
                f"{SCHEMA_VERSION}. Upgrade tailgauge."
            )
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        with self._db:
            self._db.execute("BEGIN EXCLUSIVE")
            for statement in _SCHEMA if version == 0 else ():
                self._db.execute(statement)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise StoreError(
                    f"Another process is using the state in {self._folder}. Stop it, or pass "
                    "another --state."
                ) from None
            cause = getattr(error, "strerror", None) or error
            raise StoreError(
                f"Cannot use the state in {self._folder}: {cause}. Check the folder and its disk, "
                "or pass another --state."
            ) from None
