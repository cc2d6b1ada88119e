"""Run each symbol of a tape through the core, and backtest what it forecast."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.dynamic_quantile import dynamic_quantile_p
from backtest.scores import quantile_score
from backtest.verdicts import Record, judge
from streams.core.messages import Alert
from streams.core.rules import Rules
from streams.core.symbol import Step, SymbolMonitor
from streams.core.ticks import Ticks
from streams.core.times import AFTER_ALL, BEFORE_ALL, DAY, format_duration
from streams.errors import TailgaugeError
from streams.replay.result import SUMMARY_SCHEMA, Replay
from streams.tapes.reader import Prices, Tape, name_some


class Period(NamedTuple):
    """The bars that are scored: those that start from `first` to `last`, inclusive."""

    first: int = BEFORE_ALL
    last: int = AFTER_ALL


class _SymbolResult(NamedTuple):
    forecasts: list[pl.DataFrame]
    summary: list[dict[str, object]]
    records: list[Record]
    alerts: list[Alert]
    returns: int


def replay_tape(
    tape: Tape, rules: Rules, period: Period, on_symbol: Callable[[], None] = lambda: None
) -> Replay:
    """Symbols are independent and the kernels release the GIL, so threads use every core."""
    results, replay_one = [], partial(_replay_symbol, rules=rules, period=period)
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        for result in pool.map(replay_one, tape.series, tape.series.values()):
            results.append(result)
            on_symbol()
    finally:
        pool.shutdown(cancel_futures=True)

    pieces = [frame for result in results for frame in result.forecasts]
    if not pieces:
        raise _nothing_to_score(rules, max(result.returns for result in results), period)
    rows = [row for result in results for row in result.summary]
    summary = pl.DataFrame(rows, schema=SUMMARY_SCHEMA).fill_nan(None)
    alerts = [alert for result in results for alert in result.alerts]
    return Replay(
        forecasts=pl.concat(pieces, rechunk=False),
        summary=summary,
        verdicts=judge(record for result in results for record in result.records),
        alerts=sorted(alerts, key=lambda alert: alert.time.removesuffix("Z")),
        cautions=[*tape.cautions, *rules.cautions(), *_model_cautions(summary, rules)],
    )


def _replay_symbol(symbol: str, prices: Prices, rules: Rules, period: Period) -> _SymbolResult:
    end = np.searchsorted(prices.time, (period.last // rules.bar + 1) * rules.bar)
    monitor = SymbolMonitor(symbol, rules)
    step = monitor.feed(
        Ticks.of_prices(prices.time[:end], prices.price[:end], close=True), period.first
    )
    result = _SymbolResult([], [], [], step.alerts, len(step.returns))
    views = monitor.view().tracks
    for j, level in enumerate(rules.levels):
        relative = _relative_scores(step, j)
        for i, view in enumerate(views):
            coverage = view.standing.coverage(j, "all")
            result.records.append(Record(view.model, level, coverage, relative.get(view.model)))
            row: dict[str, object] = {
                "symbol": symbol,
                "model": view.model,
                "level": level,
                **coverage._asdict(),
                "refit_failures": view.refit_failures,
                "missed": view.missed,
                "next_var": view.var[j],
                "next_es": view.es[j],
            }
            if coverage.observations:
                frame = _scored_forecasts(step, i, j)
                returns, var = frame["return"].to_numpy(), frame["var"].to_numpy()
                row["dq_p"] = dynamic_quantile_p(returns, var, 1.0 - level)
                row["quantile_score"] = float(quantile_score(returns, var, 1.0 - level).mean())
                result.forecasts.append(frame)
            result.summary.append(row)
    return result


def _scored_forecasts(step: Step, track_index: int, level_index: int) -> pl.DataFrame:
    track = step.tracks[track_index]
    rows = np.flatnonzero(track.scored[:, level_index])
    time = pl.Series(step.time[rows]).cast(pl.Datetime("us", "UTC"))
    return pl.DataFrame(
        {
            "symbol": pl.Series([step.symbol]).new_from_index(0, len(rows)),
            "time": time.dt.date() if step.rules.bar % DAY == 0 else time,
            "model": pl.Series([track.model]).new_from_index(0, len(rows)),
            "level": np.full(len(rows), step.rules.levels[level_index]),
            "var": track.var[rows, level_index],
            "es": track.es[rows, level_index],
            "return": step.returns[rows],
            "breach": track.breach[rows, level_index],
        }
    )


def _relative_scores(step: Step, level_index: int) -> dict[str, float]:
    """Each model's quantile score over the best, on the bars that every model forecast."""
    if not step.tracks:
        return {}
    shared = np.all([track.scored[:, level_index] for track in step.tracks], axis=0)
    tail = 1.0 - step.rules.levels[level_index]
    scores = {
        track.model: quantile_score(step.returns, track.var[:-1, level_index], tail)[shared].sum()
        for track in step.tracks
    }
    best = min(scores.values())
    return {model: float(score / best) for model, score in scores.items()} if best > 0 else {}


def _nothing_to_score(rules: Rules, most_returns: int, period: Period) -> TailgaugeError:
    quickest = min(rules.models, key=lambda model: model.options.warmup)
    needed = quickest.options.warmup + 2
    if most_returns + 1 < needed:
        longest = f"{most_returns + 1:,}" if most_returns else "1 or none"
        limit = "" if period.last == AFTER_ALL else " up to --to"
        return TailgaugeError(
            f"Nothing to backtest: {quickest.label} needs {needed:,} bars of "
            f"{format_duration(rules.bar)}, and the longest series has {longest}{limit}. Use a "
            "longer tape, or a shorter warm-up, such as --model ewma:warmup=20."
        )
    if period != Period():
        return TailgaugeError("Nothing to backtest: no forecast lies between --from and --to.")
    return TailgaugeError(
        "Nothing to backtest: no model could be fitted, as the prices hardly move. Use longer bars."
    )


def _model_cautions(summary: pl.DataFrame, rules: Rules) -> list[str]:
    cautions = []
    for model in rules.models:
        rows = summary.filter(model=model.label, level=rules.levels[0])
        unscored = rows.filter(observations=0, missed=0)["symbol"]
        if len(unscored):
            cautions.append(
                f"{model.label} needs {model.options.warmup + 2:,} bars, and scored none for "
                f"{name_some(unscored.to_list())}."
            )
        if failures := rows["refit_failures"].sum():
            cautions.append(
                f"{model.label}: {failures:,} fits failed, so the last good parameters were kept. "
                f"Bars left with no forecast: {rows['missed'].sum():,}."
            )
    return cautions
