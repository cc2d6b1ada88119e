"""A symbol's stored history as a table, with a row for each scored forecast."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from streams.core.patterns import matches
from streams.core.state.entries import Entries, Setup, outcomes_of
from streams.core.state.reading import StoredPartition
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY, parse_duration

COLUMNS = ("symbol", "time", "model", "level", "var", "es", "return", "breach")
MONEY = ("var_money", "es_money")
"""These and COLUMNS are those of a replay's forecasts.parquet."""
SCHEMA = pl.Schema(
    [
        *(("symbol", pl.String), ("time", pl.Datetime("us", "UTC")), ("model", pl.String)),
        *((name, pl.Float64) for name in ("level", "var", "es", "return")),
        ("breach", pl.Boolean),
        *((name, pl.Float64) for name in (*MONEY, "price")),
        *((name, pl.Boolean) for name in ("restated", "suspect")),
        *((name, pl.Float64) for name in ("open", "high", "low")),
    ]
)
_TEXTS = pl.col("symbol", "model")


class HistoryFilter(NamedTuple):
    """Empty patterns or levels choose all. `first` and `last` bound the start of a bar."""

    symbols: tuple[str, ...] = ()
    first: int = BEFORE_ALL
    last: int = AFTER_ALL
    models: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()
    unscored: bool = False
    """Whether a bar with no chosen forecast has a row, for its price and return."""

    def has_symbol(self, name: str) -> bool:
        return name in self.symbols or matches(self.symbols, name)

    def unmatched(self, names: Collection[str]) -> list[str]:
        """The names and patterns that ask for symbols, and match none of these."""
        wanted = (x for x in self.symbols if not x.startswith("!") and x not in names)
        return [x for x in wanted if not any(matches((x,), name) for name in names)]

    def has_column(self, model: str, level: float) -> bool:
        has_model = model in self.models or matches(self.models, model)
        return has_model and (level in self.levels or not self.levels)


def table_of(
    name: str, setup: Setup, entries: Entries, chosen: HistoryFilter, suspect_from: int = AFTER_ALL
) -> pl.DataFrame:
    """In order of time, model and level. `suspect_from` is the bar of its first suspect close."""
    (scored, breach), columns = outcomes_of(entries), setup.columns
    scored &= np.array([chosen.has_column(*column) for column in columns], np.bool_)
    # A last, empty column stands for a bar that has no forecast.
    bars, cells = np.column_stack((scored, ~scored.any(axis=1) & chosen.unscored)).nonzero()
    held = np.pad(entries["held"], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    var, es = held[bars, :, cells].T
    labels, levels = zip(*columns, (None, None), strict=True)
    frame = {
        "symbol": pl.repeat(name, len(bars), eager=True),
        "time": entries["bar"][bars],
        "model": pl.Series(labels, dtype=pl.String).gather(cells),
        "level": pl.Series(levels, dtype=pl.Float64).gather(cells),
        "var": var,
        "es": es,
        "return": entries["change"][bars],
        "breach": np.pad(breach, ((0, 0), (0, 1)))[bars, cells],
        "var_money": var * entries["value"][bars],
        "es_money": es * entries["value"][bars],
        "price": entries["price"][bars],
        "restated": entries["is_restated"][bars],
        "suspect": entries["bar"][bars] >= suspect_from,
        "open": entries["ranges"][bars, 0],
        "high": np.maximum(entries["ranges"][:, 1], entries["price"])[bars],
        "low": np.minimum(entries["ranges"][:, 2], entries["price"])[bars],
    }
    table = pl.DataFrame(frame, nan_to_null=True).cast(SCHEMA)
    return table.with_columns(pl.when(pl.col("model").is_not_null()).then("breach"))


def dated(table: pl.DataFrame, bar: int) -> pl.DataFrame:
    """Bars of whole days are named by their dates."""
    return table.with_columns(pl.col("time").dt.date()) if bar % DAY == 0 else table


def for_csv(table: pl.LazyFrame) -> pl.LazyFrame:
    """A spreadsheet would run a cell that starts like a formula, so it gets a quote in front."""
    table = table.with_columns(_TEXTS.str.replace(r"^('*[=+\-@])", "'$1"))
    return table.with_columns(
        pl.col(pl.Datetime("us", "UTC")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
    )


def from_csv(table: pl.LazyFrame) -> pl.LazyFrame:
    return table.with_columns(_TEXTS.str.replace(r"^'('*[=+\-@])", "$1"))


def stored_tables(
    records: Mapping[str, bytes], index: int, chosen: HistoryFilter
) -> Iterator[pl.DataFrame]:
    """The history in one partition's stored records, as of its last checkpoint."""
    stored = StoredPartition(records, index, None)
    for name, state, changes in stored.names(chosen.has_symbol):
        suspect_from = changes.suspect_from(state)
        for setup, entries in stored.log.history(name, chosen.first, chosen.last):
            if len(entries):
                table = table_of(name, setup, entries, chosen, suspect_from)
                yield dated(table, parse_duration(state.terms["bar"]))
        del stored.log.archives[name]
