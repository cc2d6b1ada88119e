"""The flags that override the reader's guesses. A value of None lets the reader guess."""

import codecs
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from zoneinfo import ZoneInfo

from streams.errors import TailgaugeError

VALUES = ("prices", "returns", "log-returns", "simple-returns")
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "space": " "}
DECIMALS = {"point": ".", "dot": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True, kw_only=True)
class FileHints:
    """Holds the user's flags that apply to every kind of file."""

    time_column: str | None = None
    symbol_column: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    """0 means that the file has no header."""
    last_line: int | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in DECIMALS:
            raise TailgaugeError(f"--decimal is point or comma, not {self.decimal!r}.")
        mark = self.delimiter
        if mark is not None and not (len(mark) == 1 and mark.isascii() and mark not in '"\r\n'):
            raise TailgaugeError(f"--separator is one character, tab or space, not {mark!r}.")
        if min(self.header_line or 0, self.last_line or 0) < 0:
            raise TailgaugeError("--header-line and --last-line count from 1.")
        form = self.time_format
        if form is not None and "%" not in form and form not in ("s", "ms", "us", "ns", "excel"):
            raise TailgaugeError(
                f"--time-format is s, ms, us, ns, excel, or a pattern like %d/%m/%Y, not {form!r}."
            )
        try:
            codecs.decode(b"", self.encoding or "ascii")
            b"    ".decode(self.encoding or "ascii", "replace")
        except (LookupError, ValueError):
            raise TailgaugeError(f"--encoding {self.encoding!r} is unknown. Try cp1252.") from None
        if self.timezone is not None and not is_zone(self.timezone):
            raise TailgaugeError(
                f"--timezone {self.timezone!r} is unknown. Write it as America/New_York or UTC."
            )

    @property
    def delimiter(self) -> str | None:
        return None if self.separator is None else SEPARATORS.get(self.separator, self.separator)


@dataclass(frozen=True, kw_only=True)
class Hints(FileHints):
    """Holds the user's flags for a tape."""

    price_column: str | None = None
    symbol: str | None = None
    """This names the series of a tape that has only one."""
    wide: bool | None = None
    values: str | None = None
    percent: bool | None = None
    newest_first: bool | None = None
    skip_flat: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.values not in (None, *VALUES):
            raise TailgaugeError(f"--values is one of {', '.join(VALUES)}, not {self.values!r}.")
        if self.wide and self.symbol_column:
            raise TailgaugeError("A wide tape has no column of symbols. Drop that flag or --wide.")


@dataclass(frozen=True, kw_only=True)
class ListHints(FileHints):
    """Holds the user's flags for a file that is no time series, and so is found by its headers."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """By role."""

    def count_known(self, cells: list[str]) -> int:
        """Count the known headers among these. With those that a table needs, it is at least 3."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class ForecastHints(FileHints):
    """Holds the user's flags for a file of forecasts."""

    model_column: str | None = None
    return_column: str | None = None
    loss_column: str | None = None
    hypothetical_column: str | None = None
    risk_theoretical_column: str | None = None
    level_column: str | None = None
    var_column: str | None = None
    es_column: str | None = None
    position_column: str | None = None
    volatility_column: str | None = None
    var_sign: str | None = None
    var_scale: float | None = None
    position: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.var_sign not in (None, "loss", "return"):
            raise TailgaugeError(f"--var-sign is loss or return, not {self.var_sign!r}.")
        for flag, amount in (("--var-scale", self.var_scale), ("--position", self.position)):
            if amount is not None and not (isinstance(amount, Real) and 0 < amount < math.inf):
                raise TailgaugeError(f"{flag} must be a number above zero, not {amount!r}.")
        if self.return_column and self.loss_column:
            raise TailgaugeError("Pass only one of --return-column and --loss-column.")
        if sum(x is not None for x in (self.var_scale, self.position, self.position_column)) > 1:
            raise TailgaugeError("Pass only one of --var-scale, --position and --position-column.")


def is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return name not in ("localtime", "posixrules")
