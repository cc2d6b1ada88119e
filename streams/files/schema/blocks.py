"""Tables that stand side by side in one sheet, each with its own column of dates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from streams.files.cells.kinds import MISSING, Kind
from streams.files.hints import Hints
from streams.files.schema.headers import PRICE_ROLES, Role, role_of, split_header, unnumbered
from streams.files.schema.symbol_columns import find_symbol
from streams.files.schema.time_columns import is_count
from streams.files.table import Head, Sheet, Skipped, Table

_READ = {*PRICE_ROLES, "value", "bid", "ask", "return"}


def split_blocks(sheet: Sheet, kinds: dict[str, Kind], hints: Hints) -> list[tuple[Sheet, Hints]]:
    """Each block as a sheet, with the flags that concern it. Most sheets are one block."""
    if not (blocks := _find(sheet, kinds, hints)):
        return [(sheet, hints)]
    times, prices, symbols = (
        sheet.columns(given) if given and given != "none" else []
        for given in (hints.time_column, hints.price_column, hints.symbol_column)
    )
    found = []
    for number, (time, heads) in enumerate(blocks, start=1):
        names = [head.name for head in heads]
        own_times, own_prices, own_symbols = (
            ",".join(name for name in given if name in names) or None
            for given in (times, prices, symbols)
        )
        if prices and not own_prices:
            continue
        if prices and times and not own_times:
            return [(sheet, hints)]  # These prices were asked for with another block's dates.
        block, name = _block(sheet, heads), _name(sheet, time, number)
        own = replace(hints, time_column=own_times, price_column=own_prices)
        if not own_symbols and not find_symbol(block, kinds):
            block.heads = _with_tickers(heads, time, name, kinds)
            is_ticker = len(prices) == 1 and not role_of(unnumbered(prices[0])) and sheet.is_headed
            own = replace(own, symbol=prices[0] if is_ticker else name)
        found.append((block, replace(own, symbol_column=own_symbols) if symbols else own))
    return found


def _find(sheet: Sheet, kinds: dict[str, Kind], hints: Hints) -> list[tuple[Head, list[Head]]]:
    """The time and the columns of each. A second date is more often an expiry or a bar's end."""
    heads, cells = sheet.heads, sheet.first.cells
    times = [
        i
        for i, head in enumerate(heads)
        if kinds[head.name] == "moment" or (_role(head) == "time" and is_count(cells[head.name]))
    ]
    is_figure = [kinds[head.name] == "number" and i not in times for i, head in enumerate(heads)]
    times = times[:1] + [b for a, b in pairwise(times) if any(is_figure[a:b])]
    if len(times) < 2:
        return []
    are_last = any(is_figure[: times[0]]) and not any(is_figure[times[-1] :])
    fields = [unnumbered(heads[i].field) for i in times]
    is_repeated = bool(fields[0]) and len(set(fields)) == 1
    # What stands before the first date, such as a symbol, stands before each.
    lead = [unnumbered(head.field) for head in heads[: times[0]]]
    is_led = all([unnumbered(h.field) for h in heads[i - len(lead) : i]] == lead for i in times)
    cuts = [i - len(lead) * is_led for i in times[1:]]
    cuts = [i + 1 for i in times[:-1]] if are_last else cuts
    spans = list(pairwise([0, *cuts, len(heads)]))
    figures = [[heads[i] for i in range(*span) if is_figure[i]] for span in spans]
    # Whatever its header, a price that is asked for goes with the date of its own block.
    is_one = bool(hints.price_column) and len(sheet.columns(hints.price_column or "")) == 1
    is_chosen = hints.wide or (is_one and all(role_of(field) == "time" for field in fields))
    if not is_repeated and not (
        (is_chosen or _are_alike(figures, is_headed=sheet.is_headed))
        and all(_is_axis(cells[heads[i].name]) for i in times)
    ):
        return []
    return [
        (heads[time], heads[start:end])
        for time, (start, end), own in zip(times, spans, figures, strict=True)
        if own
    ]


def _role(head: Head) -> Role | None:
    field = unnumbered(head.field)
    return role_of(field) or role_of((split_header(field) or ("",))[0])


def _are_alike(figures: list[list[Head]], *, is_headed: bool) -> bool:
    if not is_headed:
        return len({len(own) for own in figures}) == 1
    roles = [{_role(head) for head in own if head.field} for own in figures]
    # What each would be read by: the headers of prices, or else those that may be symbols.
    read = {frozenset(own & _READ or own & {None}) for own in roles}
    return len(read) == 1 and all(read)


def _is_axis(cells: pl.Series) -> bool:
    """Whether nearly every row has a time of its own, down to where the column ends."""
    filled = np.flatnonzero(~_is_blank(cells).to_numpy())
    return len(filled) > 0 and cells.gather(filled).n_unique() > 0.9 * (filled[-1] - filled[0] + 1)


def _is_blank(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String, strict=False).str.to_lowercase().is_in(MISSING).fill_null(True)


def _name(sheet: Sheet, time: Head, number: int) -> str:
    """For a block whose own headers name no series. `Date AAPL` does."""
    field = unnumbered(time.field)
    named = None if role_of(field) else split_header(field)
    return named[1] if named else f"{sheet.stem} {number}"


def _with_tickers(heads: list[Head], time: Head, name: str, kinds: dict[str, Kind]) -> list[Head]:
    figures = [head for head in heads if head != time and kinds[head.name] == "number"]
    ticker = next((head.ticker for head in heads if head.ticker), None)
    if ticker is None and any(role_of(unnumbered(head.field)) for head in figures):
        ticker = name
    return [
        Head(head.name, unnumbered(head.field), head.ticker or ticker if head in figures else None)
        for head in heads
    ]


def _block(sheet: Sheet, heads: list[Head]) -> Sheet:
    names = [head.name for head in heads]

    def chunks(skipped: Skipped, columns: Sequence[str] | None) -> Iterator[Table]:
        for table in sheet.tables(skipped, names):
            cells = table.cells.select(names)
            blank = pl.DataFrame([_is_blank(column) for column in cells])
            is_blank = blank.select(pl.all_horizontal(pl.all())).to_series()
            lines = table.lines.filter(is_blank)
            skipped.note("of other blocks only", len(lines), lines[0] if len(lines) else 0)
            if not is_blank.all():
                yield table.without(is_blank, cells)

    first, last = (sheet.names.index(name) + 1 for name in (names[0], names[-1]))
    where = f", columns {first} to {last}"
    return replace(
        sheet, label=sheet.label + where, name=sheet.name + where, heads=heads, chunks=chunks
    )
