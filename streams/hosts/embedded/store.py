"""Keep the embedded host's input journal, checkpoint and recent outputs in one SQLite file."""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Literal, get_args

import msgspec

from streams.core.ingest.lines import Message
from streams.core.ingest.roles import Role
from streams.core.messages import Alert, Outputs, Risk
from streams.core.state.checkpoints import Checkpoint
from streams.core.state.codec import damaged
from streams.errors import StoreError, TailgaugeError, UnreadableStateError
from streams.hosts.embedded.receipts import KEPT_REJECTIONS, Receipt
from streams.hosts.embedded.witness import Witness

FILE_NAME = "state.sqlite"
SCHEMA_VERSION = 1
HISTORY_ROWS = 100_000
UNDELIVERED_ROWS = 2_000_000
"""Alerts are kept longer while a subscriber has not had them, up to about a gigabyte."""
RECEIPT_ROWS = 100_000
LEAST_ROOM = 2**20
"""After the disk was full, it must accept this many bytes before ticks are taken again."""

OutputTable = Literal["risk", "alerts"]
_OUTPUT_TABLES: tuple[OutputTable, ...] = ("risk", "alerts")
_PREFIXES: dict[Role, bytes] = {role: b"\0role %s\n" % role.encode() for role in get_args(Role)}
"""A journalled body begins with its sender's. One of format 1 has none, and is trusted."""

# AUTOINCREMENT, because an offset must never be used again after its row is deleted.
_SCHEMA = [
    "CREATE TABLE journal "
    "(offset INTEGER PRIMARY KEY AUTOINCREMENT, received INTEGER, body BLOB, crc32 INTEGER)",
    "CREATE TABLE receipts "
    "(seq INTEGER PRIMARY KEY, key TEXT UNIQUE, offset INTEGER UNIQUE, crc32 INTEGER, json BLOB)",
    "CREATE TABLE state (key TEXT PRIMARY KEY, record BLOB)",
    *(
        f"CREATE TABLE {name} (seq INTEGER PRIMARY KEY, id TEXT UNIQUE, symbol TEXT, json BLOB)"
        for name in _OUTPUT_TABLES
    ),
    f"PRAGMA user_version = {SCHEMA_VERSION}",
]


