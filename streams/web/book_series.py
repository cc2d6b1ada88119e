"""The metric series that only a portfolio has."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streams.core.valuation.limit_usage import limit_usage
from streams.core.views import PortfolioView
from streams.web.exposition import SeriesBlock

Cells = list[dict[str, str]]
"""The labels of each model and level."""


def book_series(book: PortfolioView, cells: Cells) -> Iterator[SeriesBlock]:
    figures, standing, now = book.figures, book.standing, book.in_bar()
    yield SeriesBlock("portfolio_value", [{}], np.array([figures.value]))
    yield SeriesBlock("stale_positions", [{}], np.array([figures.stale.sum()]))
    yield SeriesBlock("pnl_money", [{}], np.array([now.change * figures.value]))
    yield SeriesBlock("var_used_ratio", cells, now.var_used(figures)[None])
    stress = {x.scenario.name: (x.change, x.left_out) for x in figures.stress}
    names = [scenario.name for scenario in standing.config.scenarios]
    change, left_out = np.array([stress.get(x, (np.nan,) * 2) for x in names]).reshape(-1, 2).T
    scenarios = [{"scenario": name} for name in names]
    yield SeriesBlock("stress_pnl_ratio", scenarios, change[None])
    yield SeriesBlock("stress_pnl_money", scenarios, change[None] * figures.value)
    yield SeriesBlock("stress_left_out_ratio", scenarios, left_out[None])
    limits = limit_usage(standing.name, figures, now.change, standing.config)
    fullest_last = sorted(limits, key=lambda usage: usage.used or 0.0)
    used = {(x.measure, x.model, x.level): x.used for x in fullest_last}
    yield _block("limit_used_ratio", ("measure", "model", "level"), used)
    parts = {(x.child, x.model, x.level): x.var_contribution_money for x in standing.children}
    yield _block("child_var_contribution_money", ("child", "model", "level"), parts)
    gains = {(x.model, x.level): x.var_money for x in standing.diversification()}
    yield _block("diversification_var_money", ("model", "level"), gains)


def position_series(book: PortfolioView, cells: Cells) -> Iterator[SeriesBlock]:
    figures = book.figures
    risks = [{"position": risk} for risk in figures.positions.risks]
    positions, parts = risks[: len(figures.weights)], [x | risk for x in cells for risk in risks]
    yield SeriesBlock("position_weight_ratio", positions, figures.weights[None])
    yield SeriesBlock("position_pnl_money", positions, book.in_bar().gains[None] * figures.value)
    yield SeriesBlock("es_contribution_ratio", parts, figures.contributions[None])


def _block(name: str, labels: tuple[str, ...], values: Mapping[Any, float | None]) -> SeriesBlock:
    """A label whose value is None is left out."""
    each = [
        {k: str(x) for k, x in zip(labels, key, strict=True) if x is not None} for key in values
    ]
    return SeriesBlock(name, each, np.array([list(values.values())], np.float64))
