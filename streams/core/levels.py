"""A confidence level, as people write it."""

from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation

from streams.errors import TailgaugeError


def usual_level(levels: Sequence[float]) -> float:
    """The one to act on, unless the settings name another."""
    return 0.99 if 0.99 in levels else max(levels)


def parse_level(value: str | float) -> float:
    """A confidence, written as 0.99, 99 or 99%."""
    text = str(value).strip()
    try:
        level = Decimal(text.removesuffix("%"))
        if text.endswith("%") or level >= 1:
            level /= 100
        usable = Decimal("0.5") < level <= Decimal("0.999999")
    except (InvalidOperation, OverflowError):
        usable = False
    if not usable:
        raise TailgaugeError(
            f"Level {text!r}: a level is a confidence above 0.5 and below 1. For the 1% tail, "
            "write 0.99, 99 or 99%."
        )
    return float(level)


def parse_levels(values: Iterable[str | float]) -> tuple[float, ...]:
    """Each once, the deepest first."""
    return tuple(sorted({parse_level(value) for value in values}, reverse=True))
