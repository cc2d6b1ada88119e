"""Tell what each row of positions is: a share, a future, cash, or something that is not linear."""

import re
import unicodedata
from collections.abc import Container
from math import isclose

from streams.core.positions.currencies import CURRENCY_CODES, code_of
from streams.core.positions.instruments import CASH, Instrument, check_linear, not_linear
from streams.files.readers.positions.rows import Row
from streams.files.reading import Remarks
from streams.files.schema.headers import is_ticker

_NOT_LINEAR = re.compile(
    r"\b(put|call|option|opt|fop|warrant|war|swaption|swap|cds|convertible|cap|floor)s?\b"
    r"|(^|/ )[pc]($| /)|optionen|optionsschein"
)
_OPTION_NAME = re.compile(r"(?i)^(call|put)\b.*\d|\d.*\b(call|put)$|^((call|put) )?option$")
_SIZES_OF_COMPANIES = re.compile(r"(large|mid|small|micro|mega|all)[ -]cap")
FUTURE = re.compile(r"\b(future|fut|forward|fwd|cfd)s?\b")
BOND = re.compile(r"\b(bond|bill|fixed income|treasury)s?\b(?! (etf|fund))")
PAID_FOR = re.compile(rf"\b(stock|stk|share|etf|fund)s?\b|{BOND.pattern}")
_CASH_SYMBOL = re.compile(r"(?i)\$?cash(?:[ _:.-]([a-z]{3}))?|([a-z]{3})(?:[ _:.-]cash|ollar)")
_CASH_NAME = re.compile(
    r"(?i)cash|\bcsh\b|money (market|mkt|account|fund)|sweep|deposit|pending activity|liquidity"
    r"|collateral|^(u\.?s\.? dollars?|euro|pound sterling|japanese yen)$|net other assets"
)
_MONEY_FUND = re.compile(r"[A-Z]{3}XX|.*\*\*")
_CURRENCY_NAMES = {"US DOLLAR": "USD", "CANADIAN DOLLAR": "CAD", "EURO": "EUR"}
_CURRENCY_NAMES |= {"POUND STERLING": "GBP", "JAPANESE YEN": "JPY", "SWISS FRANC": "CHF"}
_MAJORS = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD")


def check_linear_row(row: Row) -> None:
    check_linear(row.symbol)
    if _NOT_LINEAR.search(_SIZES_OF_COMPANIES.sub("", row.kind.lower())):
        raise ValueError(not_linear(row.label, f"of the type {row.kind.strip(' /')[:40]!r}"))
    if re.search("[1-9CPcp]", row.strike):
        raise ValueError(not_linear(row.label, "an option, as it has a strike or a right"))
    if _OPTION_NAME.search(row.name):
        raise ValueError(not_linear(row.label, f"an option, as it is named {row.name[:60]!r}"))


def instrument_of(row: Row) -> Instrument:
    if row.is_cash:
        return Instrument(row.currency)
    kind, multiplier = row.kind.lower(), 1.0 if row.multiplier is None else row.multiplier
    is_future = bool(FUTURE.search(kind)) or (row.is_future and not PAID_FOR.search(kind))
    return Instrument(row.currency, multiplier, is_future, row.proxy)


def note_forward(row: Row, base: str, remarks: Remarks) -> None:
    """Its quantity is the leg in its first currency. The other has no risk, if it is the base."""
    first, _, second = row.name.partition("/")
    if second != (base or second):
        raise ValueError(
            f"{row.name}, at line {row.line}, is an FX forward against another currency than "
            f"{base}: give each of its legs as a row of cash"
        )
    row.currency, row.value, row.kind = first, None, "cash"
    remarks.caution("FX forwards, of which the first currency's leg is held as cash", row.name)


def note_cash(row: Row, base: str, priced: Container[str] | None) -> None:
    """CASH, USD and COP are tickers too, so the tape has a say. So has a price other than par."""
    symbol, currency, kind = row.symbol, _currency_code(row), row.kind.lower()
    row.currency, is_priced = currency, symbol in (priced or ())
    named = _CASH_SYMBOL.fullmatch(symbol)
    code = (named[1] or named[2] or "").upper() if named else symbol * (symbol in _MAJORS)
    is_at_par = row.price == 1.0 or (row.value is not None and row.quantity in (None, row.value))
    if "cash" in kind.split(" / "):  # That is also some funds' asset class, and an account's type.
        is_cash = bool(named or symbol in CURRENCY_CODES) or (
            priced is not None and not is_priced and (is_at_par or row.price is None)
        )
    else:
        is_code = (bool(symbol) and symbol == currency) or (
            bool(code) and (priced is not None or kind == "currency")
        )
        is_cash = bool(named or is_code) and not (is_priced or PAID_FOR.search(kind))
    if not (is_cash or is_priced):
        is_said = any(map(_CASH_NAME.search, (symbol, row.name, kind)))
        is_cash = (is_said and (is_at_par or not is_ticker(symbol) or "collateral" in kind)) or (
            is_at_par
            and bool(_MONEY_FUND.fullmatch(symbol) or (row.quantity == row.value and not symbol))
        )
    if not is_cash:
        return
    if code and currency and code != currency:
        raise ValueError(f"{symbol} is cash in {code}, and its currency is {currency}: correct one")
    row.is_cash, row.currency = True, code or currency or symbol * (symbol in CURRENCY_CODES)
    row.symbol, row.multiplier = CASH + (row.currency or base), None
    # A fund prices cash per 100 in its own currency, which need not be the base.
    per_100 = (row.quantity or 0.0) * (row.price or 0.0) / 100
    is_converted = row.price != 100 and isclose(per_100, row.value or 0.0, rel_tol=0.01)
    is_fund = row.currency in ("", base) and not (is_at_par or (symbol == code and is_converted))
    if row.quantity is None or (row.value and is_fund):
        row.quantity = row.value


def _currency_code(row: Row) -> str:
    code = code_of(unicodedata.normalize("NFKC", row.currency))
    code = _CURRENCY_NAMES.get(code.replace(".", ""), code)
    if " " in code:
        raise ValueError(f"{row.currency!r}, at line {row.line}, is no currency: write it as USD")
    return code
