"""Currencies: their minor units, the symbols that convert between them, and money in words."""

import re
from collections.abc import Iterable

Conversion = tuple[tuple[str, int], ...]
"""Symbols, each with the power 1 or -1. Their product is the price of one currency in another."""

CURRENCY_CODES = (
    *("USD", "EUR", "GBP", "GBX", "JPY", "CHF", "CAD", "AUD", "NZD", "SEK", "NOK", "DKK", "PLN"),
    *("CZK", "HUF", "RON", "TRY", "RUB", "CNY", "HKD", "SGD", "INR", "KRW", "BRL", "MXN", "ZAR"),
    "USDT",
)
"""The usual ones. A portfolio may use any other."""
_MINOR = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS", "USX": "USD"}
"""Hundredths, in which some exchanges quote their prices."""
_PAIR = re.compile(r"([A-Z]{3})[/_.-]?([A-Z]{3})(?:=X)?|([A-Z]{3})=X")
_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£"}


def code_of(text: str) -> str:
    """Letter case counts only where it tells pence from pounds."""
    return text if (text := text.strip()) in _MINOR else text.upper()


def major_of(code: str) -> str:
    return _MINOR.get(code, code)


def unit_of(code: str) -> float:
    return 0.01 if code in _MINOR else 1.0


def pair_of(symbol: str) -> tuple[str, str] | None:
    """The currency that a rate prices, and the one that it is in. JPY=X is the dollar in yen."""
    if not (match := _PAIR.fullmatch(symbol.upper())):
        return None
    return ("USD", match[3]) if match[3] else (match[1], match[2])


def is_rate(symbol: str) -> bool:
    """Whether it names two of the usual currencies."""
    return all(code in CURRENCY_CODES for code in pair_of(symbol) or [""])


def find_conversion(currency: str, base: str, symbols: Iterable[str]) -> Conversion:
    """Use a rate directly, or inverted, or cross two. Of equals, the first symbol is taken."""
    pairs = [(pair, symbol) for symbol in symbols if (pair := pair_of(symbol))]
    steps = {pair[::-1]: (symbol, -1) for pair, symbol in reversed(pairs)}
    steps |= {pair: (symbol, 1) for pair, symbol in reversed(pairs)}
    if (currency, base) in steps:
        return (steps[currency, base],)
    for third in ("USD", "EUR", *sorted(pair[0] for pair in steps)):
        if (currency, third) in steps and (third, base) in steps:
            return steps[currency, third], steps[third, base]
    raise ValueError(
        f"there is no rate from {currency} to {base}: give the prices of {currency}{base} or "
        f"{base}{currency}, or, if they are yet to come, name that symbol with --rate"
    )


def show_money(amount: float, currency: str) -> str:
    """Such as $1.86m, or CHF 33,861."""
    size, sign = abs(amount), _SIGNS.get(currency, f"{currency} " if currency else "")
    if size >= 1e6:
        figure = f"{size / 1e9:,.2f}bn" if size >= 1e9 else f"{size / 1e6:.2f}m"
    else:
        figure = f"{size:,.0f}" if size >= 100 else f"{size:.2f}"
    return f"{'-' * (amount < 0)}{sign}{figure}"
