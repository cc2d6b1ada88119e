"""Read sizes that have no header of their own, as in an optimiser's output or dates by tickers."""

import re

import numpy as np
import polars as pl

from streams.files.cells.kinds import kind_of
from streams.files.cells.numbers import list_mark, to_numbers
from streams.files.reading import Remarks
from streams.files.schema.headers import is_ticker, listed
from streams.files.schema.position_columns import (
    MEASURES,
    VOCABULARY,
    Columns,
    PositionHints,
    side_of,
)
from streams.files.table import Sheet, TableChunk

_REMARKS = re.compile(r"(?i)(remark|note|comment)s?")


def as_list(sheet: Sheet, hints: PositionHints, remarks: Remarks) -> tuple[Sheet, Columns]:
    """Give the table a row for each position, and tell what its sizes are."""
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
    return listing, {x: x for x in listing.names if x != "size"} | {role: "size"}


def are_all_weights(sheet: Sheet, hints: PositionHints) -> bool:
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
    is_other = is_other and not are_all_weights(sheet, hints)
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
