"""Keep every day of a file of forecasts, since the regulator counts those that lack a figure."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from backtest.basel import Desk, show_day
from forecasters.protocol import Floats, Ints
from streams.core.times import DAY
from streams.files.reading import Remarks
from streams.files.table import folded

_OUTCOMES = ("return", "hypothetical", "risk_theoretical")


def desks_of(
    rows: pl.DataFrame, models: Sequence[str], levels: Sequence[float], *, is_hypothetical: bool
) -> Iterator[Desk]:
    """The rows have VaR in the units of the outcomes, or null."""
    has_outcome = pl.any_horizontal(pl.col("return", "hypothetical").is_not_null())
    is_weekend = (pl.col("time") // DAY + 3) % 7 >= 5
    # The last row may have the forecast for a day that has not ended.
    is_to_come = pl.col("time") == pl.col("time").max().over("symbol")
    is_shut = is_weekend & ~has_outcome.filter(is_weekend).any().over("symbol")
    rows = rows.filter(has_outcome | ~(is_to_come | is_shut))
    for own in rows.partition_by("symbol"):
        days = own.group_by("time").agg(pl.col(_OUTCOMES).drop_nulls().first()).sort("time")
        time, own = days["time"].to_numpy(), own.drop_nulls("var")
        var = np.full((len(models), len(levels), len(time)), np.nan)
        if own.is_empty():
            continue
        model, level = places_of(own, models, levels)
        var[model, level, np.searchsorted(time, own["time"].to_numpy())] = own["var"].to_numpy()
        others = (_if_any(days[name]) for name in _OUTCOMES[1:])
        outcome = days["return"].to_numpy()
        yield Desk(
            own["symbol"][0], time, var, outcome, next(others), next(others), is_hypothetical
        )


def with_unforecast(desk: Desk, unforecast: pl.DataFrame, remarks: Remarks) -> Desk:
    """Add the days that have a row only in the file of outcomes."""
    if "symbol" in unforecast.columns:
        unforecast = unforecast.filter(symbol=folded(desk.symbol))
    whole = desk.with_days(unforecast["time"].to_numpy()) if desk.is_daily else desk
    if len(added := np.setdiff1d(whole.time, desk.time)):
        remarks.caution(
            "Days with an outcome and no forecast, which only the regulator's backtest counts",
            f"{len(added):,} of {desk.symbol}, the last on {show_day(added.item(-1))}",
        )
    return whole


def places_of(rows: pl.DataFrame, models: Sequence[str], levels: Sequence[float]) -> list[Ints]:
    """Give each row's index among the models, and among the levels."""
    return [
        rows[name].replace_strict({key: i for i, key in enumerate(keys)}).to_numpy()
        for name, keys in (("model", models), ("level", levels))
    ]


def _if_any(figures: pl.Series) -> Floats | None:
    return figures.to_numpy() if figures.count() else None
