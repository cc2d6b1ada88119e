"""Read a user's forecasts, and report how they were read and what was assumed."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.assessment import SeriesForecasts
from backtest.basel import HYPOTHETICAL, Desk
from backtest.report.origin import Source, TimeKind
from forecasters.protocol import Floats
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY
from streams.files.hints import ForecastHints
from streams.files.opening import only_sheet
from streams.files.readers.forecasts.desks import desks_of, places_of, with_unforecast
from streams.files.readers.forecasts.returns_file import with_returns
from streams.files.readers.forecasts.rows import RowReader
from streams.files.readers.forecasts.side_by_side import stacked
from streams.files.readers.forecasts.units import check_es_level, convert
from streams.files.reading import Remarks, describe_skips, figures_skipped
from streams.files.schema.forecast_columns import (
    ForecastLayout,
    choose_forecast_layout,
    is_hypothetical,
)
from streams.files.schema.headers import listed
from streams.files.table import Sheet, TableChunk, first_spellings

_KEY = ("symbol", "model", "level")


class ForecastFile(NamedTuple):
    models: tuple[str, ...]
    levels: tuple[float, ...]
    series: list[SeriesForecasts]
    volatility: dict[str, Floats]
    time_kind: TimeKind
    sources: list[Source]
    readings: list[str]
    cautions: list[str]
    desks: list[Desk]
    worth: dict[str, Floats]
    """By symbol, what a return of 1 is in money at each bar, where a position says so."""


def read_forecasts(
    given: Path | Any,
    hints: ForecastHints,
    levels: Sequence[float],
    period: tuple[int, int],
    returns: Path | Any = None,
) -> ForecastFile:
    """Read the file, and perhaps another of `returns`.

    Of several levels, `levels` selects some, or all if it is empty. `period` is the first and the
    last time that is scored.
    """
    remarks = Remarks()
    sheet, unforecast, sources = _open(given, returns, hints, remarks)
    table, layout = sheet.first, choose_forecast_layout(sheet, hints, levels)
    reader = RowReader(sheet, layout, hints, levels)
    rows = _respelt(reader.read(), layout, remarks)
    rows, every, counts = _to_be_scored(table, layout, rows, period)
    if zero := sorted(rows.filter(pl.col("var") == 0, pl.col("return") != 0)["line"]):
        remarks.cautions.append(
            f"{len(zero):,} later VaRs are zero, from {table.unit} {zero[0]}, and any loss "
            "breaches those. If they are missing forecasts, leave them empty."
        )
    if layout.untested:
        words = (
            f"Not tested: {listed(layout.untested)}. To compare several, list them in --var-column."
        )
        remarks.cautions.append(words)

    converted, assumed, position_used = [], defaultdict(list), False
    for (model,), model_rows in _with_usual(rows).partition_by("model", as_dict=True).items():
        result = convert(table, model_rows, hints)
        converted.append(result.rows)
        assumed[result.assumption].append(model)
        position_used |= result.uses_position
    models = tuple(part["model"][0] for part in converted)
    found = tuple(rows["level"].unique().sort(descending=True))

    series, volatility, worth = [], {}, {}
    rows = pl.concat(converted).sort("line", maintain_order=True)
    check_es_level(rows, remarks)
    # A row with only a hypothetical outcome has been converted as a row of that series.
    keys = ["place", "model", "level"]
    every = every.drop("var").join(rows.select(*keys, "var").unique(keys), keys, "left")
    only_hypothetical = is_hypothetical(reader.outcome)
    desks = [
        with_unforecast(desk, unforecast, remarks)
        for desk in desks_of(every.sort(keys), models, found, is_hypothetical=only_hypothetical)
    ]
    by_symbol = rows.partition_by("symbol")
    for symbol_rows in sorted(by_symbol, key=lambda x: x["symbol"][0].endswith(HYPOTHETICAL)):
        one, sigma = _to_arrays(table, symbol_rows, models, found)
        series.append(one)
        if symbol_rows["worth"].count():
            by_time = symbol_rows.group_by("time").agg(pl.max("worth")).sort("time")
            worth[one.symbol] = by_time["worth"].to_numpy()
        if "volatility" in layout.columns:
            volatility[one.symbol] = sigma

    columns = reader.describe(position_used=position_used and not hints.position)
    readings = [
        f"{sheet.name}: {'; '.join([counts, columns, *remarks.all_notes()])}.",
        *(
            ("Assumed" if len(assumed) == 1 else f"Assumed for {', '.join(names)}")
            + f": {assumption}."
            for assumption, names in assumed.items()
        ),
        f"Assumed: a loss is {'positive' if reader.is_loss(reader.outcome) else 'negative'} in "
        f"{reader.outcome!r}; each row's VaR was made before that row's return"
        + ("." if layout.time else ", and with no time column the rows run from oldest to newest."),
    ]
    if layout.es_elsewhere:
        readings.append(
            f"Assumed: {layout.es_elsewhere!r} is at another level, so it is not tested. ES can be "
            "tested only beside the VaR at its own level."
        )
    dates = (rows["time"] % DAY == 0).all()
    kind: TimeKind = "row" if not layout.time else "date" if dates else "time"
    said = readings, remarks.all_cautions()
    return ForecastFile(models, found, series, volatility, kind, sources, *said, desks, worth)


def _open(
    given: Path | Any, returns: Path | Any, hints: ForecastHints, remarks: Remarks
) -> tuple[Sheet, pl.DataFrame, list[Source]]:
    read = [only_sheet(given, hints)]
    if returns is not None:  # The flags that say where a table is are for the first file.
        read.append(
            only_sheet(returns, replace(hints, sheet=None, header_line=None, last_line=None))
        )
    for sheet, _ in read:
        skips = list(sheet.first_skipped.values())
        remarks.notes += [describe_skips(skips)] if skips else []
        remarks.cautions += (f"{sheet.name}: {x}" for x in figures_skipped(skips, sheet.first.unit))
    sheet, unforecast = read[0][0], pl.DataFrame(schema={"time": pl.Int64})
    if returns is not None:
        sheet, unforecast, words = with_returns(sheet, read[1][0], hints)
        remarks.notes.append(words)
    return stacked(sheet, hints, remarks), unforecast, [source for _, source in read]


def _to_be_scored(
    table: TableChunk, layout: ForecastLayout, rows: pl.DataFrame, period: tuple[int, int]
) -> tuple[pl.DataFrame, pl.DataFrame, str]:
    """Give the rows with an outcome, all the rows of the period, and their count.

    Among the first, any hypothetical outcomes are series of their own.
    """
    left_out = {"are at other levels": table.cells.height * len(layout.forecasts) - rows.height}
    left_out["span several bars"], rows = _of_one_bar(table, rows)
    rows = _without_leading_zeros(_in_time_order(table, layout, rows))
    within = _within(table, layout, rows, period)
    left_out["are outside the period"] = rows.height - within.height
    count, within = within.height, _on_trading_days(within) if layout.time else within
    left_out["are on days of the week that never have a gain or loss"] = count - within.height
    left_out["have no return"], rows = within["return"].null_count(), within.drop_nulls("return")
    left_out["are zeros before the first VaR"] = zeros = int(rows["is_leading_zero"].sum())
    left_out["have no VaR"] = rows["var"].null_count() - zeros
    if not rows["var"].count():
        raise table.error("no row has both a return and a VaR. Check the columns.")
    others = ", ".join(f"{count:,} {why}" for why, count in left_out.items() if count)
    counts = f"{rows['var'].count():,} forecasts" + f" (of the other rows, {others})" * bool(others)
    second = within.drop_nulls("hypothetical")
    second = second.with_columns(
        pl.col("symbol") + HYPOTHETICAL, pl.col("hypothetical").alias("return")
    )
    return pl.concat([rows, second]), within, counts


def _respelt(rows: pl.DataFrame, layout: ForecastLayout, remarks: Remarks) -> pl.DataFrame:
    """Join names that differ only in letter case, spaces or Unicode form, unless bars repeat."""
    for role in ("symbol", "model"):
        if alike := first_spellings(rows[role].unique(maintain_order=True)):
            joined = rows.with_columns(pl.col(role).replace(alike))
            is_one = bool(layout.time) and not joined.select(*_KEY, "time").is_duplicated().any()
            what = (
                f"Names that look the same, and are {'taken for one' if is_one else 'kept apart'}"
            )
            for other, first in alike.items():
                remarks.caution(what, f"{first!a} and {other!a}")
            rows = joined if is_one else rows
    return rows


def _without_leading_zeros(rows: pl.DataFrame) -> pl.DataFrame:
    """A model that has not warmed up often writes zeros, which any loss would breach."""
    first = pl.col("time").filter(pl.col("var") != 0).min().over(_KEY)
    is_leading = ((pl.col("var") == 0) & (pl.col("time") < first)).fill_null(False)
    return rows.with_columns(
        pl.when(~is_leading).then(pl.col("var", "es")), is_leading_zero=is_leading
    )


def _on_trading_days(rows: pl.DataFrame) -> pl.DataFrame:
    """A ledger may have zeros for weekends, which would dilute the breaches."""
    is_flat = pl.col("return").eq(0) & pl.col("hypothetical").fill_null(0).eq(0)
    day = pl.col("time") // DAY
    is_shut = (is_flat.all() & (day.filter(is_flat).n_unique() > 3)).over("symbol", day % 7)
    return rows.filter(~is_shut | is_flat.all().over("symbol"))


def _of_one_bar(table: TableChunk, rows: pl.DataFrame) -> tuple[int, pl.DataFrame]:
    """Count and drop those that a replay made for longer horizons, which overlap."""
    if not {"horizon", "rule"} <= set(table.cells.columns):
        return 0, rows
    is_longer = table.cells["rule"].cast(pl.String).str.contains("^(square-root|mean-reverting)")
    kept = rows.filter(~pl.col("line").is_in(pl.Series(table.lines).filter(is_longer).implode()))
    if rows.height and not kept.height:
        raise table.error(
            "its forecasts span several bars and overlap, so these tests would reject a right "
            "model. `tailgauge replay --horizon` has the test for them."
        )
    return rows.height - kept.height, kept


def _in_time_order(table: TableChunk, layout: ForecastLayout, rows: pl.DataFrame) -> pl.DataFrame:
    """Refuse repeated times. With no time column, number each model's rows as their times."""
    if not layout.time:
        counts = rows.group_by(_KEY).len().group_by("symbol").agg(pl.col("len").n_unique())
        if (counts["len"] > 1).any():
            raise table.error(
                "models or levels have different numbers of rows, which cannot be lined up. Add a "
                "time column."
            )
        return rows.with_columns(time=pl.int_range(1, pl.len() + 1).over(_KEY))
    repeats = rows.filter(~pl.col("time").is_first_distinct().over(_KEY))
    if repeats.height:
        keys = table.cells.select(*layout.time, *layout.labels)
        texts = table.cells.drop(keys.columns).select(pl.col(pl.String))
        few = (x for x in texts if 2 * x.n_unique() <= len(x))
        names = [x.name for x in few if not keys.with_columns(x).is_duplicated().any()]
        raise table.error(
            f"{table.unit} {repeats['line'][0]} has the time of an earlier row. Keep one row for "
            "each time, or pass --symbol-column or --model-column"
            + (f", perhaps {names[0]!r}." if names else ".")
        )
    return rows


