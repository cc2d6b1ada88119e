"""The records of state format 2, and their keys. docs/storage.md says how they fit together.

Only the ledger is ever rewritten. Every other record has a key that is used once, and counts only
while the ledger leads to it. So writing the ledger commits a checkpoint.
"""

import zlib

import msgspec

from streams.core.alarms.evaluator import StoredAlarms
from streams.core.alarms.handling import Handling
from streams.core.bars.splits import Split
from streams.core.ingest.quota import Place
from streams.core.messages import Alert, Reason
from streams.core.portfolio.book import StoredPortfolio
from streams.core.portfolio.close_publisher import StoredCloses
from streams.core.portfolio.remarks import Remarks
from streams.core.state.codec import Array
from streams.core.state.counters import Counters
from streams.core.state.entries import Setup
from streams.core.table import StoredRow

LEDGER_KEY = "ledger"
PREFIXES = ("snapshot/", "history/", "log-", "retired-", "audit-", "symbol/")
"""Of the keys that a ledger may lead to. The last is format 1's."""
RETIRED_LISTS = 64


def snapshot_key(name: str, serial: int) -> str:
    return f"snapshot/{name}/{serial}"


def segment_key(name: str, serial: int) -> str:
    return f"history/{name}/{serial}"


def log_key(number: int) -> str:
    return f"log-{number}"


def retired_key(serial: int) -> str:
    return f"retired-{serial}"


def audit_key(serial: int) -> str:
    return f"audit-{serial}"


def retired_list_of(name: str) -> int:
    return zlib.crc32(name.encode()) % RETIRED_LISTS


class StoredSymbol(
    msgspec.Struct,
    rename={"counters": "ledger", "row": "state", "portfolio": "book", "closes": "relay"},
):
    """The whole state of a name. In format 1 this was its only record."""

    terms: dict[str, str]
    counters: Counters
    row: StoredRow | None
    portfolio: StoredPortfolio | None
    closes: StoredCloses
    is_retired: bool

    @property
    def series(self) -> StoredRow | None:
        return self.portfolio.series if self.portfolio else self.row


class AuditEntry(msgspec.Struct, frozen=True):
    """One change that a correction made. A close that it accepted has the same two prices."""

    id: str
    received: int
    time: int
    """The start of the bar, or the time of a split."""
    old_price: float | None
    new_price: float | None
    split: float | None
    reason: str

    @property
    def is_acceptance(self) -> bool:
        return self.old_price is not None and self.old_price == self.new_price


class SegmentLink(msgspec.Struct, array_like=True, gc=False):
    serial: int
    bars: int
    last: int
    """The symbol's last bar when the segment ended."""
    has_snapshot: bool
    """Whether the snapshot with the same serial, of the state at its end, is still kept."""


class Snapshot(msgspec.Struct):
    setup: Setup
    state: StoredSymbol
    omitted: int
    """The chart's last bars are left out of `state`, this many, since its entries repeat them."""
    segments: list[SegmentLink]
    sealed: int
    """The bars of all the segments that there have been."""
    entries: bytes
    """Those since the last segment."""
    inputs: list[msgspec.Raw]
    """What a portfolio was given in the segment that ends here, or in `entries`."""
    audit: list[AuditEntry]
    next_log: int
    """What came after it is in this log record and the later ones."""


class LoggedStatus(msgspec.Struct):
    """What a symbol's bars do not decide, and seldom changes."""

    alarms: StoredAlarms
    splits: list[Split]
    books: dict[str, bool]
    remarks: Remarks | None = None
    trades: dict[str, bool] = {}


class LoggedAnswers(msgspec.Struct, array_like=True):
    """The forecasts of a symbol's open bar, where a model might not give the same again."""

    standing: Array
    batched: dict[str, Array | None]
    """By label, the answer to its last request, or None while it waits."""


class LogRecord(msgspec.Struct):
    """What one checkpoint added."""

    entries: dict[str, bytes]
    inputs: dict[str, list[msgspec.Raw]]
    answers: dict[str, LoggedAnswers]
    statuses: bytes
    """Compressed msgpack, of a `LoggedStatus` by name."""


class OpenBars(msgspec.Struct):
    """What any tick may change, for some names. Each is known by the serial of its snapshot."""

    symbols: dict[str, Array]
    """Columns with an item for each name: its counts of ticks and its clocks."""
    bars: dict[str, Array]
    breaches: dict[str, Array]
    rejected: dict[int, dict[Reason, int]]


class Retired(msgspec.Struct):
    names: dict[str, tuple[int, Place | None]]
    """The serial of each one's snapshot, and its place."""


class AuditLink(msgspec.Struct, array_like=True, gc=False):
    """A page of the audit trail."""

    serial: int
    first: int
    last: int
    """When its earliest and its latest change arrived."""
    is_full: bool


class Ledger(msgspec.Struct):
    partitions: int
    counters: Counters = msgspec.field(default_factory=Counters)
    """It counts only the rejections that no symbol does."""
    latest_stamp: int = 0
    history_bars: int = 0
    serial: int = 0
    """The last that a record has had."""
    next_log: int = 0
    logs: list[tuple[int, int]] = []
    """The numbers of the log records that are needed, as ranges."""
    names: list[str] = []
    """All but the retired."""
    snapshots: list[int] = []
    """The serial of each one's latest, or 0 if it has none."""
    places: dict[str, Place | None] = {}
    """Of those that are not "watched"."""
    retired: dict[int, int] = {}
    """The serial of each list of retired names."""
    open_bars: list[OpenBars] = []
    quarantined: dict[str, list[Alert]] = {}
    """The open alerts of each."""
    audit: list[AuditLink] = []
    handling: Handling = msgspec.field(default_factory=Handling)
