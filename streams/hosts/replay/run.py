"""Run each symbol of a tape through the core, and backtest what it forecast."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from backtest.assessment import Assessment, Design, assess
from backtest.battery import Choices
from backtest.findings import Findings
from backtest.horizon_backtests import HorizonSeries
from backtest.report.origin import Origin, Source
from backtest.shortfall.z3 import GRID_LEVELS
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.alarms.prices import suspects
from streams.core.alarms.triage import Triage
from streams.core.config import Config
from streams.core.ingest.ticks import NO_TICKS
from streams.core.messages import Alert
from streams.core.partition import Partition
from streams.core.positions.portfolios import Portfolios
from streams.core.times import (
    AFTER_ALL,
    BEFORE_ALL,
    DAY,
    format_duration,
    parse_time,
    show_length,
    show_time,
)
from streams.core.views import SymbolView
from streams.errors import TailgaugeError
from streams.files.period import Period, ticks_of
from streams.files.readers.prices.out_of_hours import out_of_hours
from streams.files.readers.prices.reader import Tape
from streams.files.reading import name_some
from streams.files.series import PriceSeries
from streams.hosts.cautions import long_bar_cautions, price_cautions
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.portfolios import Books, check_symbols, replay_book
from streams.hosts.replay.result import Backtest
from streams.hosts.replay.scored import Scored, note_standing
from streams.hosts.replay.stress import with_tape_moves
from streams.hosts.replay.threads import map_series

MOST_BARS_ABREAST = 50_000
"""A lone series has its levels tested side by side, unless that would take much memory."""


class _SymbolResult(NamedTuple):
    assessment: Assessment
    raised: list[BlockAlerts]
    returns: int
    view: SymbolView
    horizons: list[HorizonSeries]


def replay_tape(
    tape: Tape,
    batched: BatchedReplay,
    period: Period,
    choices: Choices,
    version: str,
    on_symbol: Callable[[], None] = lambda: None,
    on_forecast: Callable[[], None] = lambda: None,
    *,
    wants_alerts: bool = False,
) -> Backtest:
    """`batched` holds the config. `on_forecast` is called for each answer of a batched model.

    With `wants_alerts`, each series' alerts are put into words while the next is being fitted.
    """
    config = batched.config(on_forecast)
    check_symbols(tape, config)
    if any(limit.measure == "stress_money" for limit in config.limits):
        held = set[str]().union(*config.portfolios.symbols.values())
        config = with_tape_moves(config, tape, period.last, held)
    readings = [*tape.readings, *config.portfolios.readings, *batched.readings()]
    design = Design(
        tuple(m.label for m in config.models), config.levels, config.test_window, choices
    )
    shut = list(out_of_hours(tape.series, config))
    traced = replace(config, grid=GRID_LEVELS, portfolios=Portfolios())

    def work(item: tuple[str, PriceSeries]) -> _SymbolResult:
        result = _replay_symbol(*item, traced, period, design, is_alone=len(tape.series) == 1)
        if wants_alerts:
            worded = [BlockAlerts(None, each.unordered()) for each in result.raised]
            return result._replace(raised=worded)
        return result

    results = map_series(work, tape.series.items(), on_symbol)
    horizons = [each for result in results for each in result.horizons]
    findings = Findings(design, [result.assessment for result in results], horizons)
    errors = _error_cautions(dict(zip(tape.series, results, strict=True)), config)
    views = [result.view for result in results]
    if not findings.summary["observations"].sum():
        if errors:
            raise TailgaugeError(f"Nothing to backtest. {' '.join(errors)}")
        if batched.estimate.forecasts and findings.summary["missed"].sum():
            raise TailgaugeError(f"Nothing to backtest. {' '.join(batched.cautions())}")
        error = _nothing_to_score(config, max(result.returns for result in results), period)
        raise TailgaugeError(
            " ".join(
                [
                    str(error),
                    *shut,
                    *price_cautions(views),
                    *long_bar_cautions(config.bar, tape.series),
                ]
            )
        )
    suspect = {view.symbol: found for view in views if (found := suspects(view.firing))}
    since = {symbol: min(found) for symbol, found in suspect.items()}
    books = map_series(
        lambda name: replay_book(name, tape, config, period, design, since),
        config.portfolios.books,
        lambda: None,
    )
    raised = [block for result in results for block in result.raised]
    bar = format_duration(config.bar)
    origin = Origin(
        version=version,
        command="replay",
        subject=f"forecasts of {bar} {config.returns} returns",
        settings={
            "bar": bar,
            "returns": config.returns,
            "from": "the start" if period.first == BEFORE_ALL else show_time(period.first),
            "to": "the end" if period.last == AFTER_ALL else show_time(period.last),
            **{f"calendar of {each.symbols[0]}": each.name for each in config.calendars},
            **({"splits": _shown_splits(config)} if config.splits else {}),
            "false_alarm_every": show_length(config.false_alarm_every),
        },
        definitions={model.label: model.definition for model in config.models},
        sources=tape.sources,
        data_sha256=tape.sha256,
        time_kind="time" if config.bar % DAY else "date",
        readings=readings,
        cautions=[
            *tape.cautions,
            *shut,
            *price_cautions(views),
            *_price_alarm_cautions(raised),
            *config.cautions(),
            *long_bar_cautions(config.bar, tape.series),
            *config.calendar_cautions(max(series.last for series in tape.series.values())),
            *batched.cautions(),
            *errors,
            *_model_cautions(findings.summary, config),
            *findings.cautions(),
            *(caution for book in books for caution in book.cautions(config)),
        ],
    )
    if not books:
        return Backtest(findings, origin, raised, Triage(config))
    books_origin = origin._replace(
        sources=[*map(Source._make, config.portfolios.sources), *tape.sources],
        subject=f"forecasts of portfolios' {bar} simple returns",
        settings=origin.settings | {"returns": "simple"},
        definitions={model.label: model.definition for model in config.for_portfolios().models},
    )
    return Backtest(findings, origin, raised, Triage(config), Books.of(books, design, books_origin))


def _replay_symbol(
    symbol: str,
    series: PriceSeries,
    config: Config,
    period: Period,
    design: Design,
    *,
    is_alone: bool,
) -> _SymbolResult:
    partition = Partition(config, None)
    partition.feed(symbol, NO_TICKS, period.first)  # The period may hold none of its ticks.
    with Scored(symbol, config, period.first) as scored:
        for ticks in ticks_of(symbol, series, config, period.last):
            scored.add(partition.feed(symbol, ticks, period.first))
        spread = map_series if is_alone and scored.returns_seen <= MOST_BARS_ABREAST else map
        assessment = assess(scored.forecasts(), design, scored.grid, map_levels=spread)
        horizons = scored.horizons(design)
    (view,) = partition.views()
    note_standing(assessment, horizons, view, scored.raised)
    return _SymbolResult(assessment, scored.raised, scored.returns_seen, view, horizons)


def _shown_splits(config: Config) -> str:
    splits = ((symbol, split) for symbol, known in config.splits.items() for split in known.all)
    return "; ".join(f"{symbol},{show_time(time)},{ratio:g}" for symbol, (time, ratio) in splits)


def _nothing_to_score(config: Config, most_returns: int, period: Period) -> TailgaugeError:
    quickest = min(config.models, key=lambda model: model.options.warmup)
    needed = quickest.options.warmup + 2
    if most_returns + 1 < needed:
        longest = f"{most_returns + 1:,}" if most_returns else "1 or none"
        limit = "" if period.last == AFTER_ALL else " up to --to"
        return TailgaugeError(
            f"Nothing to backtest: {quickest.label} needs {needed:,} bars of "
            f"{format_duration(config.bar)}, and the longest series has {longest}{limit}. Use a "
            "longer tape, or a shorter warm-up, such as --model ewma:warmup=20."
        )
    if period != Period():
        return TailgaugeError("Nothing to backtest: no forecast lies between --from and --to.")
    return TailgaugeError(
        "Nothing to backtest: no model could be fitted, as the prices hardly move. Use longer bars."
    )


def _price_alarm_cautions(raised: list[BlockAlerts]) -> Iterator[str]:
    remedies = {
        "suspect_price": "Suspect closes, which were used: {}. Mend the tape, or pass --split.",
        "frozen_price": "Spells in which a price was frozen, and VaR fell: {}. Check the tape.",
    }
    for kind, text in remedies.items():
        every = [x for each in raised for x in each.others if x.kind == kind]
        if found := [x for x in every if x.is_open]:
            some = [f"{x.symbol} {_when(x, every)}" for x in found[:3]]
            yield text.format(f"{len(found):,}, {'such as ' * (len(found) > 3)}{'; '.join(some)}")


def _when(alert: Alert, every: list[Alert]) -> str:
    start = show_time(parse_time(alert.time))
    if alert.kind != "frozen_price":
        return f"at {start}"
    later = (x for x in every[every.index(alert) + 1 :] if x.symbol == alert.symbol)
    end = next((show_time(parse_time(x.time)) for x in later), "the tape's end")
    return f"(noticed at {start}, and lasting until {end})"


def _error_cautions(results: dict[str, _SymbolResult], config: Config) -> list[str]:
    cautions = []
    for i, model in enumerate(config.models):
        if failed := {s: x.view.models[i] for s, x in results.items() if x.view.models[i].errors}:
            symbol, first = next(iter(failed.items()))
            cautions.append(
                f"Model {model.label!r} failed on {symbol}: {first.last_error}. Its errors, on "
                f"{name_some(list(failed))}, left {sum(t.missed for t in failed.values()):,} bars "
                "with no forecast. Those are not scored, which may flatter it."
            )
    return cautions


def _model_cautions(summary: pl.DataFrame, config: Config) -> list[str]:
    cautions = []
    for model in config.models:
        level = next(x for x in config.levels if model.reach is None or x in model.reach)
        rows = summary.filter(model=model.label, level=level)
        if model.is_batched and (missed := rows["missed"].sum()):
            cautions.append(
                f"{model.label} missed {missed:,} bars at one level or more. They are not scored."
            )
        unscored = rows.filter(observations=0, missed=0)["symbol"]
        if len(unscored):
            cautions.append(
                f"{model.label} needs {model.options.warmup + 2:,} bars, and scored none for "
                f"{name_some(unscored.to_list())}."
            )
        if failures := rows["refit_failures"].sum():
            cautions.append(
                f"{model.label}: {failures:,} fits failed, so the last good parameters were kept. "
                f"Bars left with no forecast: {rows['missed'].sum():,}. A fit fails if its search "
                "does not converge, or if the price seldom moves."
            )
    return cautions
