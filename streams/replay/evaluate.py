"""Backtest forecasts that were made elsewhere."""

import math
from collections.abc import Callable, Iterator

import msgspec
import numpy as np
import polars as pl

from backtest.assessment import Assessment, Design, Forecasted, assess
from backtest.findings import Findings
from backtest.report.origin import Origin, digest
from backtest.running import RunningBacktest
from backtest.scores import breached
from backtest.verdicts import percent
from streams.core.alerts import backtest_alert
from streams.core.messages import Alert
from streams.replay.result import Backtest
from streams.replay.threads import map_series
from streams.tapes.forecasts import ForecastFile

LEAK_CORRELATION = 0.3


def evaluate_forecasts(
    file: ForecastFile, design: Design, version: str, on_symbol: Callable[[], None] = lambda: None
) -> Backtest:
    def evaluate(series: Forecasted) -> tuple[Assessment, list[Alert]]:
        alerts = list(_alerts(series, design, numbered=file.time_kind == "row"))
        return assess(series, design, volatility=file.volatility.get(series.symbol)), alerts

    results = map_series(evaluate, file.series, on_symbol)
    findings = Findings(design, [assessment for assessment, _ in results])
    origin = Origin(
        version=version,
        command="evaluate",
        subject="forecasts made elsewhere",
        settings={},
        definitions={},
        sources=[file.source],
        data_sha256=digest(
            (one.symbol, one.time, one.returns, one.var, one.es) for one in file.series
        ),
        time_kind=file.time_kind,
        readings=file.readings,
        cautions=[
            *_holes(file),
            *_leaks(file),
            *_implausible(findings.summary),
            *findings.cautions(),
        ],
    )
    return Backtest(findings, origin, [alert for _, alerts in results for alert in alerts])


def _alerts(series: Forecasted, design: Design, *, numbered: bool) -> Iterator[Alert]:
    """What a live monitor would have raised."""
    for model, by_level in zip(design.models, series.var, strict=True):
        var = np.ascontiguousarray(by_level.T)
        backtest = RunningBacktest(design.levels, design.test_window)
        for change in backtest.update(breached(series.returns[:, None], var), ~np.isnan(var)):
            time, level = int(series.time[change.row]), design.levels[change.level_index]
            alert = backtest_alert(series.symbol, model, level, time, change)
            yield msgspec.structs.replace(alert, time=str(time)) if numbered else alert


def _holes(file: ForecastFile) -> Iterator[str]:
    """A record that is blank on its worst days passes every test."""
    for i, model in enumerate(file.models):
        holes = breaches = 0
        for series in file.series:
            # At each bar, the last VaR of each level so far.
            var = pl.DataFrame(series.var[i].T).fill_nan(None)
            inside = var.select(pl.all().is_null() & pl.all().backward_fill().is_not_null())
            held = np.where(inside.to_numpy(), var.fill_null(strategy="forward").to_numpy(), np.nan)
            holes += int((~np.isnan(held)).any(axis=1).sum())
            breaches += int(breached(series.returns[:, None], held).any(axis=1).sum())
        if holes:
            yield (
                f"{model!r} has no VaR on {holes:,} bars between its first and last, so they are "
                f"not scored. On {breaches:,} of them the loss was beyond the VaR before. Basel "
                "counts a missing VaR as a breach."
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


def _implausible(summary: pl.DataFrame) -> Iterator[str]:
    far = summary.filter(~pl.col("ae").is_between(0.25, 4.0), pl.col("kupiec_p") < 1e-4)
    for row in far.unique("model", keep="first", maintain_order=True).iter_rows(named=True):
        yield (
            f"{row['model']} on {row['symbol']} has {row['ae']:.2g} times the breaches of a "
            f"{percent(row['level'])} VaR. Check the level, and the assumptions."
        )
