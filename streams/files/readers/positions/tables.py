"""Find the holdings among a file's tables, and give them a row for each position."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.report.origin import Source
from streams.errors import TailgaugeError
from streams.files.cells.kinds import kind_of
from streams.files.cells.numbers import list_mark, to_numbers
from streams.files.formats.containers import FileFinder
from streams.files.opening import each_sheet
from streams.files.reading import Remarks
from streams.files.schema.headers import is_ticker, listed
from streams.files.schema.position_columns import (
    MEASURES,
    VOCABULARY,
    Columns,
    PositionHints,
    are_currencies,
    choose_columns,
    side_of,
    words_in,
)
from streams.files.schema.position_doubts import check_passed_over
from streams.files.table import Sheet, TableChunk

_TRADES = re.compile(
    r"(?i)\b(trades|transactions?|activity|orders|dividends|transfers|closed (positions|lots))\b"
    r"|(?<!position )(?<!holdings )\bhistory\b"
)
_DATE = re.compile(r"(?i)\bas (of|at)\b|\d\d?[-/.]\d\d?[-/.]\d\d|\b[a-z]{3,9} (19|20)\d\d\b")
_BALANCES = re.compile(r"(?i)\b(forex|fx|cash|currency) (balance|position|holding)")
_REMARKS = re.compile(r"(?i)(remark|note|comment)s?")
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
        best = max(map(_rank, sheets))
        chosen = [sheet for sheet in sheets if _rank(sheet) == best]
        tables = [_as_list(sheet.whole(), hints, priced, remarks) for sheet in chosen]
        _check_are_parts(tables, hints)
        others = []
        for sheet in (sheet for sheet in sheets if _rank(sheet) != best):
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


def _as_list(
    sheet: Sheet, hints: PositionHints, priced: Container[str], remarks: Remarks
) -> Holdings:
    columns, kinds = choose_columns(sheet, hints, priced), sheet.kinds.values()
    # In a table of dates by tickers, SYM and QTY are tickers.
    first = sheet.first.texts(columns.get("symbol"))[0]  # Most of the others may be lots' dates.
    has_text = "text" in (*kinds, kind_of(first))
    is_wide = not has_text and len(kinds) - _has(sheet, *VOCABULARY.roles) > 2
    is_wide |= not hints.columns and _are_all_weights(sheet, hints)
    if "symbol" in columns and columns.keys() & MEASURES.keys() and not is_wide:
        check_passed_over(sheet, columns, hints)
        return Holdings(sheet, columns)
    listing, across = _unpivoted(sheet, hints)
    table, lines = listing.first, sheet.first.lines
    for line in lines.filter(~lines.is_in(table.lines.implode())) if across == "symbol" else ():
        if table.lines.len() and line > table.lines[0]:
            what = "Dates with no sizes, which keep the positions before them. For none, write 0"
            remarks.caution(what, f"{table.unit} {line}")
    numbers = to_numbers(table.cells["size"], list_mark(sheet, hints))
    stated = (
        VOCABULARY.role_of(table.cells["side"][0].partition(" ")[2]) if across == "side" else None
    )
    role = hints.size_role or (stated if stated in MEASURES else None)
    role = role or _role_of_sizes(table, numbers, remarks)
    remarks.notes += [f"with a column for each {across}"] if across else []
    return Holdings(listing, {x: x for x in listing.names if x != "size"} | {role: "size"})


def _are_all_weights(sheet: Sheet, hints: PositionHints) -> bool:
    """Whether several columns each add up to 1. An optimiser's MV is then no market value."""
    figures = [x for x in sheet.first.cells if sheet.kinds[x.name] == "number"]
    if len(figures) < 2 or {VOCABULARY.role_of(x.name) for x in figures} - {None, "value"}:
        return False
    mark = list_mark(sheet, hints)
    sums = [float(to_numbers(column, mark).sum()) for column in figures]
    return any(np.allclose(sums, whole, rtol=0.02) for whole in (1, 2))  # 2 is with a total.


