"""Match the names in a file of positions with each other and with the tape."""

from collections import defaultdict
from math import isclose

from forecasters.registry import suggest
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.rows import Row
from streams.files.reading import Remarks
from streams.files.schema.headers import words_of
from streams.files.table import first_spellings, folded

MOST_UNPRICED = 30


def respell(rows: list[Row], quotes: Quotes, remarks: Remarks) -> None:
    """Names that differ only in letter case, spaces or Unicode form are one name."""
    books = first_spellings(name for row in rows for name in (row.portfolio, row.parent) if name)
    given = dict.fromkeys(name for row in rows for name in (row.symbol, row.proxy) if name)
    symbols = {name: quotes.symbol_for(name) for name in given}
    symbols |= first_spellings(name for name in given if symbols[name] not in quotes.symbols)
    for old, new in (*books.items(), *symbols.items()):
        if old != new and new in quotes.symbols and folded(old) == folded(new):
            remarks.note("spelt as on the tape", f"{old!r} as {new!r}")
        elif old != new:
            remarks.caution("Names that are taken for one", f"{old!r} as {new!r}")
    for row in rows:
        row.portfolio, row.parent = (books.get(name, name) for name in (row.portfolio, row.parent))
        row.symbol, row.proxy = (symbols.get(name, name) for name in (row.symbol, row.proxy))
        others = (name for name in (row.identifier, row.name) if name in quotes.symbols)
        row.symbol = row.symbol or next(others, "")


def check_namesakes(rows: list[Row]) -> None:
    """SAN is Sanofi in Paris and Santander in Madrid, and a fund's list may have both."""
    firsts: dict[str, Row] = {}
    for row in (row for row in rows if row.name and not (row.is_cash or row.side or row.lot)):
        first = firsts.setdefault(row.symbol, row)
        ids = {row.identifier, first.identifier} - {""}
        # With no value beside it, a price may be that of a purchase.
        price, other = row.value and row.price, first.value and first.price
        is_apart = price and other and not isclose(price, other, rel_tol=0.1)
        if (is_apart or len(ids) > 1) and words_of(row.name)[:1] != words_of(first.name)[:1]:
            raise ValueError(
                f"{row.symbol} is {first.name!r} at line {first.line} and {row.name!r} at line "
                f"{row.line}: give each the symbol that it has on the tape"
            )


def is_unpriced(row: Row, quotes: Quotes) -> bool:
    return quotes.tape is not None and not row.is_cash and row.symbol not in quotes.symbols


def describe_unpriced(name: str, rows: list[Row], quotes: Quotes) -> str:
    """Name those of a portfolio's rows that the tape lacks, with their share of it if known."""
    shares, gross = defaultdict[str, float](float), sum(_worth(row, quotes) for row in rows)
    lacking = [row for row in rows if is_unpriced(row, quotes)]
    for row in lacking:
        shares[row.symbol] += _worth(row, quotes) / (gross or 1.0)
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    names, share = ranked, f"{len(lacking):,} of its {len(rows):,} rows"
    if all(_worth(row, quotes) or not row.quantity for row in lacking):
        names = [f"{symbol} ({shares[symbol]:.1%})" for symbol in ranked]
        share = f"{sum(shares.values()):.1%} of its gross exposure"
    more = f" and {len(names) - MOST_UNPRICED:,} more" * (len(names) > MOST_UNPRICED)
    nearest = suggest(ranked[0], sorted(quotes.symbols))
    return (
        f"The portfolio {name} holds {', '.join(names[:MOST_UNPRICED])}{more}, which the tape does "
        f"not have. {nearest + ' ' if nearest.endswith('?') else ''}That is {share}."
    )


def _worth(row: Row, quotes: Quotes) -> float:
    price = 1.0 if row.is_cash else row.price or quotes.close(row.symbol, row.time) or 0.0
    return abs(row.value or row.weight or row.units * price)
