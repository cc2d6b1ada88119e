"""Corrections as users ask for them, and what became of each, for the route and the command."""

from collections import defaultdict
from collections.abc import Iterable

import msgspec

from streams.core.ingest.corrections import Change, Correction
from streams.core.ingest.ticks import check_symbol
from streams.core.state.schema import AuditEntry
from streams.core.times import format_time

MOST_AT_ONCE = 500
"""Symbols, each of which is told what became of its correction."""
EXAMPLE = '{"symbol": "AAPL", "ts": "2024-06-10", "price": 193.12, "reason": "Vendor error"}'


class CorrectionRequest(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """One change. It has one of `price`, `remove`, `split` and `accept`."""

    symbol: str
    ts: int | float | str | None = None
    time: int | float | str | None = None
    """The same as `ts`, as the history calls it."""
    price: float | None = None
    remove: bool = False
    split: float | str | None = None
    reason: str = ""
    accept: bool = False


class AuditLine(msgspec.Struct):
    """A line of the audit trail."""

    id: str
    symbol: str
    received: str
    time: str
    old_price: float | None
    new_price: float | None
    split: float | None
    reason: str

    @classmethod
    def of(cls, symbol: str, entry: AuditEntry) -> "AuditLine":
        times = format_time(entry.received), format_time(entry.time)
        figures = entry.old_price, entry.new_price, entry.split
        return cls(entry.id, symbol, *times, *figures, entry.reason)


class Refusal(msgspec.Struct):
    id: str
    symbol: str
    reason: str
    message: str


class CorrectionOutcome(msgspec.Struct, omit_defaults=False):
    corrections: list[AuditLine] = []
    unchanged: list[str] = []
    """The symbols that were as asked already."""
    refused: list[Refusal] = []
    pending: list[str] = []
    """The symbols whose corrections are in the input, and have not yet been applied."""

    def add(self, refusal: Refusal) -> None:
        if refusal.reason == "unchanged":
            self.unchanged.append(refusal.symbol)
        else:
            self.refused.append(refusal)


def grouped(requests: Iterable[CorrectionRequest], key: str) -> list[tuple[str, Correction]]:
    """A correction for each symbol and reason, whose id begins with `key`.

    A ValueError says what is wrong with one.
    """
    groups: dict[tuple[str, str], list[Change]] = defaultdict(list)
    for request in requests:
        check_symbol(request.symbol)
        if (request.ts is None) == (request.time is None):
            raise ValueError("give the bar's time as ts")
        time = request.time if request.ts is None else request.ts
        change = Change(time or 0, request.price, request.remove, request.split, request.accept)
        groups[request.symbol, request.reason].append(change)
    corrections = [
        (symbol, Correction(f"{key}-{k}", reason, changes))
        for k, ((symbol, reason), changes) in enumerate(groups.items(), start=1)
    ]
    for _, correction in corrections:
        correction.check()
    return corrections
