"""Split a sheet whose tables stand side by side, each with its own column of dates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from streams.files.cells.kinds import is_missing
from streams.files.hints import Hints
from streams.files.schema.headers import (
    PRICE_ROLES,
    role_and_ticker,
    role_of,
    split_header,
    unnumbered,
)
from streams.files.schema.symbol_columns import find_symbol
from streams.files.schema.time_columns import is_count
from streams.files.table import Header, Sheet, Skipped, TableChunk

_READ = {*PRICE_ROLES, "value", "bid", "ask", "return"}


def split_blocks(sheet: Sheet, hints: Hints) -> list[tuple[Sheet, Hints]]:
    """Return each block as a sheet, with the flags that apply to it. Most sheets are one block."""
    if not (blocks := _find(sheet, hints)):
        return [(sheet, hints)]
    times, prices, symbols = (
        sheet.columns(given) if given and given != "none" else []
        for given in (hints.time_column, hints.price_column, hints.symbol_column)
    )
    found = []
    for number, (time, headers) in enumerate(blocks, start=1):
        names = [header.name for header in headers]
        block_times, block_prices, block_symbols = (
            ",".join(name for name in given if name in names) or None
            for given in (times, prices, symbols)
        )
        if prices and not block_prices:
            continue
        if prices and times and not block_times:
            return [(sheet, hints)]  # These prices were asked for with another block's dates.
        block, name = _block(sheet, headers), _name(sheet, time, number)
        block_hints = replace(hints, time_column=block_times, price_column=block_prices)
        if not block_symbols and not find_symbol(block):
            block.headers = _with_tickers(block, time, name)
            is_ticker = len(prices) == 1 and not role_of(unnumbered(prices[0])) and sheet.is_headed
            block_hints = replace(block_hints, symbol=prices[0] if is_ticker else name)
        found.append(
            (block, replace(block_hints, symbol_column=block_symbols) if symbols else block_hints)
        )
    return found


def _find(sheet: Sheet, hints: Hints) -> list[tuple[Header, list[Header]]]:
    """Find each block's time column and headers.

    A second date column is more often an expiry or a bar's end than the start of another block.
    """
    headers, cells, kinds = sheet.headers, sheet.first.cells, sheet.kinds
    times = [
        i
        for i, header in enumerate(headers)
        if kinds[header.name] == "moment"
        or (role_and_ticker(header)[0] == "time" and is_count(cells[header.name]))
    ]
    is_figure = [
        kinds[header.name] == "number" and i not in times for i, header in enumerate(headers)
    ]
    times = times[:1] + [b for a, b in pairwise(times) if any(is_figure[a:b])]
    if len(times) < 2:
        return []
    are_last = any(is_figure[: times[0]]) and not any(is_figure[times[-1] :])
    fields = [unnumbered(headers[i].field) for i in times]
    is_repeated = bool(fields[0]) and len(set(fields)) == 1
    # What stands before the first date, such as a symbol, stands before each.
    lead = [unnumbered(header.field) for header in headers[: times[0]]]
    is_led = all([unnumbered(h.field) for h in headers[i - len(lead) : i]] == lead for i in times)
    cuts = [i - len(lead) * is_led for i in times[1:]]
    cuts = [i + 1 for i in times[:-1]] if are_last else cuts
    spans = list(pairwise([0, *cuts, len(headers)]))
    figures = [[headers[i] for i in range(*span) if is_figure[i]] for span in spans]
    # Whatever its header, a price that is asked for goes with the date of its own block.
    is_one = bool(hints.price_column) and len(sheet.columns(hints.price_column or "")) == 1
    is_chosen = hints.wide or (is_one and all(role_of(field) == "time" for field in fields))
    if not is_repeated and not (
        (is_chosen or _are_alike(figures, is_headed=sheet.is_headed))
        and all(_is_axis(cells[headers[i].name]) for i in times)
    ):
        return []
    return [
        (headers[time], headers[start:end])
        for time, (start, end), block_figures in zip(times, spans, figures, strict=True)
        if block_figures
    ]


def _are_alike(figures: list[list[Header]], *, is_headed: bool) -> bool:
    if not is_headed:
        return len({len(block) for block in figures}) == 1
    roles = [{role_and_ticker(header)[0] for header in block if header.field} for block in figures]
    # Compare the columns that would be read: those headed as prices, or else possible symbols.
    read = {frozenset(block & _READ or block & {None}) for block in roles}
    return len(read) == 1 and all(read)


def _is_axis(cells: pl.Series) -> bool:
    """Return whether nearly every row has a distinct time, down to where the column ends."""
    filled = np.flatnonzero(~is_missing(cells).to_numpy())
    return len(filled) > 0 and cells.gather(filled).n_unique() > 0.9 * (filled[-1] - filled[0] + 1)


def _name(sheet: Sheet, time: Header, number: int) -> str:
    """Name a block by the ticker in its time header, as in `Date AAPL`, or else by its number."""
    field = unnumbered(time.field)
    named = None if role_of(field) else split_header(field)
    return named[1] if named else f"{sheet.stem} {number}"


def _with_tickers(block: Sheet, time: Header, name: str) -> list[Header]:
    headers = block.headers
    figures = [x for x in headers if x != time and block.kinds[x.name] == "number"]
    ticker = next((header.ticker for header in headers if header.ticker), None)
    if ticker is None and any(role_of(unnumbered(header.field)) for header in figures):
        ticker = name
    return [
        Header(
            header.name,
            unnumbered(header.field),
            header.ticker or ticker if header in figures else None,
        )
        for header in headers
    ]


def _block(sheet: Sheet, headers: list[Header]) -> Sheet:
    names = [header.name for header in headers]

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        for table in sheet.tables(skipped, names):
            cells = table.cells.select(names)
            blank = pl.DataFrame([is_missing(column) for column in cells])
            is_blank = blank.select(pl.all_horizontal(pl.all())).to_series()
            skipped.note("of other blocks only", table.lines.filter(is_blank))
            if not is_blank.all():
                yield replace(table, cells=cells).without(is_blank)

    first, last = (sheet.names.index(name) + 1 for name in (names[0], names[-1]))
    where = f", columns {first} to {last}"
    return replace(
        sheet, label=sheet.label + where, name=sheet.name + where, headers=headers, chunks=chunks
    )
