"""Tell what each row of positions is: a share, a future, cash, or something that is not linear."""

import re
from collections.abc import Container, Mapping
from typing import Any

from streams.core.positions.currencies import CURRENCY_CODES, code_of
from streams.core.positions.instruments import CASH, Instrument, not_linear

_NOT_LINEAR = re.compile(
    r"\b(put|call|option|opt|fop|warrant|war|swaption|swap|cds|convertible|cap|floor)s?\b|^[pc]$"
)
_SIZES_OF_COMPANIES = re.compile(r"(large|mid|small|micro|mega|all)[ -]cap")
_FUTURE = re.compile(r"\b(future|fut|forward|fwd|cfd)s?\b")
_PAID_FOR = re.compile(r"\b(stock|stk|share|etf|fund|bond)s?\b")
_CASH_SYMBOL = re.compile(r"\$?cash(?:[ _:.-]([a-z]{3}))?|([a-z]{3})[ _:.-]cash", re.IGNORECASE)
_MAJORS = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD")


def instrument_of(
    row: Mapping[str, Any], base: str, priced: Container[str] | None
) -> tuple[str, Instrument]:
    """Give the position's symbol too. `priced` has the tape's symbols, if there is a tape."""
    symbol, currency = row["symbol"], code_of(row["currency"] or "")
    kind = _SIZES_OF_COMPANIES.sub("", (row["kind"] or "").lower())
    if _NOT_LINEAR.search(kind):
        raise ValueError(not_linear(symbol, f"of the type {row['kind'][:40]!r}"))
    if row["is_option"]:
        raise ValueError(not_linear(symbol, "an option, as it has a strike or a right"))
    if (cash := _cash_currency(symbol, currency, kind, priced)) is not None:
        return CASH + (cash or base), Instrument(cash)
    multiplier = row["multiplier"]
    is_future = bool(_FUTURE.search(kind)) or (multiplier != 1.0 and not _PAID_FOR.search(kind))
    return symbol, Instrument(currency, multiplier, is_future, row["proxy"] or "")


def _cash_currency(
    symbol: str, currency: str, kind: str, priced: Container[str] | None
) -> str | None:
    """None if the row is no cash. CASH, USD and COP are tickers too, so the tape has a say."""
    named, is_priced = _CASH_SYMBOL.fullmatch(symbol), symbol in (priced or ())
    code = (named[1] or named[2] or "").upper() if named else symbol * (symbol in _MAJORS)
    if kind == "cash":  # That is also the asset class of some funds that have a price.
        is_cash = bool(named or symbol in CURRENCY_CODES) or (priced is not None and not is_priced)
    else:
        is_code = symbol == currency or (bool(code) and (priced is not None or kind == "currency"))
        is_cash = bool(named or is_code) and not (is_priced or _PAID_FOR.search(kind))
    if not is_cash:
        return None
    if code and currency and code != currency:
        raise ValueError(f"{symbol} is cash in {code}, and its currency is {currency}: correct one")
    return code or currency or symbol * (symbol in CURRENCY_CODES)
