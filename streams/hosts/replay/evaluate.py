"""Backtest forecasts that were made elsewhere."""

import math
from collections.abc import Callable, Iterator

import msgspec
import numpy as np
import polars as pl

from backtest.assessment import Assessment, Design, SeriesForecasts, assess
from backtest.basel import HYPOTHETICAL
from backtest.drift import DriftChange, DriftDetector
from backtest.findings import Findings
from backtest.report.origin import Origin, digest
from backtest.running import AlarmChange, RunningBacktest
from backtest.scores import breached
from backtest.verdicts import percent
from forecasters.portfolio import AUTO, LABELS
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.alarms.statistical import statistical_alert
from streams.core.alarms.triage import Primaries
from streams.core.levels import usual_level
from streams.core.messages import Alert
from streams.core.times import DAY, format_duration, parse_time, show_length
from streams.files.readers.forecasts.reader import ForecastFile
from streams.files.readers.prices.spacing import infer_spacing
from streams.files.schema.headers import listed
from streams.hosts.replay.portfolios import BookResult, Books
from streams.hosts.replay.result import Backtest
from streams.hosts.replay.scored import count_drifts
from streams.hosts.replay.threads import map_series

LEAK_CORRELATION = 0.3
IMPLAUSIBLE = 4.0


def evaluate_forecasts(
    file: ForecastFile,
    design: Design,
    false_alarm_every: int,
    version: str,
    on_symbol: Callable[[], None] = lambda: None,
) -> Backtest:
    bar, books = _bar_of(file), _portfolios_in(file)
    kept = tuple(model for model in design.models if not (books and model in LABELS))

    def evaluate(series: SeriesForecasts) -> tuple[Assessment, BlockAlerts]:
        models = LABELS if series.symbol in books else kept
        chosen = [design.models.index(model) for model in models]
        its = design._replace(models=models)
        series = series._replace(var=series.var[chosen], es=series.es[chosen]) if books else series
        alerts = _alerts(series, its, false_alarm_every, bar)
        raised = BlockAlerts(
            None, list(map(_numbered, alerts) if file.time_kind == "row" else alerts)
        )
        assessment = assess(series, its, volatility=file.volatility.get(series.symbol))
        count_drifts(assessment, [raised])
        return assessment, raised

    every = map_series(evaluate, file.series, on_symbol)
    results = [x for x in every if x[0].series.symbol not in books]
    chosen = [design.models.index(model) for model in kept]
    desks = [x._replace(var=x.var[chosen]) for x in file.desks if x.symbol not in books]
    findings = Findings(design._replace(models=kept), [x for x, _ in results], desks=desks)
    origin = Origin(
        version=version,
        command="evaluate",
        subject="forecasts made elsewhere",
        settings={
            "false_alarm_every": f"{show_length(false_alarm_every)} of {format_duration(bar)} bars"
        },
        definitions={},
        sources=file.sources,
        data_sha256=digest(
            (one.symbol, one.time, one.returns, one.var, one.es) for one in file.series
        ),
        time_kind=file.time_kind,
        readings=file.readings,
        cautions=[
            *file.cautions,
            *_worse_of_two(findings.summary),
            *_holes(file),
            *_leaks(file),
            *_implausible(findings.summary),
            *findings.cautions(),
        ],
    )
    of_books = [BookResult(x, [raised]) for x, raised in every if x.series.symbol in books]
    books_origin = origin._replace(subject="forecasts of portfolios")
    apart = Books.of(of_books, design, books_origin) if books else None
    first = AUTO if AUTO in kept else kept[0]
    mark = Primaries((first, AUTO), usual_level(design.levels)).mark
    return Backtest(findings, origin, [raised for _, raised in results], mark, apart, file.worth)


def _portfolios_in(file: ForecastFile) -> set[str]:
    """The portfolios of an export or a replay. They share no model with its symbols."""
    if not set(LABELS) < set(file.models):
        return set()
    is_theirs = np.isin(file.models, LABELS)
    books = {x.symbol for x in file.series if not np.isnan(x.var[is_theirs]).all()}
    symbols = {x.symbol for x in file.series if not np.isnan(x.var[~is_theirs]).all()}
    return books if symbols and books.isdisjoint(symbols) else set()


