"""What the audit trail says of each change that a person or a program makes."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec

from streams.core.bars.splits import Split
from streams.core.ingest.lines import Line
from streams.core.ingest.roles import Role
from streams.core.positions.positions import Positions
from streams.core.state.schema import AuditEntry
from streams.core.times import format_time

Action = Literal[
    "positions", "retirement", "split", "correction", "acknowledgement", "silence", "end_of_silence"
]
AuditKey = tuple[int, int, int, int]
"""When a change arrived, and its partition, offset and line. The trail is in this order."""


class AuditEvent(msgspec.Struct, frozen=True, array_like=True):
    key: AuditKey
    role: Role | Literal["settings"]
    action: Action
    symbol: str | None
    details: dict[str, Any]

    @classmethod
    def of(cls, line: Line, action: Action, symbol: str | None, **details: Any) -> "AuditEvent":
        key = line.received, line.partition, line.offset, line.number
        return cls(key, line.role, action, symbol, details)

    def shown(self) -> dict[str, Any]:
        who = {"role": self.role, "action": self.action, "symbol": self.symbol}
        when = {"id": ".".join(map(str, self.key)), "received": format_time(self.key[0])}
        return when | who | self.details


def of_positions(line: Line, name: str, was: Positions | None, now: Positions) -> AuditEvent:
    """It lists only the positions that differ, since a large book may be sent every second."""
    old = was.sizes if was else {}
    is_recast = was is not None and was.are_weights != now.are_weights
    changes = {
        symbol: {"old": old.get(symbol), "new": now.sizes.get(symbol)}
        for symbol in sorted(old.keys() | now.sizes.keys())
        if is_recast or old.get(symbol) != now.sizes.get(symbol)
    }
    return AuditEvent.of(
        line,
        "positions",
        name,
        time=None if now.time is None else format_time(now.time),
        sizes="weights" if now.are_weights else "quantities",
        capital=now.capital,
        changes=changes,
    )


def of_split(line: Line, name: str, split: Split) -> AuditEvent:
    return AuditEvent.of(line, "split", name, time=format_time(split.time), split=split.ratio)


def of_correction(line: Line, name: str, made: Sequence[AuditEntry]) -> AuditEvent:
    changes = [
        {
            "time": format_time(x.time),
            "old_price": x.old_price,
            "new_price": x.new_price,
            "split": x.split,
            "accepted": x.is_acceptance,
        }
        for x in made
    ]
    why = {"correction": made[0].id, "reason": made[0].reason}
    return AuditEvent.of(line, "correction", name, **why, changes=changes)
