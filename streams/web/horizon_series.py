"""The metric series of forecasts over several bars."""

from collections.abc import Iterator

import numpy as np

from backtest.overlapping import overlap_p
from streams.core.views import TableView
from streams.web.exposition import SeriesBlock


def horizon_series(table: TableView) -> Iterator[SeriesBlock]:
    for k, labels in enumerate(_labels(table)):
        factors = table.factors[:, :, k].repeat(len(table.config.levels), axis=1)
        for part, measure in enumerate(("var", "es")):
            figures = table.figures[:, part] * factors
            yield SeriesBlock(f"horizon_{measure}_ratio", labels, figures)
            if table.book:
                money = figures * table.book.figures.value
                yield SeriesBlock(f"horizon_{measure}_money", labels, money)
        yield SeriesBlock("horizon_observations_total", labels, table.horizon_tallies[k][:, 0])
        yield SeriesBlock("horizon_breaches_total", labels, table.horizon_tallies[k][:, 1])


def horizon_tests(table: TableView) -> Iterator[SeriesBlock]:
    tails = table.config.columns.tails.tolist()
    every = zip(table.config.horizons, _labels(table), table.horizon_tallies, strict=True)
    for horizon, labels, tallies in every:
        chances = [
            [overlap_p(n, k, horizon, tail) for n, k, tail in zip(*counts, tails, strict=True)]
            for counts in tallies.tolist()
        ]
        yield SeriesBlock("horizon_overlap_pvalue", labels, np.array(chances, np.float64))


def _labels(table: TableView) -> Iterator[list[dict[str, str]]]:
    """For each horizon, those of each column."""
    config = table.config
    for h in config.horizons:
        yield [
            {"model": x.label, "level": str(level), "horizon": str(h), "rule": config.rule(x, h)}
            for x in config.models
            for level in config.levels
        ]
