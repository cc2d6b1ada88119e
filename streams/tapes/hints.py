"""The flags that override the reader's guesses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """What the user has said about a tape. None leaves it to the reader."""

    time_column: str | None = None
    symbol_column: str | None = None
    price_column: str | None = None
    day_first: bool | None = None
    symbol: str | None = None
    """The name for a tape of one series."""
