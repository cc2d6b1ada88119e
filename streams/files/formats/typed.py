"""Turn typed columns, from Parquet or a frame, into chunks of cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from streams.files.table import Header, Skipped, TableChunk

Batches = Callable[[list[int], int | None], Iterable[pl.DataFrame]]
"""Yields the trimmed columns at these positions. The second argument's may be a Categorical."""


class TypedChunks:
    def __init__(self, label: str, headers: list[Header], batches: Batches) -> None:
        self._label, self._batches = label, batches
        self._names = [header.name for header in headers]

    def __call__(self, skipped: Skipped, columns: Sequence[str] | None) -> Iterator[TableChunk]:
        return self.coded(skipped, columns, None)

    def coded(
        self, skipped: Skipped, columns: Sequence[str] | None, labels: str | None
    ) -> Iterator[TableChunk]:
        chosen = [i for i, name in enumerate(self._names) if not columns or name in columns]
        first, coded = 1, self._names.index(labels) if labels else None
        for cells in self._batches(chosen, coded) if chosen else ():
            cells.columns = [self._names[i] for i in chosen]
            if odd := [
                n for n, kind in cells.schema.items() if kind.is_nested() or kind.is_object()
            ]:
                cells = cells.with_columns(pl.lit("a list or an object").alias(n) for n in odd)
            lines = pl.int_range(first, first + cells.height, eager=True)
            first += cells.height
            if all(column.null_count() for column in cells):
                filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
                skipped.note("empty", lines.filter(~filled))
                cells, lines = cells.filter(filled), lines.filter(filled)
            if cells.height:
                yield TableChunk(self._label, "row", cells, lines)