class Store:
    """One thread uses the store. It holds the file's lock for as long as it is open."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with self._explained(), ExitStack() as opened:
            folder.mkdir(parents=True, exist_ok=True)
            file = folder / FILE_NAME
            self.was_emptied = file.exists() and file.stat().st_size == 0
            is_new = self.was_emptied or not file.exists()
            self._db = opened.enter_context(closing(sqlite3.connect(file, timeout=0)))
            self._witness = opened.enter_context(closing(Witness(folder)))
            self._prepare(is_new=is_new)
            self.last_alert = self._last("alerts")
            """This is the position of the latest alert. Any thread may read it."""
            self.records: Mapping[str, bytes] = _Records(self._db, folder)
            self._opened = opened.pop_all()

    def append(self, received: int, body: bytes, role: Role, key: str | None = None) -> Message:
        """Add input to the journal. It is on disk by the time this returns."""
        message = self._insert(received, body, role, key)
        with suppress(OSError):  # The input is safe, which must not be denied.
            self._witness.note(message.offset)
        return message

    def _insert(self, received: int, body: bytes, role: Role, key: str | None) -> Message:
        with self._explained(), self._db:
            insert, whole = "INSERT INTO journal VALUES (NULL, ?, ?, ?)", _PREFIXES[role] + body
            offset = self._db.execute(insert, (received, whole, zlib.crc32(whole))).lastrowid
            if key:
                insert = "INSERT INTO receipts VALUES (NULL, ?, ?, ?, NULL)"
                self._db.execute(insert, (key, offset, zlib.crc32(body)))
        assert offset is not None
        return Message(offset, received, body, role=role)

    def append_derived(self, received: int, body: bytes) -> Message:
        """Add input that recovery would make again if it were lost, without waiting for the disk.

        The next write that does wait takes it along, so nothing that follows from it outlasts it.
        """
        with self._explained():
            self._db.execute("PRAGMA synchronous = NORMAL")
            try:
                return self._insert(received, body, "monitor", None)
            finally:
                self._db.execute("PRAGMA synchronous = FULL")

    def receipt(self, key: str, body: bytes) -> Receipt | None:
        with self._explained():
            select = "SELECT crc32, json FROM receipts WHERE key = ?"
            if (row := self._db.execute(select, (key,)).fetchone()) is None:
                return None
        receipt = msgspec.json.decode(row[1], type=Receipt)
        receipt.is_of_another_body = row[0] != zlib.crc32(body)
        return receipt

    def journal(self) -> list[Message]:
        """Return the input that came after the last checkpoint."""
        with self._explained():
            rows = self._db.execute("SELECT * FROM journal ORDER BY offset").fetchall()
        if any(zlib.crc32(body) != crc32 for _, _, body, crc32 in rows):
            raise damaged("the journal", "its checksum is wrong")
        return [_journalled(*row[:3]) for row in rows]

    def save(self, checkpoint: Checkpoint, undelivered_after: int) -> None:
        """Store one slice of a checkpoint in a transaction. The last also truncates the journal."""
        records = {**checkpoint.records, **checkpoint.ledger}
        with self._explained(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO state VALUES (?, ?)", records.items())
            if not checkpoint.ledger:
                return
            self._db.executemany("DELETE FROM state WHERE key = ?", zip(checkpoint.obsolete))
            self._db.execute("DELETE FROM journal WHERE offset <= ?", (checkpoint.offset,))
            for name, kept in (("risk", HISTORY_ROWS), ("receipts", RECEIPT_ROWS)):
                self._db.execute(f"DELETE FROM {name} WHERE seq <= ?", (self._last(name) - kept,))
            needed_after = max(undelivered_after, self.last_alert - UNDELIVERED_ROWS)
            expired = min(self.last_alert - HISTORY_ROWS, needed_after)
            self._db.execute("DELETE FROM alerts WHERE seq <= ?", (expired,))

    def put(self, key: str, record: bytes) -> None:
        with self._explained(), self._db:
            self._db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", (key, record))

    def try_room(self) -> None:
        """Raise a StoreError unless the disk has room for LEAST_ROOM bytes."""
        with self._explained():
            with self._db:
                self._db.execute("REPLACE INTO state VALUES ('room', randomblob(?))", (LEAST_ROOM,))
            with self._db:
                self._db.execute("DELETE FROM state WHERE key = 'room'")

    def publish(self, offset: int, made: Outputs) -> None:
        """Store the outputs of the message at `offset`.

        Those that recovery repeats are ignored, since their ids are here already.
        """
        risk, alerts = made.risk, made.alerts
        tables: dict[OutputTable, Sequence[Risk | Alert]] = {"risk": risk, "alerts": alerts}
        receipt = msgspec.json.encode(Receipt.of(made, KEPT_REJECTIONS))
        with self._explained(), self._db:
            self._db.execute("UPDATE receipts SET json = ? WHERE offset = ?", (receipt, offset))
            for name, outputs in tables.items():
                self._db.executemany(
                    f"INSERT OR IGNORE INTO {name} (id, symbol, json) VALUES (?, ?, ?)",
                    ((output.id, output.symbol, msgspec.json.encode(output)) for output in outputs),
                )
            last = self._last("alerts") if alerts else self.last_alert
        self.last_alert = last

    def history(
        self, name: OutputTable, after: int, symbol: str | None, limit: int
    ) -> list[tuple[int, bytes]]:
        """Return outputs as JSON, oldest first, each with its sequence number."""
        select = (
            f"SELECT seq, json FROM {name} WHERE seq > ? AND symbol = coalesce(?, symbol) "
            "ORDER BY seq LIMIT ?"
        )
        with self._explained():
            return self._db.execute(select, (after, symbol, limit)).fetchall()

    def close(self) -> None:
        self._opened.close()

    def _last(self, name: str) -> int:
        return int(self._db.execute(f"SELECT coalesce(max(seq), 0) FROM {name}").fetchone()[0])

    def _prepare(self, *, is_new: bool) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > SCHEMA_VERSION:
            raise TailgaugeError(
                f"The state in {self._folder} has layout {version}, and this tailgauge reads up to "
                f"{SCHEMA_VERSION}. Upgrade tailgauge."
            )
        if (finding := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise damaged(str(self._folder), " ".join(finding.split()))
        if version == 0 and self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise damaged(str(self._folder), f"{FILE_NAME} is another program's")
        select = "SELECT max(seq) FROM sqlite_sequence"
        journalled = (self._db.execute(select).fetchone()[0] or 0) if version else 0
        if not is_new:
            self._witness.check(journalled, self._folder / FILE_NAME)
        self._db.execute("PRAGMA secure_delete = OFF")  # Some builds would write zeros over each.
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        with self._db:
            self._db.execute("BEGIN EXCLUSIVE")
            for statement in _SCHEMA if version == 0 else ():
                self._db.execute(statement)
        self._witness.note(journalled)

    def _explained(self) -> AbstractContextManager[None]:
        return _explained(self._folder, StoreError)


class _Records(Mapping[str, bytes]):
    """The stored state, read only when it is asked for."""

    def __init__(self, db: sqlite3.Connection, folder: Path) -> None:
        self._db, self._folder = db, folder

    def __getitem__(self, key: str) -> bytes:
        with _explained(self._folder, UnreadableStateError):
            row = self._db.execute("SELECT record FROM state WHERE key = ?", (key,)).fetchone()
        if row is None:
            raise KeyError(key)
        record: bytes = row[0]
        return record

    def __iter__(self) -> Iterator[str]:
        with _explained(self._folder, UnreadableStateError):
            return iter([key for (key,) in self._db.execute("SELECT key FROM state")])

    def __len__(self) -> int:
        return len(list(iter(self)))


def _journalled(offset: int, received: int, whole: bytes) -> Message:
    for role, prefix in _PREFIXES.items():
        if whole.startswith(prefix):
            return Message(offset, received, whole[len(prefix) :], role=role)
    return Message(offset, received, whole)


@contextmanager
def _explained(folder: Path, kind: type[TailgaugeError]) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise damaged(str(folder), str(error)) from None
        if code == sqlite3.SQLITE_BUSY:
            raise kind(
                f"Another process is using the state in {folder}. Stop it, or pass another --state."
            ) from None
        cause = getattr(error, "strerror", None) or error
        raise kind(
            f"Cannot use the state in {folder}: {cause}. Check that the folder can be "
            "written and that its disk has room, or pass another --state."
        ) from None
