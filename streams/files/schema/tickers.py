"""Recognise headers that name a series, although they are or contain known field names."""

import re
from collections import Counter
from collections.abc import Sequence

from streams.core.positions.currencies import CURRENCY_CODES
from streams.files.schema.headers import (
    PRICE_ROLES,
    is_ticker,
    meaning,
    qualifier,
    role_of,
    split_header,
    with_role,
)
from streams.files.table import Header

_ALSO_TICKERS = (
    *("LOW", "OPEN", "HIGH", "MID", "LAST", "BID", "ASK"),
    *("NAV", "VOL", "RET", "PX", "NET"),
)
_NOT_FIGURES = ("time", "year", "month", "day", "symbol", "label")


def are_tickers(known: Sequence[str], names: Sequence[str]) -> bool:
    """Return whether the few headers that are known words, such as LOW, stand among tickers."""
    are_short = all(name in _ALSO_TICKERS or len(name) <= 4 for name in known)
    # A price header, or a low and a high, is taken as a field unless tickers outnumber fields.
    roles = Counter(map(role_of, known))
    is_telling = {*PRICE_ROLES, "bid", "return"} & set(roles) or roles["low"] + roles["high"] > 1
    fields = sum(count for role, count in roles.items() if role not in _NOT_FIGURES)
    is_among = len(names) - len(known) > (fields if is_telling else 0)
    return bool(known) and are_short and all(map(is_ticker, names)) and is_among


def is_also_a_name(header: str) -> bool:
    """Return whether it may name a series. Funds are called `Value` and `Mid`, never `Close`."""
    return role_of(header) == "value" or header.lower() in ("mid", "px")


def split_headers(names: Sequence[str]) -> list[Header]:
    """Split the headers that combine a field and a ticker, and leave out the others."""
    pairs = {name: None if role_of(name) else split_header(name) for name in names}
    return [Header(name, *pair) for name, pair in pairs.items() if pair]


def twins(price: str, names: Sequence[str]) -> list[str]:
    """Return the headers that mean the same as `price`, apart from a currency or brackets."""
    return [name for name in names if role_of(name) and meaning(name) == meaning(price)]


def by_qualifier(chosen: Sequence[str], names: Sequence[str]) -> list[Header]:
    """Take tickers from qualifiers, where only those tell `Close (AAPL)` from `Close (MSFT)`."""
    alike = twins(chosen[0], names)
    tickers = [qualifier(name) for name in alike]
    if len(alike) < 2 or len(set(tickers) - {""}) < len(alike):
        return []
    if any(ticker.isdecimal() and len(ticker) < 3 for ticker in tickers):
        return []  # These are the levels of an order book.
    if any(re.search(r"(?i)adjust|\badj\b|\braw\b", ticker) for ticker in tickers):
        return []  # Two forms of one price.
    are_units = all(
        t in CURRENCY_CODES and f"({t})" in n for t, n in zip(tickers, alike, strict=True)
    )
    if are_units and with_role(names, "low"):
        return []  # One bar, in two currencies.
    fields = [name for one in chosen for name in twins(one, names)]
    is_whole = are_units and len(chosen) == 1
    return [Header(name, name, name if is_whole else qualifier(name)) for name in fields]
