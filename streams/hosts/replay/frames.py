"""Lay out a series' forecasts and breaches as rows. `values` are a return of 1 in money, by bar."""

import numpy as np
import polars as pl

from backtest.assessment import Design, SeriesForecasts
from backtest.horizon_backtests import HorizonSeries
from backtest.report.origin import Origin
from backtest.scores import breached
from forecasters.protocol import Floats


def moments(time: pl.Series, origin: Origin) -> pl.Series:
    if origin.time_kind == "row":
        return time
    moments = time.cast(pl.Datetime("us", "UTC"))
    return moments.dt.date() if origin.time_kind == "date" else moments


def breaches(
    series: SeriesForecasts, design: Design, origin: Origin, values: Floats | None
) -> pl.DataFrame:
    """In order of level, model and time."""
    level, model, bar = np.nonzero(breached(series.returns, series.var).swapaxes(0, 1))
    loss, var = -series.returns[bar], series.var[model, level, bar]
    rows = pl.DataFrame(
        {
            "symbol": pl.Series([series.symbol]).new_from_index(0, len(bar)),
            "time": moments(pl.Series(series.time[bar]), origin),
            "model": pl.Series(design.models).gather(model),
            "level": np.take(design.levels, level),
            "loss": loss,
            "var": var,
            "excess": loss - var,
        }
    ).with_columns(unit=pl.lit(origin.unit))
    if values is None:
        return rows
    value = pl.Series(values[bar], nan_to_null=True)
    return rows.with_columns((pl.col("loss", "var", "excess") * value).name.suffix("_money"))


def scored_spans(
    longer: HorizonSeries, design: Design, origin: Origin, values: Floats | None
) -> pl.DataFrame:
    """Money is of a portfolio's value before the span."""
    before = None if values is None else np.roll(values, longer.horizon - 1)
    rules = dict(zip(design.models, longer.rules, strict=True))
    return scored_bars(longer.series, design, origin, before).with_columns(
        horizon=pl.lit(longer.horizon, pl.Int64),
        rule=pl.col("model").replace_strict(rules, return_dtype=pl.String),
    )


def scored_bars(
    series: SeriesForecasts, design: Design, origin: Origin, values: Floats | None
) -> pl.DataFrame:
    """In order of level, model and time."""
    scored = ~np.isnan(series.var.swapaxes(0, 1))
    var, es = (part.swapaxes(0, 1)[scored] for part in (series.var, series.es))
    counts = scored.sum(axis=2)
    rows = np.broadcast_to(np.arange(len(series.time)), scored.shape)[scored]
    models = np.repeat(np.arange(counts.size) % len(design.models), counts.ravel())
    returns = series.returns[rows]
    frame = pl.DataFrame(
        {
            "symbol": pl.Series([series.symbol]).new_from_index(0, len(rows)),
            "time": moments(pl.Series(series.time[rows]), origin),
            "model": pl.Series(design.models).gather(models),
            "level": np.repeat(design.levels, counts.sum(axis=1)),
            "var": var,
            "es": pl.Series(es, nan_to_null=True),
            "return": returns,
            "breach": breached(returns, var),
        }
    )
    if values is None:
        return frame
    value = pl.Series(values[rows], nan_to_null=True)
    return frame.with_columns((pl.col("var", "es") * value).name.suffix("_money"))
