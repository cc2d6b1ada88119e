"""Who sent a message, and which kinds of line each sender may use."""

from typing import Literal

from streams.core.ingest.ticks import Kind

Role = Literal["monitor", "admin", "anonymous", "kafka", "feed", "read"]
"""The monitor itself; the holder of `token`; anyone, where HTTP has no token; a producer to the
tick topic; and the holders of `feed_token` and `read_token`."""

_MARKET_DATA = (Kind.PRICE, Kind.CLOCK, Kind.CLOSE_THROUGH)
_INTERNAL = (Kind.ANSWER, Kind.REPORT, Kind.RELAYED)


def why_forbidden(role: Role, kind: Kind) -> str | None:
    if kind in _MARKET_DATA or role == "monitor":
        return None
    if kind in _INTERNAL:
        return (
            "Only the monitor itself may write a forecast, report, closes, call, part or "
            "revaluation record. Send prices, and it makes the rest."
        )
    if role in ("feed", "read"):
        return (
            "A feed may send only prices and clocks. Send splits, positions, retirements and "
            "corrections with the main token."
        )
    return None
