"""Check the size of each position against the file's other figures, and against the tape."""

import math
import re
from collections.abc import Iterable
from statistics import median

from streams.core.positions.currencies import major_of
from streams.core.positions.positions import MOST_LEVERAGE
from streams.files.readers.positions.kinds import BOND, FUTURE, PAID_FOR
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.rows import Row
from streams.files.reading import Remarks

NEAR_PRICE, NEAR_TAPE, NEAR_TOTAL = 0.03, 0.2, 0.1
"""How far a row's value may be from its own price's, and from the tape's; and the book's too."""
NEAR_SAME_DAY = 0.06
_CONTRACTS = [x * 10.0**k for k in range(-2, 8) for x in (1, 1.25, 2, 2.5, 3.75, 4, 4.2, 5, 6.25)]
_FUTURES_NAME = re.compile(r"(?i)\b(futures|fut)\b|.\bfuture\b( contract|\W+\w*\d|$)")
_FUTURES_SYMBOL = re.compile(r"/\w+|\w+=F|M?\w[A-Z][FGHJKMNQUVXZ]\d\d?")
_MARKETS = dict.fromkeys(("DE", "F", "PA", "AS", "BR", "MI", "MC", "LS", "VI", "HE", "IR"), "EUR")
_MARKETS |= {x: x for x in ("L", "T", "HK", "SW", "TO", "AX", "ST", "OL", "CO", "KS", "SA", "TW")}
_MARKETS |= {"NS": "INR", "BO": "INR", "SS": "CNY", "SZ": "CNY"}
"""Yahoo's suffixes, with one word for those that share a currency."""


def _is_near(ratio: float, target: float, tolerance: float) -> bool:
    return abs(ratio / target - 1.0) <= tolerance


def reconcile(row: Row, quotes: Quotes, remarks: Remarks, *, is_mixed: bool) -> None:
    """Quantity times price should be the value. A difference that is a multiplier is used.

    The row's portfolio `is_mixed` if it has several currencies.
    """
    kind, row.is_future = row.kind.lower(), row.multiplier not in (None, 1.0)
    if row.multiplier is None and not row.value and "by face" in kind:
        row.multiplier = 0.01
        remarks.caution("Face values, whose prices are taken to be per 100", row.symbol)
    if row.quantity == 0 and row.value and not FUTURE.search(kind):
        remarks.caution("Rows with a value and no quantity, which are not held", row.symbol)
    if row.multiplier is None and not row.value and _may_be_scaled(row):
        remarks.caution(
            "Futures or bonds with no multiplier, whose quantity is taken as units of the price "
            "(for a price per 100 of face, give the multiplier 0.01)",
            row.symbol,
        )
    if not (row.units and row.price and row.value):
        return
    ratio, rates = abs(row.value / row.units / row.price), quotes.rates(row.currency, row.as_of)
    rounding = NEAR_PRICE + 0.005 / abs(row.price) + 0.5 / abs(row.value)
    if any(_is_near(ratio, rate, rounding) for rate in rates):
        return
    # A bond's value may include the interest that has accrued.
    found = [0.01 for rate in rates if _is_near(ratio, 0.01 * rate, 2 * NEAR_PRICE)]
    found += [size for size in _CONTRACTS if _is_near(ratio, size, 0.002)]
    what = f"{row.symbol}, at line {row.line}, is valued at {ratio:.4g} times"
    if found and not row.is_future:
        row.multiplier, row.is_future = found[0], found[0] > 0.01
        remarks.note("multipliers from its values", f"{row.symbol} {found[0]:g}")
        is_share = PAID_FOR.search(kind) or re.search(r"(?i)\b(etf|fund)\b", row.name)
        if row.is_future and is_share and not FUTURE.search(kind):
            row.is_future = False
            remarks.caution("Shares whose value, which is used, is not quantity times price", what)
    elif is_mixed and len(rates) < 3 and major_of(row.currency) != quotes.base:
        return  # It may be in the base currency, and there is no rate to tell by.
    elif 0.5 < ratio < 2.0 or row.is_future:
        remarks.caution("Values that are not quantity times price, which is used", what)
    else:
        raise ValueError(
            f"{what} its quantity times its price, as if in another currency or unit: give it a "
            "currency or a multiplier, or pass --positions-column value=none"
        )


def _may_be_scaled(row: Row) -> bool:
    """Whether its type, or else its name, is that of a future or a bond."""
    kind = row.kind.lower()
    if FUTURE.search(kind) or BOND.search(kind) or "contracts" in kind:
        return True
    is_named = _FUTURES_NAME.search(row.name) or _FUTURES_SYMBOL.fullmatch(row.symbol)
    return bool(is_named) and not PAID_FOR.search(f"{kind} {row.name.lower()}")


