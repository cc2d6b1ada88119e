"""What the live page shows, as plain data. NaN becomes null in JSON."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import msgspec

from forecasters.portfolio import LABELS
from streams.core.alarms.alarm import share
from streams.core.alarms.prices import frozen
from streams.core.config import Config
from streams.core.messages import RANKS, Alert, or_none
from streams.core.patterns import matches
from streams.core.scoring.forecast_history import BREACH, CHART_BARS, PastForecasts
from streams.core.times import format_duration, format_time
from streams.core.valuation.limit_usage import limit_usage
from streams.core.views import ModelView, PortfolioView, SymbolView
from streams.delivery.log import Entry
from streams.delivery.selection import Selection
from streams.files.reading import name_some
from streams.hosts.cautions import symbol_cautions
from streams.hosts.host import Host, frozen_positions
from streams.web.pacing import paced

FEED_ALERTS = 50
MOST_IN_ATTENTION = 5

# From the least urgent. The first two fire on correct models too, and are only counted.
_URGENCY = (
    *("kupiec", "christoffersen", "traffic_light", "breach", "model_failing"),
    *("bad_price", "stale_position", "stale_feed", "frozen_price"),
    *("drift", "limit", "suspect_price", "symbol_halted"),
)
_ROUTINE = _URGENCY[:2]

Shown = dict[str, Any]


class Choice(NamedTuple):
    model: str
    book_model: str
    """A portfolio has models of its own."""
    level: int

    def model_of(self, view: SymbolView) -> ModelView:
        return view.model(self.book_model if view.table.config.is_for_portfolios else self.model)

    def given(self, config: Config) -> dict[str, str]:
        """The parameters that make another worker choose the same."""
        return self._asdict() | {"level": str(config.levels[self.level])}


def choose(config: Config, given: Mapping[str, str]) -> Choice:
    """The first, for one that this monitor lacks. The reply says which it is for."""

    def among(key: str, known: Sequence[str]) -> str:
        return given[key] if given.get(key) in known else known[0]

    models, levels = [m.label for m in config.models], [str(x) for x in config.levels]
    level = levels.index(among("level", levels))
    return Choice(among("model", models), among("book_model", LABELS[::-1]), level)


def rows(config: Config, views: list[SymbolView], choice: Choice) -> list[Shown]:
    """One worker's part of the table."""
    return [_row(config, view, choice) for view in paced(views)]


def board(config: Config, table: list[Shown], firing: list[Alert], choice: Choice) -> Shown:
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


def detail(config: Config, view: SymbolView, choice: Choice) -> Shown:
    assert view.history is not None
    history = PastForecasts._make(column[-CHART_BARS:] for column in view.history)
    model, level = choice.model_of(view).label, config.levels[choice.level]
    index = view.table.config.columns.labels.index(model)
    column = index * len(config.levels) + choice.level
    return {
        "chart": {
            "model": model,
            "level": str(level),
            "time": [format_time(time) for time in history.time.tolist()],
            "returns": history.returns.tolist(),
            **{key: getattr(history, key)[:, column].tolist() for key in ("var", "es", "outcome")},
            "next": _coming(config, view, choice),
            "limits": [
                [limit.measure, limit.most]
                for limit in config.limits
                if limit.level == level
                and not limit.is_money
                and matches(limit.symbols, view.symbol)
                and matches(limit.models, model)
            ],
        },
        "models": [
            {"model": each.label, **_standing(config, view, each, choice.level)}
            for each in view.models
        ],
        "book": _book(view.book, index, choice.level) if view.book else None,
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
    yield from host.watchdog.hangs.values()
    yield from host.retired_cautions()
    yield from filter(None, (reader.caution for reader in host.sources.values()))
    yield from symbol_cautions(views)
    yield from filter(None, [host.book_watch.trouble])
    for book, symbols in frozen_positions(host, views).items():
        yield f"The portfolio {book} holds a frozen price. {frozen(name_some(symbols))}"
    for worker in host.delivery_workers:
        if worker.error:
            yield f"Subscriber {worker.subscriber.name} is not getting alerts: {worker.error}."


def _limited(config: Config, view: SymbolView) -> Iterator[tuple[str, float | None]]:
    """For each limit that is firing, its alarm and the figure as it stands."""
    for alert in view.firing:
        if alert.measure in ("var", "es") and alert.level is not None:
            model = view.model(alert.model or "")
            figures = model.es if alert.measure == "es" else model.var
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


def _coming(config: Config, view: SymbolView, choice: Choice) -> Shown:
    model = choice.model_of(view)
    symbols = view.book.figures.positions.traded if view.book else [view.symbol]
    time = config.shared_timetable(symbols).after(view.last_bar.time if view.last_bar else 0)
    return {"time": format_time(time), "var": model.var[choice.level], "es": model.es[choice.level]}


def _book(book: PortfolioView, model: int, level: int) -> Shown:
    """The riskiest position first. A currency's risk is listed like a position."""
    figures, standing, now = book.figures, book.standing, book.in_bar()
    holdings, (var, es) = figures.holdings(), figures.losses[model, :, level].tolist()
    results = zip(holdings.positions, (now.gains * figures.value).tolist(), strict=True)
    held = {x.symbol: msgspec.structs.asdict(x) | {"pnl": pnl} for x, pnl in results}
    columns = figures.risk_weights.tolist(), figures.contributions[model, level].tolist()
    risks = [
        held.get(risk, {"symbol": risk, "pnl": None, "history": None})
        | {"weight": weight, "exposure": weight * figures.value}
        | {"part": part, "money": part * figures.value}
        for risk, weight, part in zip(figures.positions.risks, *columns, strict=True)
    ]
    chosen = LABELS[model], standing.config.levels[level]
    limits = limit_usage(standing.name, figures, now.change, standing.config)
    return {
        "value": holdings.value,
        "basis": holdings.basis,
        "currency": holdings.currency,
        "suspect": figures.is_suspect,
        "var": var * figures.value,
        "es": es * figures.value,
        "pnl": now.change * figures.value,
        "used": now.var_used(figures).item(model, level),
        "positions": sorted(risks, key=lambda risk: -risk["part"]),
        "children": [x for x in standing.children if (x.model, x.level) == chosen],
        "horizons": [x for x in figures.horizons(standing.config) if (x.model, x.level) == chosen],
        "stress": sorted(figures.stress_results(), key=lambda result: result.pnl or 0.0),
        "limits": [x for x in limits if x.model in (None, chosen[0])],
    }


def _row(config: Config, view: SymbolView, choice: Choice) -> Shown:
    last, model = view.last_bar, choice.model_of(view)
    return {
        "symbol": view.symbol,
        "isBook": view.book is not None,
        "time": format_time(last.time) if last else None,
        "change": last.bar_return if last else None,
        "breached": model.outcomes[choice.level] == BREACH,
        "limited": dict(_limited(config, view)),
        **_standing(config, view, model, choice.level),
    }


def _standing(config: Config, view: SymbolView, model: ModelView, j: int) -> Shown:
    drift = ("drift", model.label, config.levels[j])
    return {
        "var": model.var[j],
        "es": model.es[j],
        "suspect": view.is_suspect,
        "correction": model.correction[j] if model.correction else None,
        "warmup": model.warmup_left,
        "evidence": model.drift[j],
        "drifting": any((alert.kind, alert.model, alert.level) == drift for alert in view.firing),
        **model.coverage(j, "rolling")._asdict(),
        **model.scores(j, "rolling")._asdict(),
    }