def _unpivoted(sheet: Sheet, hints: PositionHints) -> tuple[Sheet, str | None]:
    """Read a table whose sizes have no header of their own. Also say what runs across it."""
    cells, kinds = sheet.first.cells, sheet.kinds
    dates = [x for x in sheet.names if kinds[x] == "moment" or VOCABULARY.role_of(x) == "date"]
    lead = next(iter(dates), sheet.names[0])
    down = "date" if dates else "symbol" if kinds[lead] == "text" else None
    figures = [x for x in sheet.names if kinds[x] != "empty" and not (down and x == lead)]
    # pandas writes a label before its one row of weights.
    is_label = len(cells) == 1 and sheet.is_headed and not (dates or sheet.headers[0].field)
    if is_label and all(map(is_ticker, sheet.names[1:])) and len(sheet.names) > 2:
        down, figures = None, sheet.names[1:]
    figures = [x for x in figures if not (kinds[x] == "text" and _REMARKS.fullmatch(x))]
    across: str | None = "portfolio" if len(figures) > 1 else None
    if down != "symbol":
        across = "symbol"
    elif all(kind_of(name) == "moment" for name in figures):
        across = "date"
    elif sorted(map(side_of, figures)) == [-1, 1]:
        across = "side"
    is_plain = (down or len(cells) == 1) and (sheet.is_headed or not across)
    is_other = across != "symbol" and any(map(VOCABULARY.role_of, figures))
    is_other = is_other and not _are_all_weights(sheet, hints)
    if not is_plain or is_other or {kinds[name] for name in figures} != {"number"}:
        raise sheet.error(
            f"{listed(sheet.names)} are not the columns of a portfolio. Head them symbol, and "
            "weight, quantity or market value, or name them as in --positions-column quantity=NAME."
        )
    parts = [
        pl.DataFrame({"line": sheet.first.lines, "size": cells[name].cast(pl.String)})
        .with_columns([cells[lead].alias(down)] if down else [])
        .with_columns([pl.lit(name).alias(across)] if across else [])
        for name in figures
    ]
    rows = pl.concat(parts).sort("line", maintain_order=True)
    if across:  # An empty cell is a position that is not held.
        rows = rows.filter(~pl.col("size").str.contains(r"(?i)^(nan?|-+)$"))
    return sheet.with_cells(rows.drop("line"), rows["line"]), across


def _role_of_sizes(table: TableChunk, numbers: pl.Series, remarks: Remarks) -> str:
    """Tell by the figures what they are."""
    cells = table.cells.with_columns(number=numbers, book=0)
    books = cells.group_by([key for key in ("book", "date", "portfolio") if key in cells.columns])
    sums, sizes = books.agg(pl.sum("number"))["number"], np.abs(numbers.drop_nulls().to_numpy())
    are_whole, make_100 = (sizes == sizes.round()).all(), np.allclose(sums, 100, atol=0.5)
    if cells["size"].str.contains("%").any() or np.allclose(sums, 1, atol=0.02):
        return "weight"
    if not are_whole and (sizes.max() <= 1 or make_100):
        if not make_100 and "date" not in cells.columns:
            remarks.cautions.append(
                "Its figures do not add up to 1, and are taken as weights. If they are not, pass "
                "--positions-option sizes=values or quantities."
            )
        return "weight"
    if "portfolio" in cells.columns or make_100 or sizes.max(initial=0) < 10:
        raise table.error(
            "nothing says what its figures are. Pass --positions-option sizes=weights, percent, "
            "quantities or values."
        )
    has_cash = cells["symbol"].cast(pl.String).str.to_lowercase().eq("cash").any()
    role, other = ("quantity", "values") if are_whole and not has_cash else ("value", "quantities")
    remarks.cautions.append(
        f"Nothing says what its figures are, and they are taken as {MEASURES[role]}. If they are "
        f"not, pass --positions-option sizes={other}."
    )
    return role