def check_markets(rows: list[Row], remarks: Remarks) -> None:
    """Where nothing states a currency, a symbol's suffix may show that it has another."""
    bare = [row.symbol for row in rows if not (row.currency or row.is_cash)]
    markets = {x: _MARKETS.get(x.rpartition(".")[2]) if "." in x else None for x in bare}
    for symbol in filter(markets.get, bare) if len(set(markets.values())) > 1 else ():
        remarks.caution(
            "Symbols of several markets, whose prices are all taken to be in one currency. If they "
            "are not, add a column 'currency'",
            symbol,
        )


def compare_with_tape(rows: list[Row], quotes: Quotes, remarks: Remarks) -> None:
    """Our value of each of these rows, which are one portfolio's, should be near the file's."""
    valued = [
        (row, [abs(row.units * close * rate) for rate in quotes.rates(row.currency, row.as_of)])
        for row in rows
        if row.units and (close := quotes.close(row.symbol, row.as_of))
    ]
    # Weights alone say what each row is worth beside the others.
    wholes = [ours[-1] / abs(row.weight) for row, ours in valued if row.weight]
    whole, our_total, their_total = median(wholes or [0.0]), 0.0, 0.0
    least = 0.001 * sum(abs(row.weight or 0.0) for row in rows)  # Smaller ones are too rounded.
    # If most rows agree, the file is of the tape's own day, and a small difference means more.
    agree = sum(
        any(math.isclose(x, _stated(row), rel_tol=0.002) for x in ours) for row, ours in valued
    )
    near = NEAR_SAME_DAY if 2 * agree >= len(valued) else NEAR_TAPE
    for row, ours in valued:
        stated = _stated(row)
        if not stated and abs(row.weight or 0.0) > least:
            stated, ours = abs(row.weight or 0.0) * whole, ours[-1:]
        if not stated:
            continue
        ratio = _nearest_one(value / stated for value in ours)
        scaled = {value / stated * x: x for value in ours for x in (0.01, 100.0)}
        if not _is_near(ratio, 1.0, NEAR_TAPE) and _is_near(_nearest_one(scaled), 1.0, NEAR_TOTAL):
            ratio = _nearest_one(scaled)
            row.multiplier = (row.multiplier or 1.0) * scaled[ratio]
            remarks.caution(
                "Prices on the tape that are 100 times the file's or a hundredth, as with pence, "
                "a bond's face, or yen with no currency. The file's value is followed",
                row.symbol,
            )
        elif not _is_near(ratio, 1.0, near):
            remarks.caution(
                "Positions that the tape values otherwise than their file does. Check the symbol, "
                "the date, the currency, a multiplier or a split",
                f"{row.symbol} at {ratio * stated:,.0f} for {stated:,.0f}",
            )
        our_total, their_total = our_total + ratio * stated, their_total + stated
    if their_total and not _is_near(our_total, their_total, NEAR_TOTAL):
        remarks.caution(
            "Portfolios that the tape values otherwise, gross",
            f"{rows[0].portfolio} at {our_total:,.0f} for {their_total:,.0f}",
        )


def _nearest_one(ratios: Iterable[float]) -> float:
    return min(ratios, key=lambda ratio: abs(math.log(ratio)))


def _stated(row: Row) -> float:
    priced = row.units * (row.price or 0.0)
    return abs(priced if priced and row.is_future else row.value or priced)


def are_percent(books: list[list[Row]], header: str, remarks: Remarks) -> bool:
    """Whether weights whose cells have no % sign are in percent. Fractions may be leveraged."""
    net = max(abs(sum(row.weight or 0.0 for row in rows)) for rows in books)
    gross = max(sum(abs(row.weight or 0.0) for row in rows) for rows in books)
    is_headed_so = bool(re.search(r"(?i)%|percent|pct", header))
    # A spreadsheet's cell of 60% holds 0.6.
    if is_headed_so and not _is_near(net, 1.0, 0.02):
        return True
    if gross > MOST_LEVERAGE and min(abs(net - 100), abs(gross - 100)) < 3:
        remarks.notes.append("in percent, as they add up to about 100")
        return True
    # A fund's list names its holdings, and may be cut short. An optimiser's has bare symbols.
    is_funds = any(x.name not in ("", x.symbol) and x.capital is None for x in books[0])
    is_percent = gross > MOST_LEVERAGE or (is_funds and net > 2.5)
    if is_headed_so or is_percent or gross > (1.1 if is_funds else 3.0):
        taken, other = ("percent", "weights") if is_percent else ("fractions", "percent")
        remarks.cautions.append(
            f"The weights in {header!r} add up to {gross:.4g} gross, and are taken as {taken}. If "
            f"they are not, pass --positions-option sizes={other}."
        )
    return is_percent
