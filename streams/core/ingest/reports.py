"""What only a live host can know, as the records that it writes into its own input.

Alarms then follow from the input alone, and recovery raises the same ones. Neither record moves a
clock, so neither can change a forecast.
"""

from typing import Annotated

import msgspec

from streams.core.times import format_time, parse_time

LONGEST_CAUSE = 300


class Silence(msgspec.Struct, tag="silence", tag_field="of"):
    since: str
    """The time of the symbol's latest price."""
    seconds: Annotated[float, msgspec.Meta(ge=0, le=1e12)]


class Failure(msgspec.Struct, tag="failure", tag_field="of"):
    model: str
    request: str
    cause: Annotated[str, msgspec.Meta(max_length=LONGEST_CAUSE)]


class _ReportLine(msgspec.Struct):
    symbol: str
    report: Silence | Failure


def encode_silence(symbol: str, since: int, seconds: float) -> bytes:
    return msgspec.json.encode(_ReportLine(symbol, Silence(format_time(since), seconds)))


def encode_failure(symbol: str, model: str, request: str, cause: str) -> bytes:
    return msgspec.json.encode(_ReportLine(symbol, Failure(model, request, printable(cause))))


def printable(cause: str) -> str:
    return "".join(c if c.isprintable() else " " for c in cause[:LONGEST_CAUSE])


def decode_report(line: bytes) -> Silence | Failure:
    """A ValueError says what is wrong with it."""
    try:
        report = msgspec.json.decode(line, type=_ReportLine).report
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    if isinstance(report, Silence):
        parse_time(report.since)
    elif not report.cause.isprintable():
        raise ValueError("its cause is not printable")
    return report
