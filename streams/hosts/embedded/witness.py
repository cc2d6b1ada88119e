"""A small file beside the database, which says how far the journal has been acknowledged.

SQLite takes a write-ahead log that is cut short or missing for one that was never written. Only
something outside the database can tell.
"""

import os
from pathlib import Path

from streams.errors import TailgaugeError

FILE_NAME = "acknowledged"


class Witness:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)

    def check(self, offset: int, database: Path) -> None:
        """`offset` is the last that the database has."""
        text = os.pread(self._file, 20, 0).strip()
        if (lost := int(text if text.isdigit() else 0) - offset) > 0:
            raise TailgaugeError(
                f"The state in {database.parent} lacks the last {lost:,} messages that the monitor "
                f"acknowledged, so {database.name}-wal has been cut short or removed, or "
                f"{database.name} is an older copy. Restore the whole folder. To go on without "
                f"them, delete {self._path} and send those ticks, positions and "
                "corrections again."
            )

    def note(self, offset: int) -> None:
        """It is not synced. After a power cut it may be behind, which refuses nothing."""
        os.pwrite(self._file, b"%19d\n" % offset, 0)

    def close(self) -> None:
        os.close(self._file)
