"""What the page shows of the chosen symbol or portfolio: its chart, its models and its alarms."""

from typing import Any

from streams.core.alarms.present import standing_alerts
from streams.core.patterns import matches
from streams.core.scoring.forecast_history import CHART_BARS, PastForecasts
from streams.core.times import format_time
from streams.core.views import ModelView, SymbolView
from streams.web.page import portfolio
from streams.web.page.attention import Standing, by_urgency
from streams.web.page.choice import Choice, primary_of
from streams.web.page.warm_up import warm_up_backtest, with_warm_up


def detail(view: SymbolView, choice: Choice) -> dict[str, Any]:
    model, j = choice.model_of(view), choice.level
    return {
        "chart": _chart(view, model, j),
        "primary": primary_of(view),
        "models": [
            {"model": each.label, **forecast_and_backtest(view, each, j), **_tests(view, each, j)}
            for each in view.models
        ],
        "alarms": by_urgency(Standing.of(alert, view) for alert in standing_alerts(view)),
        "book": portfolio.detail(view, model.label, j) if view.book else None,
    }


def forecast_and_backtest(view: SymbolView, model: ModelView, j: int) -> dict[str, Any]:
    """`j` is the level's index. Until the live backtest is long enough, it is the warm-up's."""
    warm_up, live = warm_up_backtest(view, model.label, j), model.coverage(j, "rolling")
    coverage = warm_up.coverage if warm_up else live
    drift = "drift", model.label, view.table.config.levels[j]
    return {
        "var": model.var[j],
        "es": model.es[j],
        "suspect": view.is_suspect,
        "readyIn": model.warmup_left,
        "breaches": coverage.breaches,
        "observations": coverage.observations,
        "light": coverage.traffic_light,
        "isWarmUp": warm_up is not None,
        "drift": model.drift[j] if live.observations else None,
        "drifting": any((alert.kind, alert.model, alert.level) == drift for alert in view.firing),
    }


def _tests(view: SymbolView, model: ModelView, j: int) -> dict[str, Any]:
    live = model.coverage(j, "rolling")
    coverage, scores = warm_up_backtest(view, model.label, j) or (live, model.scores(j, "rolling"))
    return {
        "ae": coverage.ae,
        "kupiec": coverage.kupiec_p,
        "christoffersen": coverage.christoffersen_p,
        **scores._asdict(),
        "live": (live.breaches, live.observations),
        "correction": model.correction[j] if model.correction else None,
        "lead": model.lead,
    }


def _chart(view: SymbolView, model: ModelView, j: int) -> dict[str, Any]:
    config, level = view.table.config, view.table.config.levels[j]
    history = PastForecasts._make(column[-CHART_BARS:] for column in with_warm_up(view))
    column = config.columns.cells(config.columns.labels.index(model.label)).start + j
    symbols = view.book.figures.positions.traded if view.book else [view.symbol]
    coming = config.shared_timetable(symbols).after(view.last_bar.time if view.last_bar else 0)
    return {
        "model": model.label,
        "level": str(level),
        "time": [format_time(time) for time in history.time.tolist()],
        "returns": history.returns.tolist(),
        **{key: getattr(history, key)[:, column].tolist() for key in ("var", "es", "outcome")},
        "next": {"time": format_time(coming), "var": model.var[j], "es": model.es[j]},
        "limits": [
            [limit.measure, limit.most]
            for limit in config.limits
            if limit.level == level
            and not limit.is_money
            and matches(limit.symbols, view.symbol)
            and matches(limit.models, model.label)
        ],
    }
