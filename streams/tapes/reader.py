"""Read price files into one tape, saying how they were read and what was left out."""

import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.report.origin import Source
from forecasters.protocol import Floats, Ints
from streams.core.ticks import check_symbol
from streams.core.times import DAY, MINUTE, format_duration, show_time
from streams.errors import TailgaugeError
from streams.tapes.columns import Layout, choose_layout
from streams.tapes.hints import Hints
from streams.tapes.spacing import infer_spacing
from streams.tapes.table import Table, read_table
from streams.tapes.values import read_numbers, read_times


class Prices(NamedTuple):
    """One symbol's prices in time order. Zero and negative ones are kept, for the core to judge."""

    time: Ints
    price: Floats


class Tape(NamedTuple):
    series: dict[str, Prices]
    spacings: frozenset[int | None]
    """The bar length of each file; None for raw ticks."""
    readings: list[str]
    """A line for each file on how it was read."""
    cautions: list[str]
    sources: list[Source]

    def natural_bar(self) -> int:
        """A tape of bars keeps its own spacing, and raw ticks get a minute."""
        bars = {spacing or MINUTE for spacing in self.spacings}
        if len(bars) > 1:
            found = " and ".join(map(format_duration, sorted(bars)))
            raise TailgaugeError(f"The tapes have different bars ({found}). Choose with --bar.")
        return bars.pop()

    @property
    def coarsest_spacing(self) -> int:
        return max(spacing or 0 for spacing in self.spacings)

    def check_bar(self, bar: int) -> None:
        """Refuse bars finer than the tape's: a day's return would pass for a minute's."""
        if bar < self.coarsest_spacing:
            length = format_duration(self.coarsest_spacing)
            raise TailgaugeError(
                f"The tape has a price every {length}, which cannot make {format_duration(bar)} "
                f"bars. Pass --bar {length}, or use a finer tape."
            )


def read_tape(files_or_frames: Sequence[Path | Any], hints: Hints) -> Tape:
    """A symbol that is in several files is joined up; at equal times the later file wins."""
    pieces: dict[str, list[Prices]] = defaultdict(list)
    spacings, readings, cautions, sources = set(), [], [], []
    for number, given in enumerate(files_or_frames, start=1):
        table = read_table(given, f"frame {number}" if len(files_or_frames) > 1 else "frame")
        sources.append(table.source)
        layout = choose_layout(table, hints)
        series, missing = _read_series(table, layout, hints)
        spacing = infer_spacing(prices.time for prices in series.values())
        spacings.add(spacing)
        readings.append(_describe(table, layout, series, spacing, missing))
        cautions += _cautions(table, layout, series, spacing)
        for symbol, prices in series.items():
            pieces[symbol].append(prices)

    joined = {}
    for symbol, parts in pieces.items():
        times, closes = (np.concatenate(column) for column in zip(*parts, strict=True))
        joined[symbol] = _in_time_order(times, closes)
        if len(parts) > 1:
            cautions.append(f"{symbol} is in {len(parts)} files, which were joined as one series.")
    return Tape(joined, frozenset(spacings), readings, cautions, sources)


def _read_series(table: Table, layout: Layout, hints: Hints) -> tuple[dict[str, Prices], int]:
    """Each symbol's prices, and the number of cells in which a price was missing."""
    if table.cells.is_empty():
        raise table.error("there are no rows of prices.")
    times = read_times(table, layout.time, hints.day_first)
    remedy = "remove the column" if layout.wide else "pass --price-column"
    complaint = f"is not a price. Write prices as 1234.5, or {remedy}."
    columns = [read_numbers(table, name, complaint) for name in layout.prices]
    if layout.wide:
        frames = {c.name: pl.DataFrame({"time": times, "price": c}) for c in columns}
    else:
        price = columns[0]
        if len(columns) == 2:
            lowest = price.zip_with(price < columns[1], columns[1])
            price = ((price + columns[1]) / 2.0).zip_with((lowest > 0).fill_null(True), lowest)
        frame = pl.DataFrame({"time": times, "price": price})
        frames = {table.stem: frame}
        if layout.symbol:
            symbols = table.cells[layout.symbol].cast(pl.String)
            table.refuse(symbols.is_null(), symbols, "is not a symbol. Fill it in.")
            groups = frame.with_columns(symbol=symbols).partition_by("symbol", as_dict=True)
            frames = {str(symbol): rows for (symbol,), rows in groups.items()}

    if hints.symbol is not None:
        if len(frames) > 1:
            raise table.error(f"there are {len(frames):,} series, and --symbol names one. Drop it.")
        frames = {hints.symbol: next(iter(frames.values()))}

    series, missing = {}, 0
    for symbol, rows in frames.items():
        try:
            check_symbol(symbol)
        except ValueError as error:
            raise table.error(f"{error}. Rename it.") from None
        missing += rows["price"].null_count()
        present = rows.drop_nulls("price")
        if present.height:
            if present["time"][0] > present["time"][-1]:
                present = present.reverse()
            series[symbol] = _in_time_order(present["time"].to_numpy(), present["price"].to_numpy())
    if not series:
        raise table.error(f"there are no prices ({layout.describe(table)}). Pass --price-column.")
    _check_plausible(table, layout, series, times)
    return series, missing


