"""Enough of a table's rows to judge its columns by."""

from functools import cached_property

import numpy as np
import polars as pl

from forecasters.protocol import Floats
from streams.files.cells.numbers import evident_mark, to_numbers
from streams.files.cells.times import TimeSpelling, read_times
from streams.files.hints import DECIMALS, Spelling
from streams.files.table import Table

SAMPLE_ROWS = 20_000


class Sample:
    """The earliest rows of the first chunk, in time order."""

    def __init__(self, table: Table, time: TimeSpelling, hints: Spelling) -> None:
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
        """Given the column of symbols, those of the commonest only, since prices leap between."""
        cells = self._table.cells[name].gather(self._rows)
        if symbol is not None and (symbols := self.words(symbol)).count():
            cells = cells.filter(symbols == symbols.drop_nulls().mode().min())
        return to_numbers(cells, self._mark or evident_mark([cells]) or ".").to_numpy()
