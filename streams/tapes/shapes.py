"""Which columns are prices or symbols, told from their values where headers do not say."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from forecasters.protocol import Floats

Columns = Mapping[str, Floats]
"""Each in time order, with NaN where a value is missing."""

NEARLY_ALL = 0.95
ROUGHEST_PRICE = 0.15
"""The median change from row to row. That of a volume is several times as large."""


def find_bar(columns: Columns, *, needs_proof: bool) -> tuple[str, str, str] | None:
    """The low, high and close among four neighbours. An open follows on from the close before.

    Four stocks can also keep their order for years, so under headers that must be seen.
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


def price_like(columns: Columns) -> list[str]:
    """Those that are positive and move smoothly, and are no running number or flag."""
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


def find_quote(columns: Columns, names: Sequence[str]) -> list[str] | None:
    """A bid and an ask, if these are two, close together, and one never above the other."""
    if len(names) != 2:
        return None
    for bid, ask in pairwise([*names, names[0]]):
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = columns[ask] / columns[bid] - 1.0
        spread = spread[np.isfinite(spread)]
        if len(spread) and (spread >= 0).mean() >= NEARLY_ALL and np.median(spread) < 0.02:
            return [bid, ask]
    return None


def parts_series(labels: pl.Series, prices: Floats) -> bool:
    """Whether prices, in time order, run far more smoothly within each label than across them."""
    rows = pl.DataFrame({"label": labels, "price": prices}).filter(pl.col("price").fill_nan(0) > 0)
    if not 1 < rows["label"].n_unique() <= rows.height / 2:
        return False
    step = pl.col("price").log().diff().abs()
    within, across = rows.select(a=step.over("label").mean(), b=step.mean()).row(0)
    return bool(within < 0.25 * across)
