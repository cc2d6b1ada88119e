"""What the live page shows, as plain data. NaN becomes null in JSON."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from forecasters.portfolio import FILTERED, PLAIN
from streams.core.alarms.alarm import share
from streams.core.config import Config
from streams.core.messages import RANKS, Alert, or_none
from streams.core.patterns import matches
from streams.core.portfolio.figures import Figures as BookFigures
from streams.core.scoring.backtest_state import TrackView
from streams.core.scoring.forecast_history import BREACH, CHART_BARS
from streams.core.symbol import SymbolView
from streams.core.times import format_duration, format_time
from streams.delivery.log import Entry
from streams.delivery.selection import Selection
from streams.hosts.cautions import symbol_cautions
from streams.hosts.host import Host
from streams.web.pacing import paced

FEED_ALERTS = 50
MOST_IN_ATTENTION = 5

# From the least urgent. The first two fire on correct models too, and are only counted.
_URGENCY = (
    *("kupiec", "christoffersen", "traffic_light", "breach", "model_failing"),
    *("bad_price", "stale_position", "stale_feed", "drift", "limit", "symbol_halted"),
)
_ROUTINE = _URGENCY[:2]

Figures = dict[str, Any]


class Choice(NamedTuple):
    model: str
    book_model: str
    """A portfolio has models of its own."""
    level: int

    def track(self, view: SymbolView) -> int:
        wanted = self.book_model if view.book else self.model
        return view.tracks.labels.index(wanted)

    def given(self, config: Config) -> dict[str, str]:
        """The parameters that make another worker choose the same."""
        return self._asdict() | {"level": str(config.levels[self.level])}


def choose(config: Config, given: Mapping[str, str]) -> Choice:
    """The first, for one that this monitor lacks. The reply says which it is for."""

    def among(key: str, known: Sequence[str]) -> str:
        return given[key] if given.get(key) in known else known[0]

    models, levels = [m.label for m in config.models], [str(x) for x in config.levels]
    level = levels.index(among("level", levels))
    return Choice(among("model", models), among("book_model", (FILTERED, PLAIN)), level)


def rows(config: Config, views: list[SymbolView], choice: Choice) -> list[Figures]:
    """One worker's part of the table."""
    return [_row(config, view, choice) for view in paced(views)]


def board(config: Config, table: list[Figures], firing: list[Alert], choice: Choice) -> Figures:
    """`table` has the `rows` of every worker."""
    today = {alarm: figure for row in table for alarm, figure in row["limited"].items()}
    serious = [_updated(a, today.get(a.alarm_id)) for a in firing if a.severity != "info"]
    by_symbol = defaultdict(list)
    for alert in by_urgency(serious):
        if alert.kind not in _ROUTINE:
            by_symbol[alert.symbol].append(alert)
    places = {symbol: len(by_symbol) - i for i, symbol in enumerate(by_symbol)}
    counts = Counter((alert.kind, alert.severity) for alert in sorted(serious, key=_urgency))
    return {
        "models": [model.label for model in config.models],
        "levels": [str(level) for level in config.levels],
        "model": choice.model,
        "bookModel": choice.book_model if any(row["isBook"] for row in table) else None,
        "level": str(config.levels[choice.level]),
        "bar": format_duration(config.bar),
        "returns": config.returns,
        "window": config.test_window,
        "counts": [[*key, count] for key, count in reversed(counts.items())],
        "attention": [
            {"alert": alerts[0], "others": len(alerts) - 1}
            for alerts in islice(by_symbol.values(), MOST_IN_ATTENTION)
        ],
        "needing": len(by_symbol),
        "rows": [
            {
                **row,
                "alarms": _kinds(by_symbol.get(row["symbol"], ())),
                "urgency": places.get(row["symbol"], 0),
            }
            for row in paced(table)
        ],
    }


def by_urgency(alerts: Iterable[Alert]) -> list[Alert]:
    return sorted(alerts, key=_urgency, reverse=True)


def detail(config: Config, view: SymbolView, choice: Choice) -> Figures:
    trail, column = view.trail.latest(CHART_BARS), _column(config, view, choice)
    model, level = view.tracks[choice.track(view)].model, config.levels[choice.level]
    return {
        "chart": {
            "model": model,
            "level": str(level),
            "time": [format_time(time) for time in trail.time.tolist()],
            "returns": trail.returns.tolist(),
            **{key: getattr(trail, key)[:, column].tolist() for key in ("var", "es", "outcome")},
            "next": _coming(config, view, choice),
            "limits": [
                [limit.measure, limit.most]
                for limit in config.limits
                if limit.level == level
                and matches(limit.symbols, view.symbol)
                and matches(limit.models, model)
            ],
        },
        "models": [
            {"model": track.model, **_standing(config, view, track, choice.level)}
            for track in view.tracks
        ],
        "book": _book(view.book.figures, choice.track(view), choice.level) if view.book else None,
    }