def _alerts(series: SeriesForecasts, design: Design, every: int, bar: int) -> Iterator[Alert]:
    """The statistical alarms that a live monitor would have raised."""
    for i, model in enumerate(design.models):
        var, es = (np.ascontiguousarray(figures[i].T) for figures in (series.var, series.es))
        returns, scored = np.array(series.returns), ~np.isnan(var)
        backtest = RunningBacktest(design.levels, design.test_window)
        changes = backtest.update(breached(returns[:, None], var), scored)
        drifts = DriftDetector(design.levels, every / bar).update(returns, var, es, scored)
        found: list[AlarmChange | DriftChange] = [*changes, *drifts]
        for change in found:
            when = design.levels[change.column], series.time.item(change.bar)
            yield statistical_alert(series.symbol, model, *when, change, every)


def _numbered(alert: Alert) -> Alert:
    return msgspec.structs.replace(alert, time=str(parse_time(alert.time)))


def _bar_of(file: ForecastFile) -> int:
    """Rows with no times are taken for days."""
    if file.time_kind != "time":
        return DAY
    steps = np.concatenate([np.diff(series.time) for series in file.series])
    usual = int(np.median(steps)) if len(steps) else DAY
    return infer_spacing(series.time for series in file.series) or max(usual, 1)


def _holes(file: ForecastFile) -> Iterator[str]:
    """A record that is blank on its worst days passes every test."""
    for i, model in enumerate(file.models):
        holes, breaches = dict[str, int](), 0
        for series in (x for x in file.series if not x.symbol.endswith(HYPOTHETICAL)):
            # At each bar, the last VaR of each level so far.
            var = pl.DataFrame(series.var[i].T).fill_nan(None)
            inside = var.select(pl.all().is_null() & pl.all().backward_fill().is_not_null())
            held = np.where(inside.to_numpy(), var.fill_null(strategy="forward").to_numpy(), np.nan)
            holes[series.symbol] = int((~np.isnan(held)).any(axis=1).sum())
            breaches += int(breached(series.returns[:, None], held).any(axis=1).sum())
        if names := [symbol for symbol, count in holes.items() if count]:
            yield (
                f"{model!r} has no VaR on {sum(holes.values()):,} bars between its first and last, "
                f"so they are not scored. On {breaches:,} of them the loss was beyond the VaR "
                f"before. Basel counts a missing VaR as a breach. They are of {listed(names)}."
            )


def _leaks(file: ForecastFile) -> Iterator[str]:
    """A VaR that jumps on the very bar of a large return was made after it, and flatters itself."""
    for i, model in enumerate(file.models):
        for series in file.series:
            if any(_moves_with(series.returns, var) for var in series.var[i]):
                yield (
                    f"On {series.symbol}, the forecast {model!r} rises in the same row as large "
                    "returns, as if it had seen them. If a row has the next VaR, shift it down."
                )
                break


def _moves_with(returns: np.ndarray, var: np.ndarray) -> bool:
    usable = (var[1:] > 0.0) & (var[:-1] > 0.0)
    rise = np.log(var[1:][usable] / var[:-1][usable])
    surprise = np.abs(returns[1:][usable]) / var[1:][usable]
    if len(rise) < 2 or rise.std() < 1e-9 or not surprise.std():
        return False
    return bool(np.corrcoef(rise, surprise)[0, 1] > max(LEAK_CORRELATION, 5 / math.sqrt(len(rise))))


def _worse_of_two(summary: pl.DataFrame) -> Iterator[str]:
    """Basel counts the breaches of both kinds of profit and loss, and takes the greater count."""
    rows = {(x["symbol"], x["model"], x["level"]): x for x in summary.iter_rows(named=True)}
    for (symbol, model, level), actual in rows.items():
        other = rows.get((symbol + HYPOTHETICAL, model, level))
        if other and other["traffic_light"] != actual["traffic_light"]:
            light = max(actual, other, key=lambda row: row["ae"] or 0.0)["traffic_light"]
            yield (
                f"Over all its bars, {model!r} at {percent(level)} on {symbol} has "
                f"{actual['breaches']:,} breaches by actual profit and loss, and "
                f"{other['breaches']:,} by hypothetical. The worse counts, so its traffic light is "
                f"{light} over those."
            )


def _implausible(summary: pl.DataFrame) -> Iterator[str]:
    """Where fewer than four breaches are expected, none at all is not four times too few."""
    expected = pl.col("observations") * (1.0 - pl.col("level"))
    is_few = (pl.col("ae") < 1 / IMPLAUSIBLE) & (expected.round(6) >= IMPLAUSIBLE)
    far = summary.filter((pl.col("ae").round(6) > IMPLAUSIBLE) | is_few)
    for row in far.unique("model", keep="first", maintain_order=True).iter_rows(named=True):
        yield (
            f"{row['model']} on {row['symbol']} has {row['ae']:.2g} times the breaches of a "
            f"{percent(row['level'])} VaR. Check the level, and the assumptions."
        )
