"""Identify price and symbol columns from their values, when the headers do not say."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from forecasters.protocol import Floats
from streams.files.cells.numbers import evident_mark, to_numbers
from streams.files.cells.times import TimeFormat, read_times
from streams.files.hints import DECIMALS, FileHints
from streams.files.table import TableChunk

ColumnValues = Mapping[str, Floats]
"""Each column is in time order, with NaN where a value is missing."""

NEARLY_ALL = 0.95
FEWEST_ROWS = 20
"""In fewer rows than this, a real price may only rise, or stand still."""
ROUGHEST_PRICE = 0.15
"""A price usually changes by less than this between rows. A volume changes far more."""
SAMPLE_ROWS = 20_000


class RowSample:
    """Holds the earliest rows of the first chunk, in time order."""

    def __init__(self, table: TableChunk, time: TimeFormat, hints: FileHints) -> None:
        self._table, self._time = table, time
        self._mark = DECIMALS.get(hints.decimal or "")

    @cached_property
    def _all_times(self) -> pl.Series:
        return read_times(self._table, self._time).early

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.argsort(self._all_times.to_numpy(), kind="stable")[:SAMPLE_ROWS]

    @property
    def times(self) -> pl.Series:
        return self._all_times.gather(self._rows)

    def words(self, name: str) -> pl.Series:
        return self._table.cells[name].gather(self._rows).cast(pl.String, strict=False)

    def values(self, name: str, symbol: str | None = None) -> Floats:
        """Return a column's numbers.

        Given a symbol column, keep only the commonest symbol's rows, since prices jump from one
        symbol to the next.
        """
        cells = self._table.cells[name].gather(self._rows)
        if symbol is not None and (symbols := self.words(symbol)).count():
            cells = cells.filter(symbols == symbols.drop_nulls().mode().min())
        return to_numbers(cells, self._mark or evident_mark([cells]) or ".").to_numpy()


def find_bar(columns: ColumnValues, *, needs_proof: bool) -> tuple[str, str, str] | None:
    """Find the low, high and close among four adjacent columns.

    The open is the one that follows on from the previous close. Four stocks can also keep their
    order for years, so `needs_proof`, for columns with headers, requires that to be seen.
    """
    names = list(columns)[:12]
    for start in range(len(names) - 3):
        four = names[start : start + 4]
        values = np.array([columns[name] for name in four])
        values = values[:, (values > 0).all(axis=0)]
        if not values.size or np.median(values.max(axis=0) / values.min(axis=0)) > 1.5:
            continue
        highs, lows = (values == values.max(axis=0)).mean(1), (values == values.min(axis=0)).mean(1)
        # Where a bar is one price, the usual order decides.
        high = max((1, 2, 0, 3), key=highs.__getitem__)
        low = max((i for i in (2, 1, 0, 3) if i != high), key=lows.__getitem__)
        if min(highs[high], lows[low]) < NEARLY_ALL:
            continue
        first, second = (i for i in range(4) if i not in (high, low))
        forward = np.abs(values[first, 1:] - values[second, :-1]).sum()
        backward = np.abs(values[second, 1:] - values[first, :-1]).sum()
        is_plain = values.shape[1] > 5 and min(forward, backward) < 0.7 * max(forward, backward)
        if is_plain or not needs_proof:
            close = first if is_plain and backward < forward else second
            return four[low], four[high], four[close]
    return None


def price_like(columns: ColumnValues) -> list[str]:
    """Return the columns that are positive and move smoothly, and are not counters or flags."""
    found = []
    for name, column in columns.items():
        values = column[~np.isnan(column)]
        if not len(values) or (values > 0).mean() < NEARLY_ALL:
            continue
        steps = np.diff(np.log(values[values > 0]))
        is_whole = (values == values.round()).all()
        is_counter = is_whole and len(steps) > 0 and ((steps >= 0).all() or (steps <= 0).all())
        is_smooth = not len(steps) or np.quantile(np.abs(steps), 0.8) < ROUGHEST_PRICE
        if is_smooth and not is_counter:
            found.append(name)
    moving = [name for name in found if np.nanmin(columns[name]) < np.nanmax(columns[name])]
    return moving or found


def find_quote(columns: ColumnValues, names: Sequence[str]) -> list[str] | None:
    """Return two columns as bid and ask, if they are close and the bid is almost never higher."""
    if len(names) != 2:
        return None
    for bid, ask in pairwise([*names, names[0]]):
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = columns[ask] / columns[bid] - 1.0
        spread = spread[np.isfinite(spread)]
        if len(spread) and (spread >= 0).mean() >= NEARLY_ALL and np.median(spread) < 0.02:
            return [bid, ask]
    return None


def find_trade(columns: ColumnValues, names: Sequence[str]) -> str | None:
    """Return the one of three columns that lies between the other two, if those are a quote."""
    if len(names) != 3:
        return None
    for name in names:
        if quote := find_quote(columns, [other for other in names if other != name]):
            bid, ask = (columns[side] for side in quote)
            if ((bid <= columns[name]) & (columns[name] <= ask)).mean() >= NEARLY_ALL:
                return name
    return None


def is_tally(column: Floats) -> bool:
    """Detect an id, a flag or a volume: whole numbers that are constant, count, or jump about."""
    values = column[~np.isnan(column)]
    if len(values) < FEWEST_ROWS or (values < 0).any() or (values != values.round()).any():
        return False
    steps = np.diff(np.log1p(values))
    is_counter = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_counter or np.quantile(np.abs(steps), 0.8) > 2 * ROUGHEST_PRICE)


def is_another_price(column: Floats, price: Floats) -> bool:
    """Return whether the column is a random walk, and not an average or a multiple of `price`."""
    both = (column > 0) & (price > 0)
    if both.sum() < FEWEST_ROWS or not price_like({"": column}):
        return False
    returns, price_returns = np.diff(np.log(column[both])), np.diff(np.log(price[both]))
    if (returns == 0).mean() > 0.5 or not (
        returns[1:].std() and returns[:-1].std() and price_returns.std()
    ):
        return False
    is_near = np.median(np.abs(column[both] / price[both] - 1.0)) < 0.02
    is_walk = abs(np.corrcoef(returns[1:], returns[:-1])[0, 1]) < 0.4
    return bool(is_walk and not is_near and np.corrcoef(returns, price_returns)[0, 1] < NEARLY_ALL)


def separates_series(labels: pl.Series, prices: Floats) -> bool:
    """Return whether time-ordered prices are far smoother within each label than across labels."""
    rows = pl.DataFrame({"label": labels, "price": prices}).filter(pl.col("price").fill_nan(0) > 0)
    if not 1 < rows["label"].n_unique() <= rows.height / 2:
        return False
    step = pl.col("price").log().diff().abs()
    within, across = rows.select(a=step.over("label").mean(), b=step.mean()).row(0)
    return bool(within < 0.25 * across)
