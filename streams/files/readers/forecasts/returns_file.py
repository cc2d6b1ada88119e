"""Put the outcomes from a second file beside the forecasts of the same time and symbol."""

from dataclasses import replace

import polars as pl

from streams.files.cells.numbers import infer_decimal_mark
from streams.files.hints import ForecastHints
from streams.files.readers.forecasts.rows import read_figures, read_row_times
from streams.files.schema.forecast_columns import (
    VOCABULARY,
    find_outcomes,
    find_risk_theoretical,
    find_roles,
    labels_of,
)
from streams.files.schema.forecast_headers import Figure
from streams.files.schema.headers import listed, role_of
from streams.files.table import Sheet, folded


def with_returns(own: Sheet, other: Sheet, hints: ForecastHints) -> tuple[Sheet, pl.DataFrame, str]:
    """Outcomes that both files have are the second file's.

    Also give the time and any symbol of each gain or loss that has no forecast, and say how the
    rows were matched.
    """
    own = _by_desk(own, other, hints)
    ours, _ = _keys(own, hints)
    flags = {"time_column": hints.time_column, "symbol_column": hints.symbol_column}
    hints = replace(hints, **{key: None for key, name in flags.items() if name not in other.names})
    symbols = set(ours["symbol"]) if "symbol" in ours.columns else set()
    theirs = _outcomes(other, hints, symbols)
    on = [key for key in ours.columns if key in theirs.columns]
    if len(symbols) > 1 and "symbol" not in on:
        raise other.error("the forecasts are of several symbols. Give it a column of those too.")
    if theirs.select(on).is_duplicated().any():
        raise other.error("a time comes twice. Keep one row for each, or give both files symbols.")
    joined = ours.join(theirs, on, "left", maintain_order="left")
    joined = joined.drop("time", "symbol", strict=False)
    if not joined[:, 0].count():
        raise other.error(f"none of its times is in {own.name}. Check the dates and time zones.")
    desks = [
        {folded(str(x)) for name in VOCABULARY.with_role(sheet.names, "desk") for x in cells[name]}
        for sheet, cells in ((own, own.first.cells), (other, other.first.cells))
    ]
    if all(desks) and desks[0].isdisjoint(desks[1]):
        raise other.error(f"none of its desks is in {own.name}. Check the files.")
    dropped, second = find_outcomes(own, ForecastHints())
    dropped += second if find_outcomes(other, ForecastHints())[1] else []
    sheet = own.with_cells(own.first.cells.drop(dropped).with_columns(joined))
    words = f"the outcomes are from {other.name}, matched by {' and '.join(on)}"
    if len(unmatched := theirs.join(ours, on, "anti")):
        words += f", of which {len(unmatched):,} have no forecast"
    unmatched = unmatched.filter(pl.any_horizontal(pl.exclude("time", "symbol") != 0))
    return sheet, unmatched.select(on), words


def _by_desk(own: Sheet, other: Sheet, hints: ForecastHints) -> Sheet:
    """Both files may have a column for each desk or symbol, headed by its name alone."""
    time, columns = find_roles(own, hints)
    figures, theirs = _figures(own, [*time, *columns.values()]), set(map(folded, other.names))
    is_named = any(Figure.of(x).kind for x in figures) or any(find_outcomes(own, ForecastHints()))
    if is_named or hints.var_column or not figures or not theirs.issuperset(map(folded, figures)):
        return own
    return own.stacked({name: {name: "VaR"} for name in figures}, "symbol")


def _figures(sheet: Sheet, used: list[str]) -> list[str]:
    return [name for name, kind in sheet.kinds.items() if kind == "number" and name not in used]


def _keys(sheet: Sheet, hints: ForecastHints) -> tuple[pl.DataFrame, list[str]]:
    """Give each row's time and any symbol, and the columns that those are from."""
    time, columns = find_roles(sheet, hints)
    if not time:
        raise sheet.error("it has no times, by which to match the other file. Add them.")
    keys = pl.DataFrame({"time": read_row_times(sheet, time, labels_of(columns), hints)})
    if "symbol" in columns:
        symbols = sheet.first.cells[columns["symbol"]].cast(pl.String).fill_null("")
        keys = keys.with_columns(symbol=symbols.replace({x: folded(x) for x in symbols.unique()}))
    return keys, [*time, *columns.values()]


def _outcomes(sheet: Sheet, hints: ForecastHints, symbols: set[str]) -> pl.DataFrame:
    """They are headed as such, or by the forecasts' symbols, or are the only figures there."""
    hints = replace(hints, model_column=None, level_column="none", position_column=None)
    keys, used = _keys(sheet, replace(hints, volatility_column=None))
    figures = _figures(sheet, used)
    headed = [name for names in find_outcomes(sheet, hints) for name in names]
    headed += filter(None, [find_risk_theoretical(sheet, hints, headed)] if headed else [])
    mark = infer_decimal_mark(sheet, headed or figures, hints)
    if headed:
        return keys.with_columns(read_figures(sheet, name, mark).alias(name) for name in headed)
    if by_symbol := [name for name in figures if folded(name) in symbols]:
        return pl.concat(
            keys.with_columns(
                read_figures(sheet, x, mark).alias("return"), symbol=pl.lit(folded(x))
            )
            for x in by_symbol
        )
    if len(figures) != 1 or role_of(figures[0]):
        raise sheet.error(
            f"none of {listed(sheet.names)} is plainly the return. Pass --return-column."
        )
    return keys.with_columns(read_figures(sheet, figures[0], mark).alias("return"))