def feed(recent: Sequence[Entry], wanted: Selection) -> list[Alert]:
    """The latest first, each once."""
    alerts: dict[str, Alert] = {}
    for _, alert in reversed(recent):
        if len(alerts) == FEED_ALERTS:
            break
        if wanted.wants(alert):
            alerts[alert.id] = alert
    return list(alerts.values())


def notices(host: Host, views: list[SymbolView]) -> Iterator[str]:
    """What only this worker knows."""
    yield from symbol_cautions(host.plan.config, views)
    for worker in host.delivery_workers:
        if worker.error:
            yield f"Subscriber {worker.subscriber.name} is not getting alerts: {worker.error}."


def _limited(config: Config, view: SymbolView) -> Iterator[tuple[str, float | None]]:
    """For each limit that is firing, its alarm and the figure as it stands."""
    for alert in view.firing:
        if alert.kind == "limit" and alert.level is not None:
            track = next(track for track in view.tracks if track.model == alert.model)
            figures = track.es if alert.measure == "es" else track.var
            yield alert.alarm_id, or_none(figures[config.levels.index(alert.level)])


def _updated(alert: Alert, figure: float | None) -> Alert:
    """A limit's alert has the figure with which it fired. Give it today's, where that is known."""
    if figure is None or figure == alert.value:
        return alert
    message = f"{alert.message} It is now {share(figure)}."
    return msgspec.structs.replace(alert, value=figure, message=message)


def _kinds(alerts: Iterable[Alert]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((alert.kind, alert.severity) for alert in alerts))


def _urgency(alert: Alert) -> tuple[int, int, float, str]:
    return RANKS[alert.severity], _URGENCY.index(alert.kind), alert.size, alert.time


def _coming(config: Config, view: SymbolView, choice: Choice) -> Figures:
    track = view.tracks[choice.track(view)]
    symbols = view.book.figures.positions.sizes if view.book else [view.symbol]
    time = config.shared_timetable(symbols).after(view.last_bar.time if view.last_bar else 0)
    return {"time": format_time(time), "var": track.var[choice.level], "es": track.es[choice.level]}


def _book(figures: BookFigures, model: int, level: int) -> Figures:
    """The riskiest position first."""
    holdings, (var, es) = figures.holdings(), figures.losses[model, :, level].tolist()
    parts = zip(holdings.positions, figures.contributions[model, level].tolist(), strict=True)
    ranked = sorted(parts, key=lambda pair: -pair[1])
    return {
        "value": holdings.value,
        "basis": holdings.basis,
        "var": var * figures.value,
        "es": es * figures.value,
        "positions": [
            msgspec.structs.asdict(holding) | {"part": part, "money": part * figures.value}
            for holding, part in ranked
        ],
    }


def _column(config: Config, view: SymbolView, choice: Choice) -> int:
    return choice.track(view) * len(config.levels) + choice.level


def _row(config: Config, view: SymbolView, choice: Choice) -> Figures:
    last, outcomes = view.last_bar, view.trail.outcome[-1:, _column(config, view, choice)]
    return {
        "symbol": view.symbol,
        "isBook": view.book is not None,
        "time": format_time(last.time) if last else None,
        "change": last.bar_return if last else None,
        "breached": bool((outcomes == BREACH).any()),
        "limited": dict(_limited(config, view)),
        **_standing(config, view, view.tracks[choice.track(view)], choice.level),
    }


def _standing(config: Config, view: SymbolView, track: TrackView, j: int) -> Figures:
    drift = ("drift", track.model, config.levels[j])
    return {
        "var": track.var[j],
        "es": track.es[j],
        "correction": track.correction[j] if track.correction else None,
        "warmup": track.warmup_left,
        "evidence": track.drift[j],
        "drifting": any((alert.kind, alert.model, alert.level) == drift for alert in view.firing),
        **track.standing.coverage(j, "rolling")._asdict(),
        **track.scores.scores(j, "rolling")._asdict(),
    }
