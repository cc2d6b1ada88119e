"""The metric series that name a symbol, and which of them fit under the cap.

They come in three tiers: the primary model's VaR and ES, the other figures, and the tests. Every
symbol gets a tier before any gets the next. Portfolios have all three first.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, islice
from typing import get_args

import numpy as np

from backtest.running import ALARMS, SPANS, CoverageColumns
from streams.core.config import Columns
from streams.core.messages import RANKS, TOLD_ONCE, Alert, AlertKind
from streams.core.partition import Partition
from streams.core.times import BEFORE_ALL, SECOND
from streams.core.views import SymbolView, TableView
from streams.hosts.recent_alerts import RecentAlerts
from streams.web.actionable_series import add_actionable_series
from streams.web.book_series import book_series, position_series
from streams.web.exposition import Exposition, Labels, SeriesBlock
from streams.web.horizon_series import horizon_series, horizon_tests
from streams.web.pacing import paced

ALARM_SHARE = 0.1
"""Of the cap, kept for firing alarms that the symbols' own series do not show."""
PORTFOLIO_SHARE = 0.5
"""Of the rest, how much portfolios may take for all their tiers before symbols get any."""
EXPORTED = ("all", "figures", "first_model", "none")
_RARE = ("limit", "symbol_halted", "suspect_price", "frozen_price")
"""These have no series while quiet."""

Tier = Callable[[TableView], Iterator[SeriesBlock]]


def add_symbol_series(
    text: Exposition, partitions: Sequence[Partition], cap: int, recent: RecentAlerts
) -> None:
    taken = (x for each in partitions for x in each.table_views(each.names(), with_scores=False))
    tables = [table for table in paced(taken) if table.symbols]
    ranked, room = _rank(tables), int(cap * (1.0 - ALARM_SHARE))
    tiers, spent = (_first_model, _other_figures, _tests), 0
    of_books = {table.symbols[0] for table in tables if table.book}
    books = [name for name in ranked if name in of_books]
    costs = np.sum([_costs(tier, tables, books) for tier in tiers], axis=0).tolist()
    favoured: dict[str, None] = {}
    for name, cost in zip(books, costs, strict=True):
        if spent + cost <= room * PORTFOLIO_SHARE:
            favoured[name], spent = None, spent + cost
    ranked, counts = [*favoured, *(x for x in ranked if x not in favoured)], [len(ranked)]
    for tier in tiers:
        wanting = ranked[len(favoured) : counts[-1]]
        totals = list(accumulate(_costs(tier, tables, wanting), initial=spent))
        served = max(bisect_right(totals, room) - 1, 0)
        counts.append(len(favoured) + served)
        spent = totals[served]
    first, figures, whole = (set(ranked[:count]) for count in counts[1:])
    for exported, count in zip(EXPORTED, np.diff([0, *counts[::-1]]).tolist(), strict=True):
        text.add("symbols", {"exported": exported}, count)

    _add_tier(text, _first_model, tables, first)
    _add_tier(text, _other_figures, tables, figures)
    for partition in partitions:
        names = [name for name in partition.names() if name in whole]
        _add_tier(text, _tests, partition.table_views(names), whole)

    firing = {
        name: alerts for x in tables for name, alerts in zip(x.symbols, x.firing, strict=True)
    }
    alerts = [alert for name in ranked for alert in firing[name]]
    added, left_out = add_actionable_series(text, tables, recent, cap - spent)
    spent += added
    kinds = Counter(alert.kind for alert in alerts)
    for kind in get_args(AlertKind):
        text.add(
            "alarms_firing",
            {"alarm": kind},
            None if kind in TOLD_ONCE else kinds[kind],
        )
    others = _distinct(x for x in alerts if x.kind in _RARE or x.symbol not in whole)
    text.add("alarms_unexported", {}, left_out + max(len(others) - (cap - spent), 0))
    for alert in paced(islice(others, cap - spent)):
        text.add("alarm", _alarm_labels(alert), 1)


def _rank(tables: list[TableView]) -> list[str]:
    """Symbols with a forecast come first, so a flood of new names pushes out no working one."""
    keys = (
        (is_new, not table.book, name)
        for table in tables
        for name, is_new in zip(
            table.symbols, (table.warmup_left.min(axis=1) > 0).tolist(), strict=True
        )
    )
    return [name for _, _, name in sorted(keys)]


def _costs(tier: Tier, tables: list[TableView], names: list[str]) -> list[int]:
    """Series that are absent for now count too, so that a symbol's share never changes."""

    def cost(table: TableView) -> int:
        return sum(len(block.labels) for block in tier(table))

    books = {x.symbols[0]: cost(x) for x in tables if x.config.is_for_portfolios}
    usual = next((cost(x) for x in tables if not x.config.is_for_portfolios), 0)
    return [books.get(name, usual) for name in names]


def _add_tier(text: Exposition, tier: Tier, tables: Iterable[TableView], names: set[str]) -> None:
    for table in tables:
        if chosen := [k for k, name in enumerate(table.symbols) if name in names]:
            for block in paced(tier(table)):
                text.add_block(block, table.symbols, chosen)


def _distinct(alerts: Iterable[Alert]) -> list[Alert]:
    """One for each series, the most severe first. Two limits or suspect closes share one."""
    by_series = {tuple(_alarm_labels(alert).items()): alert for alert in alerts}
    return sorted(by_series.values(), key=lambda alert: -RANKS[alert.severity])


