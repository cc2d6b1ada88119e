"""Find the holdings among a file's tables, and choose their columns."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import polars as pl

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.files.cells.kinds import kind_of
from streams.files.cells.numbers import list_mark, to_numbers
from streams.files.formats.containers import FileFinder
from streams.files.opening import each_sheet
from streams.files.readers.positions import bare_sizes
from streams.files.reading import Remarks
from streams.files.schema.position_columns import (
    MEASURES,
    VOCABULARY,
    Columns,
    PositionHints,
    are_currencies,
    choose_columns,
    words_in,
)
from streams.files.schema.position_doubts import check_passed_over
from streams.files.table import Sheet

_TRADES = re.compile(
    r"(?i)\b(trades|transactions?|activity|orders|dividends|transfers|closed (positions|lots))\b"
    r"|(?<!position )(?<!holdings )\bhistory\b"
)
_DATE = re.compile(r"(?i)\bas (of|at)\b|\d\d?[-/.]\d\d?[-/.]\d\d|\b[a-z]{3,9} (19|20)\d\d\b")
_BALANCES = re.compile(r"(?i)\b(forex|fx|cash|currency) (balance|position|holding)")
_HOLDINGS = re.compile(r"(?i)position|holding")


class Holdings(NamedTuple):
    sheet: Sheet
    columns: Columns


def find_holdings(
    given: Path | pl.DataFrame, hints: PositionHints, priced: Container[str], remarks: Remarks
) -> tuple[list[Holdings], Source]:
    """There are several if they are parts of one list, such as an account each."""
    with FileFinder() as finder:
        sheets = [sheet for _, sheet in each_sheet([given], finder, hints)]
        sheets = [sheet for sheet in sheets if not sheet.is_empty] or sheets[:1]
        ranked = [(_rank(sheet), sheet) for sheet in sheets]
        best = max(rank for rank, _ in ranked)
        chosen = [sheet for rank, sheet in ranked if rank == best]
        tables = [_with_columns(sheet.whole(), hints, priced, remarks) for sheet in chosen]
        _check_are_parts(tables, hints)
        others = []
        for sheet in (sheet for rank, sheet in ranked if rank != best):
            if "quantity" in tables[0].columns and (cash := _as_cash(sheet)):
                tables.append(cash)
            else:
                others.append(sheet)
    if len(sheets) > len(chosen):
        places = [_place(x.sheet) for x in tables[:5]]
        remarks.notes.append(f"from the table at {', and '.join(places)}")
    if others:
        remarks.notes.append(f"other tables not read: {len(others)}, from {_place(others[0])}")
    for sheet in (x for x in others if not _are_trades(x)):
        if _has(sheet, "quantity") or (_has(sheet, "symbol") and _has_sizes(sheet, *MEASURES)):
            remarks.caution("Tables that have sizes too, and are not read", _place(sheet))
        elif _lists_cash(sheet) and len(tables) == len(chosen):
            remarks.caution(
                "Tables that list cash, and are not read. If the holdings have no rows for it, add "
                "one for each currency",
                _place(sheet),
            )
    if _has(chosen[0], "trade", "settled", "lot") > 1 and _has(chosen[0], "trade", "settled"):
        remarks.cautions.append(
            "Its rows look like trades, and are added up. That gives the positions only if it has "
            "every trade, and each sale is negative."
        )
    return tables, finder.sources[0]


def _words(sheet: Sheet, names: list[str]) -> set[str]:
    try:
        return {word for name in names for word in words_in(sheet, name)}
    except TailgaugeError:  # That matters only if this table is read.
        return {"unreadable"}


def _lists_cash(sheet: Sheet) -> bool:
    labels = {*_words(sheet, sheet.names[:4]), *map(str.lower, sheet.names)}
    return bool(labels & {"cash", "ending cash", "endingcash"})


def _place(sheet: Sheet) -> str:
    return sheet.form[-1] if sheet.form[-1].startswith("sheet") else f"line {sheet.line}"


def _has(sheet: Sheet, *roles: str) -> int:
    return sum(VOCABULARY.role_of(name) in roles for name in sheet.names)


def _has_sizes(sheet: Sheet, *roles: str) -> bool:
    """A Flex query has a `Weight`, of metal, in each of its tables. It is 0 for other holdings."""
    names = [name for name in sheet.names if VOCABULARY.role_of(name) in roles]
    return any(word.strip("0.,") for word in _words(sheet, names))


def _are_trades(sheet: Sheet) -> bool:
    name = " ".join([sheet.title, sheet.names[0], *sheet.form[-1:]])
    is_dated = "Date/Time" in sheet.names or (_has(sheet, "settled") and _has(sheet, "lot", "date"))
    return bool(_has(sheet, "trade") or _TRADES.search(name) or is_dated)


def _rank(sheet: Sheet) -> tuple[bool, ...]:
    """The holdings are the tables that rank highest."""
    # Interactive Brokers has a table's name as its first header.
    name = "" if VOCABULARY.role_of(sheet.names[0]) else sheet.names[0]
    return (
        bool(_has(sheet, "symbol", "name", "identifier") and _has(sheet, *MEASURES, "share")),
        not _are_trades(sheet),
        _has_sizes(sheet, *MEASURES, "share"),
        bool(_has(sheet, "symbol")),
        bool(_HOLDINGS.search(" ".join([name, *sheet.form[-1:]]))),
    )


def _as_cash(sheet: Sheet) -> Holdings | None:
    """A statement may list its foreign cash apart, with each currency in place of a symbol."""
    columns = VOCABULARY.assign(sheet, {})
    code = columns.get("symbol") or columns.get("name") or columns.get("currency")
    if not (code and "quantity" in columns and _BALANCES.search(f"{sheet.title} {sheet.names[0]}")):
        return None
    sizes = {role: columns[role] for role in ("quantity", "value") if role in columns}
    columns = sizes | {"symbol": code, "currency": code}
    return Holdings(sheet.whole(), columns) if are_currencies(words_in(sheet, code)) else None


def _check_are_parts(tables: list[Holdings], hints: PositionHints) -> None:
    """Tables on other sheets, or of the same symbols in other ways, may be other lists."""
    first, columns = tables[0]
    for sheet, own in tables[1:]:
        if sheet.label != first.label:
            raise sheet.error("this is a second table of positions. Name a file or a --sheet.")
        if _is_whole(tables[0], hints) and _is_whole(Holdings(sheet, own), hints):
            raise first.error(
                f"the weights at {first.first.unit}s {first.line} and {sheet.line} each add up to "
                "100%, as those of a fund and of what its funds hold do. Choose one table, as in "
                f"--positions-option header_line={first.line}."
            )
        shared = words_in(sheet, own["symbol"]) & words_in(first, columns["symbol"])
        is_later = _DATE.findall(sheet.title) and sheet.title != first.title
        is_unlike = sheet.names != first.names or is_later
        if is_unlike and any(" " not in x and x != "total" for x in shared):
            raise first.error(
                f"the tables at {first.first.unit}s {first.line} and {sheet.line} both list the "
                f"same symbols. Choose one, as in --positions-option header_line={first.line}."
            )


def _is_whole(table: Holdings, hints: PositionHints) -> bool:
    """Whether its weights are all of a portfolio's, and nothing says which portfolio or side."""
    sheet, columns = table
    if "weight" not in columns or columns.keys() & {"portfolio", "account", "date", "snapshot"}:
        return False
    total = float(to_numbers(sheet.first.cells[columns["weight"]], list_mark(sheet, hints)).sum())
    return min(abs(total - 1), abs(total / 100 - 1)) < 0.02 and "short" not in sheet.title.lower()


def _with_columns(
    sheet: Sheet, hints: PositionHints, priced: Container[str], remarks: Remarks
) -> Holdings:
    columns, kinds = choose_columns(sheet, hints, priced), sheet.kinds.values()
    first = sheet.first.texts(columns.get("symbol"))[0]  # Most of the others may be lots' dates.
    has_text = "text" in (*kinds, kind_of(first))
    # In a table of dates by tickers, SYM and QTY are tickers.
    is_wide = not has_text and len(kinds) - _has(sheet, *VOCABULARY.roles) > 2
    is_wide |= not hints.columns and bare_sizes.are_all_weights(sheet, hints)
    if "symbol" in columns and columns.keys() & MEASURES.keys() and not is_wide:
        check_passed_over(sheet, columns, hints)
        return Holdings(sheet, columns)
    return Holdings(*bare_sizes.as_list(sheet, hints, remarks))
