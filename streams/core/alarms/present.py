"""The alarms that need a person now, each with its figure as it stands, and when that is worse."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backtest.verdicts import show_p
from streams.core.alarms.alarm import share
from streams.core.alarms.breaches import confirmed_breach
from streams.core.alarms.limits import RESOLVE_AT
from streams.core.messages import Alert, or_none
from streams.core.positions.currencies import show_money
from streams.core.scoring.forecast_history import BREACH
from streams.core.times import parse_time
from streams.core.views import SymbolView

WORSE = {
    "limit": 1.1,
    "breach": 1.1,
    "traffic_light": 1.1,
    "kupiec": 10.0,
    "christoffersen": 10.0,
}
"""An acknowledged alarm speaks again once its gauge has grown by this factor."""


class PresentAlarm(NamedTuple):
    alert: Alert
    figure: float | None = None
    """What the alert's `value` would be now. None if that is unknown, or does not change."""
    gauge: float | None = None
    """It grows as the alarm gets worse."""
    words: str = ""
    """A sentence that gives the present state."""

    @property
    def news(self) -> str:
        """The `words`, if the figure has moved since the alert."""
        is_same = self.figure is None or math.isclose(self.figure, self.alert.value or 0.0)
        return "" if is_same else self.words

    def is_worse_than(self, gauge: float | None) -> bool:
        if gauge is None or self.gauge is None or self.gauge <= gauge:
            return False
        return self.gauge >= WORSE.get(self.alert.kind, 1.0) * gauge * (1.0 - 1e-9)


def present_alarms(view: SymbolView) -> list[PresentAlarm]:
    """The open alarms that are actionable, and such a breach in the last closed bar."""
    return [measured(alert, view) for alert in standing_alerts(view) if alert.actionable]


def standing_alerts(view: SymbolView) -> list[Alert]:
    """Those that can be acknowledged. A confirmed breach stands until the next bar closes."""
    triage, breaches = view.table.triage, list(last_breaches(view))
    return [*view.firing, *map(triage.standing, breaches)] if triage else view.firing


def last_breaches(view: SymbolView) -> Iterator[Alert]:
    """At the alert level: a symbol's primary model's, or each of a portfolio's."""
    config, last = view.table.config, view.last_bar
    if view.book:
        yield from view.book.breaches
    elif last and last.bar_return is not None and config.alert_level in config.breach_levels:
        outcome, var = view.last_forecast(config.alert_column)
        if outcome == BREACH:
            yield confirmed_breach(view.symbol, config, last.time, last.price, last.bar_return, var)


def measured(alert: Alert, view: SymbolView) -> PresentAlarm:
    if alert.kind == "limit":
        return _of_limit(alert, view)
    if alert.status == "provisional":
        return _of_breach(alert, view)
    if alert.kind in ("kupiec", "christoffersen", "traffic_light", "drift"):
        return _of_test(alert, view)
    return PresentAlarm(alert)


def _of_limit(alert: Alert, view: SymbolView) -> PresentAlarm:
    config, figure, currency = view.table.config, None, ""
    if book := view.book:
        currency, whose = book.figures.positions.currency, (alert.measure, alert.model, alert.level)
        mine = (x for x in view.limit_usage() if (x.measure, x.model, x.level) == whose)
        values = (x.value for x in mine if x.limit == alert.threshold and x.value is not None)
        figure = max(values, default=None)
    elif alert.model and alert.level:
        model = view.model(alert.model)
        figures = model.es if alert.measure == "es" else model.var
        figure = or_none(figures[config.levels.index(alert.level)])
    if figure is None:
        return PresentAlarm(alert, None, alert.value)
    amount = share(figure) if alert.measure in ("var", "es") else show_money(figure, currency)
    most = alert.threshold or 0.0
    rest = f", and resolves at {RESOLVE_AT:.0%} of the limit" * (RESOLVE_AT * most < figure <= most)
    return PresentAlarm(alert, figure, max(figure, most), f"It is now {amount}{rest}.")


def _of_breach(alert: Alert, view: SymbolView) -> PresentAlarm:
    """The gauge is at least VaR, so a price that has come back must fall well beyond it again."""
    if book := view.book:
        change, value = book.in_bar().change, book.figures.value
        money = show_money(abs(change) * value, book.figures.positions.currency)
        amount = share(abs(change)) if np.isnan(value) else money
        words = f"It is now {'down' if change < 0 else 'up'} {amount}."
    elif (last := view.latest) and last.bar_return is not None:
        change = last.bar_return if last.time == parse_time(alert.time) else np.nan
        kind = "log return" if view.table.config.returns == "log" else "return"
        words = f"It is now at {last.price:.8g}, a {kind} of {share(change)}."
    else:
        change, words = np.nan, ""
    if np.isnan(change):
        return PresentAlarm(alert, None, alert.value)
    return PresentAlarm(alert, -change, max(-change, alert.threshold or 0.0), words)


def _of_test(alert: Alert, view: SymbolView) -> PresentAlarm:
    model = view.model(alert.model or "")
    level = view.table.config.levels.index(alert.level or 0.0)
    tests = model.coverage(level, alert.window or "all")
    if alert.kind == "drift":  # The evidence starts over each time that it reaches its threshold.
        restart = tests.observations - model.drift_age(level)
        return PresentAlarm(alert, None, float(restart), "As much evidence has built up again.")
    count = f"It is now breached on {tests.breaches:,} of {tests.observations:,} bars"
    if alert.kind == "traffic_light":
        return PresentAlarm(alert, None, tests.ae, f"{count}.")
    p = (tests.kupiec_p if alert.kind == "kupiec" else tests.christoffersen_p) or 0.0
    return PresentAlarm(alert, p, 1.0 / max(p, 1e-300), f"{count}, with a p-value of {show_p(p)}.")