def _check_plausible(
    table: Table, layout: Layout, series: dict[str, Prices], times: pl.Series
) -> None:
    """Stop at misreadings that would still give a backtest."""
    for symbol, prices in series.items():
        if np.count_nonzero(prices.price < 0) > max(0.2 * len(prices.price), 2):
            raise table.error(
                f"many values of {symbol} are negative, so they look like returns or spreads. "
                "Give prices, or pass --price-column."
            )
    if layout.symbol is None and times.n_unique() < 0.75 * len(times):
        for column in table.cells.drop(*layout.time, *layout.prices):
            is_label = column.n_unique() <= len(times) / 10
            if is_label and not pl.DataFrame({"t": times, "c": column}).is_duplicated().any():
                raise table.error(
                    f"times repeat, once for each value of {column.name!r}. If that is the "
                    "symbol, pass --symbol-column."
                )
        if (times % DAY == 0).all():
            raise table.error(
                "many dates repeat, as if several series were mixed. Keep one row for each date, "
                "or pass --symbol-column or --time-column."
            )


def _in_time_order(times: Ints, prices: Floats) -> Prices:
    order = np.argsort(times, kind="stable")
    return Prices(times[order], prices[order])


def _describe(
    table: Table, layout: Layout, series: dict[str, Prices], spacing: int | None, missing: int
) -> str:
    count = sum(len(prices.time) for prices in series.values())
    first = min(int(prices.time[0]) for prices in series.values())
    last = max(int(prices.time[-1]) for prices in series.values())
    return (
        f"{table.name}: {name_some(list(series))}, {count:,} prices"
        f"{f' ({missing:,} more are missing)' if missing else ''}, "
        f"{show_time(first)} to {show_time(last)}, "
        f"{f'{format_duration(spacing)} bars' if spacing else 'raw ticks'}; "
        f"{layout.describe(table)}."
    )


def name_some(symbols: Sequence[str]) -> str:
    """Such as `103 series (AAPL, ABBV, ABT, ...)`."""
    return f"{len(symbols):,} series ({', '.join(symbols[:3])}{', ...' * (len(symbols) > 3)})"


def _cautions(
    table: Table, layout: Layout, series: dict[str, Prices], spacing: int | None
) -> list[str]:
    tomorrow = time.time_ns() // 1000 + DAY
    found: dict[str, list[tuple[str, Ints]]] = defaultdict(list)
    for symbol, (times, prices) in series.items():
        replaced = times[:-1][np.diff(times // spacing) == 0] if spacing else times[:0]
        for what, when in {
            "Zero or negative prices, which give no return": times[prices <= 0],
            "Prices that share a bar with a later one, which replaces them": replaced,
            "Prices dated in the future, which a live monitor rejects": times[times > tomorrow],
        }.items():
            if len(when):
                found[what].append((symbol, when))
    cautions = [
        f"{what}: {sum(len(when) for _, when in cases):,}, such as {cases[0][0]} at "
        f"{show_time(int(cases[0][1][0]))}."
        for what, cases in found.items()
    ]
    empty = [name for name in layout.prices if name not in series]
    if layout.wide and len(layout.prices) > 1 and empty:
        cautions.append(f"There are no prices for {name_some(empty)}.")
    return [f"{table.name}: {caution}" for caution in cautions]
