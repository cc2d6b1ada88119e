"""What a position is, beyond its symbol and size, and which kinds cannot be valued."""

import re

import msgspec

CASH = "cash:"
"""With a currency after it, this is the symbol of a cash position."""

_OPTION_SYMBOL = re.compile(
    r"[-.]?[A-Z][A-Z0-9.]{0,5} *\d{6}[CP]\d+(\.\d+)?"  # AAPL  240119C00150000
    r"|\S+ .*\d{1,2}[/ -]?(\d{1,2}|[A-Z]{3})[/ '-]{0,2}\d{2,4} +"  # AAPL 01/19/2024 150.00 C
    r"(\$?[\d.]+ +(C|P|CALL|PUT)|[CP] ?[\d.]+)( .*)?"
    r"|\S+-\d{1,2}[A-Z]{3}\d\d-\d+-[CP]",  # BTC-29MAR24-60000-C
    re.IGNORECASE,
)


class Instrument(msgspec.Struct, frozen=True, omit_defaults=True):
    currency: str = ""
    """That of its price. Empty is the portfolio's own."""
    multiplier: float = 1.0
    """The units in a contract. A position's size is in units."""
    is_future: bool = False
    """Nothing is paid for it, so only its profit and loss has currency risk."""
    proxy: str = ""
    """The symbol whose returns stand in for those from before its first price."""


SHARE = Instrument()


def check_linear(symbol: str) -> None:
    if _OPTION_SYMBOL.fullmatch(symbol):
        raise ValueError(not_linear(symbol, "an option"))


def not_linear(symbol: str, kind: str) -> str:
    return (
        f"{symbol} is {kind}, and only positions whose value is linear in a price can be measured: "
        "drop it, or enter its delta as a quantity of the underlying"
    )
