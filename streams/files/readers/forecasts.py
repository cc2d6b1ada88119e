"""Read a user's forecasts, and report how they were read and what was assumed."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from backtest.assessment import SeriesForecasts
from backtest.report.origin import Source, TimeKind
from forecasters.protocol import Floats
from streams.core.levels import parse_level
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY
from streams.errors import TailgaugeError
from streams.files.cells.clock_changes import RepeatedHour
from streams.files.cells.numbers import infer_decimal_mark, read_numbers, to_numbers
from streams.files.cells.times import infer_time_format, read_times
from streams.files.hints import ForecastHints
from streams.files.readers.forecast_units import convert
from streams.files.readers.whole import read_whole
from streams.files.reading import describe_skips
from streams.files.schema.forecast_columns import ForecastLayout, choose_forecast_layout
from streams.files.table import Sheet, TableChunk

MOST_MODELS = 100
_KEY = ("symbol", "model", "level")


class ForecastFile(NamedTuple):
    models: tuple[str, ...]
    levels: tuple[float, ...]
    series: list[SeriesForecasts]
    volatility: dict[str, Floats]
    time_kind: TimeKind
    source: Source
    readings: list[str]


def read_forecasts(
    given: Path | Any, hints: ForecastHints, levels: Sequence[float], period: tuple[int, int]
) -> ForecastFile:
    """Read the file. If it has a column of levels, `levels` selects some, or all if it is empty.

    `period` is the first and the last time that is scored.
    """
    sheet, table, source, unread = read_whole(given, hints)
    layout = choose_forecast_layout(sheet, hints, levels)
    rows = _read_rows(sheet, table, layout, hints, levels)
    left_out = {"are at other levels": table.cells.height - rows.height}
    left_out["span several bars"], rows = _of_one_bar(table, rows)
    rows = _in_time_order(table, layout, rows)
    within = _within(table, layout, rows, period)
    left_out["are outside the period"], rows = rows.height - within.height, within
    left_out["have no return"] = rows["return"].null_count()
    rows = rows.drop_nulls("return")
    left_out["have no VaR"] = rows["var"].null_count()
    if not rows["var"].count():
        raise table.error("no row has both a return and a VaR. Check the columns.")

    converted, assumed, position_used = [], defaultdict(list), False
    for (model,), model_rows in _with_usual(rows).partition_by("model", as_dict=True).items():
        result = convert(table, model_rows, hints)
        converted.append(result.rows)
        assumed[result.assumption].append(model)
        position_used |= result.uses_position
    models = tuple(part["model"][0] for part in converted)
    found = tuple(rows["level"].unique().sort(descending=True))

    series, volatility = [], {}
    for symbol_rows in pl.concat(converted).sort("line").partition_by("symbol"):
        one, sigma = _to_arrays(table, symbol_rows, models, found)
        series.append(one)
        if layout.volatility:
            volatility[one.symbol] = sigma

    skipped = ", ".join(f"{count:,} {why}" for why, count in left_out.items() if count)
    readings = [
        f"{sheet.name}: {rows['var'].count():,} forecasts"
        f"{f' (of the other rows, {skipped})' if skipped else ''}; "
        f"{layout.describe(table, position_used=position_used and not hints.position)}"
        f"{f'; {describe_skips(list(unread.values()))}' if unread else ''}.",
        *(
            ("Assumed" if len(assumed) == 1 else f"Assumed for {', '.join(names)}")
            + f": {assumption}."
            for assumption, names in assumed.items()
        ),
        f"Assumed: a loss is {'positive' if layout.gives_losses else 'negative'} in "
        f"{layout.outcome!r}; each row's VaR was made before that row's return"
        + ("." if layout.time else ", and with no time column the rows run from oldest to newest."),
    ]
    if layout.es_elsewhere:
        readings.append(
            f"Assumed: {layout.es_elsewhere!r} is at another level, so it is not tested. ES can be "
            "tested only beside the VaR at its own level."
        )
    dates = (rows["time"] % DAY == 0).all()
    kind: TimeKind = "row" if not layout.time else "date" if dates else "time"
    return ForecastFile(models, found, series, volatility, kind, source, readings)


def _times(
    sheet: Sheet, table: TableChunk, layout: ForecastLayout, hints: ForecastHints
) -> pl.Series:
    early, late = read_times(table, infer_time_format(sheet, layout.time, hints))
    if late is None or (early == late).all():
        return early
    # The hour that clocks repeat is resolved separately for each symbol, model and level.
    keys = [name for name in (layout.symbol, layout.model, layout.level) if name]
    numbered = table.cells.select(*keys, **{" ": pl.int_range(pl.len())})
    times = early.to_numpy().copy()
    for group in numbered.partition_by(keys) if keys else [numbered]:
        rows = group[" "].to_numpy()
        hour = RepeatedHour(newest_first=times[rows[0]] > times[rows[-1]])
        times[rows] = hour.resolve(times[rows], late.to_numpy()[rows])
    return pl.Series(times)


def _read_rows(
    sheet: Sheet,
    table: TableChunk,
    layout: ForecastLayout,
    hints: ForecastHints,
    levels: Sequence[float],
) -> pl.DataFrame:
    figures = (layout.outcome, layout.var, layout.es, layout.volatility)
    mark = infer_decimal_mark(sheet, [name for name in figures if name], hints)

    def numbers(name: str | None) -> pl.Series | pl.Expr:
        if name is None:
            return pl.lit(None, pl.Float64)
        values = read_numbers(table, name, mark, "is not a number. Correct it, or pass --decimal.")
        is_percent = table.cells[name].cast(pl.String).str.ends_with("%").fill_null(False)
        return (values / 100.0).zip_with(is_percent, values)

    def labels(name: str | None, default: str) -> pl.Series | pl.Expr:
        if name is None:
            return pl.lit(default)
        texts = table.cells[name].cast(pl.String)
        wrong = texts.is_null() | texts.str.contains(r"\p{C}|^.{201}").fill_null(False)
        table.refuse(wrong, texts, "is not a name. Give it 1 to 200 printable characters.")
        return texts

    if layout.volatility:
        sigma = read_numbers(table, layout.volatility, mark, "is not a number.")
        lacking = (
            ~(sigma > 0).fill_null(False) & pl.select(numbers(layout.var)).to_series().is_not_null()
        )
        table.refuse(lacking, sigma, "is not a volatility. Give one above zero with each VaR.")
    rows = pl.DataFrame({"line": table.lines}).with_columns(
        numbers(layout.outcome).alias("return") * (-1.0 if layout.gives_losses else 1.0),
        symbol=labels(layout.symbol, sheet.stem),
        model=labels(layout.model, layout.var),
        level=_levels(table, layout, levels),
        var=numbers(layout.var),
        es=numbers(layout.es),
        volatility=numbers(layout.volatility),
        position=pl.lit(hints.position, pl.Float64)
        if hints.position
        else _positions(table, layout, mark),
        time=_times(sheet, table, layout, hints) if layout.time else pl.lit(0),
    )
    if rows["model"].n_unique() > MOST_MODELS:
        raise table.error(f"there are more than {MOST_MODELS} models. Check --model-column.")
    return rows.filter(pl.col("level").is_in(list(levels))) if levels else rows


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


def _positions(table: TableChunk, layout: ForecastLayout, mark: str) -> pl.Series | pl.Expr:
    """Read the position sizes. They may never be needed, so a bad cell is refused only on use."""
    if layout.position is None:
        return pl.lit(None, pl.Float64)
    sizes = to_numbers(table.cells[layout.position], mark)
    return pl.when(sizes.is_finite()).then(sizes)


def _levels(
    table: TableChunk, layout: ForecastLayout, asked: Sequence[float]
) -> pl.Series | pl.Expr:
    if layout.level is None:
        if len(asked) != 1:
            raise table.error(
                "there is no column of levels, so say which one its VaR is at: --level 0.99."
            )
        return pl.lit(asked[0])
    texts, known = table.cells[layout.level].cast(pl.String), {}
    for text in texts.unique(maintain_order=True):
        try:
            known[text] = parse_level((text or "").replace(",", ".").replace(" ", ""))
        except TailgaugeError:
            table.refuse(texts.eq_missing(text), texts, "is not a confidence. Write 0.99 or 99%.")
    if absent := [level for level in asked if level not in known.values()]:
        there = ", ".join(map(str, sorted(set(known.values()))))
        raise table.error(f"no row is at level {absent[0]}. Choose from {there}.")
    return texts.replace_strict(known, return_dtype=pl.Float64)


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
        raise table.error(
            f"{table.unit} {repeats['line'][0]} has the time of an earlier row. Keep one row for "
            "each time, or pass --symbol-column or --model-column."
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
    ).sort("line")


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
    model, level = (
        rows[name].replace_strict({key: i for i, key in enumerate(keys)}).to_numpy()
        for name, keys in (("model", models), ("level", levels))
    )
    var, es = np.full((2, len(models), len(levels), len(time)), np.nan)
    var[model, level, bar] = rows["var"].to_numpy()
    es[model, level, bar] = rows["es"].to_numpy()
    sigma, known = np.full((len(models), len(time)), np.nan), rows["var"].is_not_null().to_numpy()
    sigma[model[known], bar[known]] = rows["volatility"].to_numpy()[known]
    return SeriesForecasts(rows["symbol"][0], time, given[first], var, es), sigma