def _alarm_labels(alert: Alert) -> Labels:
    labels = {
        "symbol": alert.symbol,
        "model": alert.model,
        "level": alert.level,
        "window": alert.window,
        "alarm": alert.kind,
        "measure": alert.measure,
        "severity": alert.severity if alert.kind == "limit" else None,
    }
    return {name: str(value) for name, value in labels.items() if value is not None}


def _cells(columns: Columns) -> list[dict[str, str]]:
    pairs = zip(columns.every_label, columns.every_level, strict=True)
    return [{"model": model, "level": str(level)} for model, level in pairs]


def _first_model(table: TableView) -> Iterator[SeriesBlock]:
    return _var_and_es(table, table.config.columns.cells(table.config.primary))


def _var_and_es(table: TableView, columns: slice) -> Iterator[SeriesBlock]:
    cells, figures = _cells(table.config.columns)[columns], table.figures[:, :, columns]
    for part, measure in enumerate(("var", "es")):
        yield SeriesBlock(f"{measure}_ratio", cells, figures[:, part])
        if table.book:
            yield SeriesBlock(
                f"{measure}_money", cells, figures[:, part] * table.book.figures.value
            )


def _other_figures(table: TableView) -> Iterator[SeriesBlock]:
    columns, times = table.config.columns, table.last_bars["time"]
    cells, models = _cells(columns), [{"model": label} for label in columns.labels]
    primary = columns.cells(table.config.primary)
    for others in (slice(0, primary.start), slice(primary.stop, len(cells))):
        yield from _var_and_es(table, others) if others.start < others.stop else ()
    yield from horizon_series(table)
    yield SeriesBlock("suspect", [{}], table.is_suspect.astype(np.float64))
    yield SeriesBlock("return_ratio", [{}], table.last_bars["change"])
    seconds = np.where(times == BEFORE_ALL, np.nan, times / SECOND)
    yield SeriesBlock("last_bar_timestamp_seconds", [{}], seconds)
    if table.book:
        yield from book_series(table.book, cells)
    else:
        held = [SymbolView(table, k).is_held for k in range(len(table.symbols))]
        yield SeriesBlock("symbol_held", [{}], np.array(held))
    yield SeriesBlock("warmup_bars_left", models, table.warmup_left)
    yield SeriesBlock("refit_failures_total", models, table.refit_failures)
    yield SeriesBlock("missed_forecasts_total", models, table.missed)
    yield SeriesBlock("model_errors_total", models, table.errors)
    corrected = np.flatnonzero(~np.isnan(table.corrections).all(axis=0))
    yield SeriesBlock(
        "correction_ratio", [cells[j] for j in corrected], table.corrections[:, corrected]
    )
    since_start = CoverageColumns(table.tallies[:, :, SPANS.index("all")])
    yield SeriesBlock("observations_total", cells, since_start.observations)
    yield SeriesBlock("breaches_total", cells, since_start.breaches)


def _tests(table: TableView) -> Iterator[SeriesBlock]:
    columns, coverage = table.config.columns, CoverageColumns(table.tallies)
    cells = _cells(columns)
    spans = [cell | {"window": span} for cell in cells for span in SPANS]
    ae, kupiec, _, christoffersen = coverage.tests(columns.tails[:, None])
    scores = np.empty((*ae.shape, 2)) if table.scores is None else table.scores
    yield _alarms(table)
    yield SeriesBlock(
        "alarm", [x | {"alarm": name} for x in spans for name in ALARMS], coverage.firing
    )
    yield SeriesBlock("drift_evidence_ratio", cells, table.drift)
    if challengers := [i for i in range(len(columns.labels)) if i != table.config.primary]:
        models = [{"model": columns.labels[i]} for i in challengers]
        yield SeriesBlock("challenger_evidence_ratio", models, table.leads[:, challengers])
    yield SeriesBlock("ae_ratio", spans, ae)
    yield SeriesBlock("quantile_score", spans, scores[..., 0])
    yield SeriesBlock("z2", spans, scores[..., 1])
    yield SeriesBlock("backtest_pvalue", [x | {"test": "kupiec"} for x in spans], kupiec)
    yield SeriesBlock(
        "backtest_pvalue", [x | {"test": "christoffersen"} for x in spans], christoffersen
    )
    yield SeriesBlock("traffic_light", spans, coverage.zones)
    yield from horizon_tests(table)
    if table.book:
        yield from position_series(table.book, cells)


def _alarms(table: TableView) -> SeriesBlock:
    """The alarms that always have a series, other than those of the coverage tests."""
    columns = table.config.columns
    of_feed = ("stale_position",) if table.book else ("bad_price", "stale_feed")
    cells = zip(columns.every_label, columns.every_level, strict=True)
    alarms: list[tuple[str, str | None, float | None]] = [
        *((kind, None, None) for kind in of_feed),
        *(("model_failing", label, None) for label in columns.labels),
        *((kind, *cell) for cell in cells for kind in ("breach", "drift")),
    ]
    places = {key: j for j, key in enumerate(alarms)}
    values = np.zeros((len(table.symbols), len(alarms)))
    for k, firing in enumerate(table.firing):
        for alert in firing:
            if (j := places.get((alert.kind, alert.model, alert.level))) is not None:
                values[k, j] = 1.0
    names = ("alarm", "model", "level")
    labels = [
        {x: str(y) for x, y in zip(names, key, strict=True) if y is not None} for key in alarms
    ]
    return SeriesBlock("alarm", labels, values)
