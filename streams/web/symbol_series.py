"""The metric series that name a symbol, and which of them fit under the cap."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, islice
from typing import NamedTuple

from backtest.coverage import ZONES
from backtest.running import SPANS
from forecasters.portfolio import LABELS
from streams.core.config import Config
from streams.core.messages import RANKS, Alert
from streams.core.portfolio.figures import Figures
from streams.core.scoring.backtest_state import TrackView
from streams.core.symbol import SymbolView
from streams.core.times import SECOND

ALARM_SHARE = 0.1
"""Of the cap, kept for firing alarms that the symbols' own series do not show."""
_RARE = ("limit", "symbol_halted")
"""These have no series while quiet."""

Sample = tuple[str, dict[str, str], float | None]


class Allowance(NamedTuple):
    """Every symbol gets its figures before any gets its tests."""

    whole: list[SymbolView]
    figures_only: list[SymbolView]
    left_out: list[SymbolView]
    room: int
    """For firing alarms."""

    def samples(self, config: Config) -> Iterator[Sample]:
        for view in (*self.whole, *self.figures_only):
            yield from _figures(view, config)
        for view in self.whole:
            yield from _tests(view, config)
        for alert in islice(self.other_alarms(), self.room):
            yield "alarm", _labels(alert), 1

    def other_alarms(self) -> list[Alert]:
        """The most severe first."""
        alerts = [alert for view in self.whole for alert in view.firing if alert.kind in _RARE]
        alerts += [alert for view in (*self.figures_only, *self.left_out) for alert in view.firing]
        distinct = {tuple(_labels(alert).items()): alert for alert in alerts}
        return sorted(distinct.values(), key=lambda alert: -RANKS[alert.severity])


def allot(views: Iterable[SymbolView], config: Config, cap: int) -> Allowance:
    """Symbols with a forecast come first, so a flood of new names pushes out no working one."""
    ranked = sorted(
        views, key=lambda v: (all(x.warmup_left for x in v.tracks.statuses), not v.book, v.symbol)
    )
    spent, counts = 0, [len(ranked)]
    for part in (_figures, _tests):
        # Counted with those that are absent for now, so that a symbol's share never changes.
        usual = next((len(list(part(view, config))) for view in ranked if not view.book), 0)
        costs = (len(list(part(v, config))) if v.book else usual for v in ranked[: counts[-1]])
        totals = list(accumulate(costs, initial=spent))
        counts.append(max(bisect_right(totals, int(cap * (1.0 - ALARM_SHARE))) - 1, 0))
        spent = totals[counts[-1]]
    _, shown, whole = counts
    return Allowance(ranked[:whole], ranked[whole:shown], ranked[shown:], cap - spent)


def _labels(alert: Alert) -> dict[str, str]:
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


def _figures(view: SymbolView, config: Config) -> Iterator[Sample]:
    symbol, last = {"symbol": view.symbol}, view.last_bar
    yield "return_ratio", symbol, last.bar_return if last else None
    yield "last_bar_timestamp_seconds", symbol, last.time / SECOND if last else None
    if view.book:
        yield "portfolio_value", symbol, view.book.figures.value
        yield "stale_positions", symbol, int(view.book.figures.stale.sum())
    for track in view.tracks:
        model = {**symbol, "model": track.model}
        yield "warmup_bars_left", model, track.warmup_left
        yield "refit_failures_total", model, track.refit_failures
        yield "missed_forecasts_total", model, track.missed
        yield "model_errors_total", model, track.errors
        for j, level in enumerate(config.levels):
            series, tests = {**model, "level": str(level)}, track.standing.coverage(j, "all")
            yield "var_ratio", series, track.var[j]
            yield "es_ratio", series, track.es[j]
            if view.book:
                yield "var_money", series, track.var[j] * view.book.figures.value
                yield "es_money", series, track.es[j] * view.book.figures.value
            if track.correction:
                yield "correction_ratio", series, track.correction[j]
            yield "observations_total", series, tests.observations
            yield "breaches_total", series, tests.breaches


def _tests(view: SymbolView, config: Config) -> Iterator[Sample]:
    symbol, firing = {"symbol": view.symbol}, {(a.kind, a.model, a.level) for a in view.firing}
    for kind in ("stale_position",) if view.book else ("bad_price", "stale_feed"):
        yield "alarm", {**symbol, "alarm": kind}, (kind, None, None) in firing
    if view.book:
        yield from _positions(view.symbol, view.book.figures, config)
    for track in view.tracks:
        model = {**symbol, "model": track.model}
        failing = ("model_failing", track.model, None) in firing
        yield "alarm", {**model, "alarm": "model_failing"}, failing
        for j, level in enumerate(config.levels):
            series = {**model, "level": str(level)}
            for kind in ("breach", "drift"):
                yield "alarm", {**series, "alarm": kind}, (kind, track.model, level) in firing
            yield "drift_evidence_ratio", series, track.drift[j]
            yield from _backtests(track, j, series)


def _positions(book: str, figures: Figures, config: Config) -> Iterator[Sample]:
    parts = figures.contributions.tolist()
    for k, position in enumerate(figures.positions.sizes):
        labels = {"symbol": book, "position": position}
        yield "position_weight_ratio", labels, float(figures.weights[k])
        for model, by_level in zip(LABELS, parts, strict=True):
            for level, own in zip(config.levels, by_level, strict=True):
                yield (
                    "es_contribution_ratio",
                    {**labels, "model": model, "level": str(level)},
                    own[k],
                )


def _backtests(track: TrackView, j: int, series: dict[str, str]) -> Iterator[Sample]:
    for span in SPANS:
        tests, labels = track.standing.coverage(j, span), {**series, "window": span}
        scores, light = track.scores.scores(j, span), tests.traffic_light
        yield "ae_ratio", labels, tests.ae
        yield "quantile_score", labels, scores.quantile_score
        yield "z2", labels, scores.z2
        yield "backtest_pvalue", {**labels, "test": "kupiec"}, tests.kupiec_p
        yield "backtest_pvalue", {**labels, "test": "christoffersen"}, tests.christoffersen_p
        yield "traffic_light", labels, ZONES.index(light) if light else None
        for alarm, firing in track.standing.firing(j, span).items():
            yield "alarm", {**labels, "alarm": alarm}, firing
