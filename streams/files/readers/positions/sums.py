"""Set aside the rows that would count a position twice: totals, and a summary's lots."""

import re
from collections import defaultdict
from collections.abc import Container
from itertools import accumulate, pairwise

from streams.core.positions.currencies import code_of
from streams.files.cells.kinds import kind_of
from streams.files.readers.positions.quotes import Quotes
from streams.files.readers.positions.rows import Row, RowReader
from streams.files.readers.positions.values import NEAR_TOTAL
from streams.files.reading import Remarks

_WORD = r"((sub|grand)[- ]?)?(total[es]?|gesamt(summe|ergebnis)?|summe)"
_OF = "in|for|of|net|market|portfolio|account|assets|value|holdings|positions|equit|stocks"
_LIKE_A_TOTAL = re.compile(rf"(?i)(.*\s)?{_WORD}([\s:].*)?|sum:?|(?-i:All)")
_SURELY_A_TOTAL = re.compile(rf"(?i)(.*\s)?{_WORD}:?|{_WORD} ({_OF}|\().*|(?-i:Sum):?")
_ALL_ACCOUNTS = re.compile(rf"(?i){_WORD}|all( accounts)?|combined|consolidated")


def without_sums(reader: RowReader, quotes: Quotes, remarks: Remarks) -> list[Row]:
    every = list(reader.read())
    summed = {row.place for row in every if _ALL_ACCOUNTS.fullmatch(row.account) and row.symbol}
    if 0 < len(summed) < sum(bool(row.symbol) for row in every):
        every = [row for row in every if row.place not in summed]
        reader.skipped.note("as totals", reader.table.lines[sorted(summed)])
    if any(map(_has_date_for_symbol, every)):  # A lot of no known date then has no symbol.
        for above, row in pairwise(every):
            if not row.label and row.price and row.price == above.price:
                row.row_type = "lot"
    doubtful = {row.place for row in every if _may_be_total(row, reader, quotes.symbols)}
    rows = [row for row in every if row.place not in doubtful]
    lots, totals = _lots(rows, reader, remarks), set[int]()
    rows = [row for row in rows if row.place not in lots]
    for total in (row for row in every if row.place in doubtful):
        role = next(x for x in ("value", "weight", "quantity") if getattr(total, x) is not None)
        codes = {x.currency for x in (*rows, total)} - {""}
        rates = {x: quotes.in_base(code_of(x)) for x in codes}
        is_mixed = len(codes) > 1 and role == "value" and not total.price
        own = [row for row in rows if row.portfolio == total.portfolio]
        if _is_sum(total, role, rows, {}) or _is_sum(total, role, own, {}):
            totals.add(total.place)
        elif is_mixed and not all(rates.values()):
            totals.add(total.place)
            remarks.note("totals not checked, for lack of exchange rates", f"line {total.line}")
        elif is_mixed and _is_sum(total, role, rows, rates):
            totals.add(total.place)
        elif total.symbol and total.quantity and total.price:
            continue  # It is a holding that is named so.
        elif is_mixed or any(map(_SURELY_A_TOTAL.fullmatch, reader.cells(total))):
            totals.add(total.place)
            found = sum(getattr(row, role) or 0.0 for row in rows)
            remarks.caution(
                "Totals that are not the sum of the rows, so that some may be missing or doubled",
                f"{getattr(total, role):,.10g} at line {total.line}, for {found:,.10g}",
            )
    for reason, places in (("as totals", totals), ("as lots", lots)):
        reader.skipped.note(reason, reader.table.lines[sorted(places)])
    return [row for row in every if row.place not in totals and row.place not in lots]


def _may_be_total(row: Row, reader: RowReader, priced: Container[str]) -> bool:
    """TOTAL and SUM may be tickers, and a fund may be named Total Market."""
    if row.symbol in priced or not row.has_size:
        return False
    if row.symbol or row.row_type == "lot":
        return bool(_LIKE_A_TOTAL.fullmatch(row.symbol))
    if row.label and row.quantity and row.price:
        return False
    return not (row.label or row.kind) or any(map(_LIKE_A_TOTAL.fullmatch, reader.cells(row)))


def _is_sum(total: Row, role: str, rows: list[Row], rates: dict[str, float]) -> bool:
    """It may be of the rows just above it or just below it, net or gross, with futures or not.

    The `rates` convert each currency, though perhaps not as on the file's day.
    """
    at = sum(row.place < total.place for row in rows)
    *figures, stated = (
        (getattr(x, role) or 0.0) * rates.get(x.currency, 1) for x in (*rows, total)
    )
    paid = [x * (row.notional != getattr(row, role)) for row, x in zip(rows, figures, strict=True)]
    return any(
        _is_near(found, stated, NEAR_TOTAL if rates else 0.002)
        for terms in (figures, paid, list(map(abs, figures)))
        for found in (sum(terms), *accumulate(reversed(terms[:at])), *accumulate(terms[at:]))
    )


def _lots(rows: list[Row], reader: RowReader, remarks: Remarks) -> set[int]:
    """A lot is marked as one, or has a date of purchase where its summary has none."""
    groups, symbol, lots = defaultdict[tuple[str, ...], list[Row]](list), "", set[int]()
    for row in rows:
        is_marked = row.lot or "lot" in row.row_type.lower()
        if _has_date_for_symbol(row) or (is_marked and not row.symbol):
            row.symbol, row.row_type = symbol, "lot"
        symbol = row.symbol
        groups[symbol, row.portfolio, row.account, row.date].append(row)

    def size(some: list[Row]) -> float:
        return sum(getattr(row, reader.size) or 0.0 for row in some)

    for own in (own for own in groups.values() if own[0].symbol and len(own) > 1):
        marked, dated = [x for x in own if "lot" in x.row_type.lower()], [x for x in own if x.lot]
        where, half = f"{own[0].symbol} at line {own[0].line}", size(own) / 2
        if 0 < len(marked) < len(own):
            lots.update(row.place for row in marked)
            if not _is_near(size(marked), half):
                remarks.caution("Lots that do not add up to their summary, which is used", where)
        elif len(dated) == len(own) - 1 and _is_near(size(dated), half):
            lots.update(row.place for row in dated)
        elif dated != own and half and any(_is_near(size([row]), half) for row in own):
            remarks.caution(
                "Rows that equal the sum of their symbol's others, as a summary or a repeat does, "
                "and are added to them",
                where,
            )
    return lots


def _has_date_for_symbol(row: Row) -> bool:
    return row.symbol[:1].isdigit() and kind_of(row.symbol) == "moment"


def _is_near(found: float, stated: float, tolerance: float = 0.002) -> bool:
    return abs(found - stated) <= tolerance * abs(stated)