def _within(
    table: TableChunk, layout: ForecastLayout, rows: pl.DataFrame, period: tuple[int, int]
) -> pl.DataFrame:
    if not layout.time and period != (BEFORE_ALL, AFTER_ALL):
        raise table.error("--from and --to need times. Pass --time-column, or drop them.")
    within = rows.filter(pl.col("time").is_between(*period))
    if within.is_empty():
        raise table.error("no row lies between --from and --to. Widen them.")
    return within


def _with_usual(rows: pl.DataFrame) -> pl.DataFrame:
    """Add the size of return that each level's VaR should be near."""
    size = pl.col("return").abs()
    return pl.concat(
        part.with_columns(usual=size.quantile(max(2 * part["level"][0] - 1, 0.5)).over("symbol"))
        for part in rows.partition_by("level")
    ).sort("line", maintain_order=True)


def _to_arrays(
    table: TableChunk, rows: pl.DataFrame, models: Sequence[str], levels: Sequence[float]
) -> tuple[SeriesForecasts, Floats]:
    time, first, bar = np.unique(rows["time"].to_numpy(), return_index=True, return_inverse=True)
    given = rows["return"].to_numpy()
    differs = np.abs(given - given[first][bar]) > 0.01 * np.abs(given).mean()
    if differs.any():
        row = int(differs.argmax())
        lines = f"{table.unit}s {rows['line'][int(first[bar[row]])]} and {rows['line'][row]}"
        raise table.error(
            f"{lines} give one bar different returns, so their models cannot be compared. Line "
            "them up, or give them different symbols."
        )
    model, level = places_of(rows, models, levels)
    var, es = np.full((2, len(models), len(levels), len(time)), np.nan)
    var[model, level, bar] = rows["var"].to_numpy()
    es[model, level, bar] = rows["es"].to_numpy()
    sigma, known = np.full((len(models), len(time)), np.nan), rows["var"].is_not_null().to_numpy()
    sigma[model[known], bar[known]] = rows["volatility"].to_numpy()[known]
    return SeriesForecasts(rows["symbol"][0], time, given[first], var, es), sigma
