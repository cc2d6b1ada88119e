"""Limits: a forecast of VaR or ES that is above what the desk allows."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from backtest.verdicts import percent
from forecasters.protocol import Floats, Ints
from streams.core.alarms.alarm import Alarm, id_of, share, status_of
from streams.core.config import Config, Limit
from streams.core.messages import Alert
from streams.core.patterns import matches
from streams.core.positions.currencies import show_money
from streams.core.stress.scenarios import worst_loss
from streams.core.times import show_time
from streams.core.valuation.figures import Figures

RESOLVE_AT = 0.9
"""Of the limit. The gap keeps a figure that hovers there from flapping."""


def no_bands(columns: int) -> Floats:
    """By lower or upper bound, VaR or ES, and column."""
    return np.array([np.full((2, columns), -np.inf), np.full((2, columns), np.inf)])


class LimitAlarms:
    """Every limit that matches a symbol applies to it, as an alarm of its own."""

    def __init__(self, symbol: str, config: Config) -> None:
        self._columns = len(config.columns.tails)
        self._limits: dict[str, tuple[Alarm, Limit, int]] = {}
        """By alarm id: the alarm, its limit, and the column of its figure."""
        self.on_loss: list[Alarm] = []
        """Of a portfolio's limits on its loss within a bar."""
        self._on_stress: dict[Alarm, list[Limit]] = {}
        for x in (limit for limit in config.limits if matches(limit.symbols, symbol)):
            if x.is_money and not config.is_for_portfolios:
                continue
            alarm = Alarm("limit", x.severity, symbol, None, x.level, None, x.measure, x.most)
            if x.measure == "stress_money":
                self._on_stress.setdefault(alarm, []).append(x)
                continue
            if x.level is None:
                self.on_loss += [alarm] * (alarm not in self.on_loss)
                continue
            for i, label in enumerate(config.columns.labels):
                if matches(x.models, label):
                    column = config.columns.cells(i).start + config.levels.index(x.level)
                    alarm = alarm._replace(model=label)
                    self._limits[id_of(alarm)] = alarm, x, column

    def bands(self, firing: Mapping[str, Alert]) -> Floats:
        """A fraction above the lower bound, and not above the upper, changes no alarm."""
        bands = no_bands(self._columns)
        for alarm_id, (_, limit, j) in self._limits.items():
            if limit.is_money:
                continue
            if alarm_id in firing:
                bands[0, limit.part, j] = max(bands[0, limit.part, j], RESOLVE_AT * limit.most)
            else:
                bands[1, limit.part, j] = min(bands[1, limit.part, j], limit.most)
        return bands

    def check(
        self,
        model: str,
        time: Ints,
        figures: Floats,
        firing: Mapping[str, Alert],
        occasion: str = "",
        currency: str | None = None,
    ) -> Iterator[Alert]:
        """`figures` were made after each bar: by VaR or ES, bar and column. NaN is skipped.

        With a `currency`, which may be empty, they are money, and the limits on that are checked.
        """
        for alarm_id, (alarm, limit, j) in self._limits.items():
            if alarm.model != model or limit.is_money != (currency is not None):
                continue
            path = figures[limit.part, :, j]
            for bar in _crossings(path, limit.most, is_firing=alarm_id in firing):
                yield _alert(alarm, time.item(bar), path.item(bar), occasion, currency or "")

    def check_stress(
        self, time: Ints, figures: Sequence[Figures], firing: Mapping[str, Alert], occasion: str
    ) -> Iterator[Alert]:
        """A portfolio had these `figures` after each bar."""
        for alarm, limits in self._on_stress.items():
            most, choices = limits[0].most, [limit.scenarios for limit in limits]
            worst = [worst_loss(x.stress, x.value, most, *choices) for x in figures]
            path = np.array([each.loss for each in worst])
            for bar in _crossings(path, most, is_firing=id_of(alarm) in firing):
                currency, scenario = figures[bar].positions.currency, worst[bar].scenario
                yield _alert(alarm, time.item(bar), path.item(bar), occasion, currency, scenario)

    def dropped(self, firing: Mapping[str, Alert]) -> list[Alert]:
        """The open alerts of limits that are no longer in the settings."""
        limits = [
            x for x in firing.values() if x.kind == "limit" and x.alarm_id not in self._limits
        ]
        return [
            alert for alert in limits if Alarm.of(alert) not in [*self.on_loss, *self._on_stress]
        ]

    def withdraw(self, time: int, firing: Mapping[str, Alert]) -> Iterator[Alert]:
        for was in self.dropped(firing):
            alarm = Alarm.of(was)
            message = (
                f"{was.symbol}: the limit of {_amount(alarm, was.threshold or 0, '')} on the "
                f"{_figure(alarm)} is no longer set."
            )
            yield alarm.alert("resolved", time, message, None, was.threshold)


def _crossings(path: Floats, most: float, *, is_firing: bool) -> list[int]:
    """Where the alarm fires or resolves. NaN is skipped."""
    bars = np.flatnonzero((path > most) | (path <= RESOLVE_AT * most))
    changes: list[int] = bars[np.diff(path[bars] > most, prepend=is_firing)].tolist()
    return changes


def _figure(alarm: Alarm, scenario: str | None = None) -> str:
    if alarm.measure == "stress_money":
        return f"loss in the scenario {scenario!r}" if scenario else "loss under stress"
    if alarm.level is None:
        return "loss within a bar"
    name = "ES" if alarm.measure in ("es", "es_money") else "VaR"
    return f"{percent(alarm.level)} {name} of {alarm.model}"


def _amount(alarm: Alarm, figure: float, currency: str) -> str:
    return share(figure) if alarm.measure in ("var", "es") else show_money(figure, currency)


def _alert(
    alarm: Alarm,
    time: int,
    figure: float,
    occasion: str,
    currency: str,
    scenario: str | None = None,
) -> Alert:
    limit = alarm.limit or 0.0
    message = (
        f"{alarm.symbol}: after the bar of {show_time(time)}, the {_figure(alarm, scenario)} is "
        f"{_amount(alarm, figure, currency)}, {'above' if figure > limit else 'back under'} its "
        f"limit of {_amount(alarm, limit, currency)}."
    )
    return alarm.alert(status_of(figure > limit), time, message, figure, limit, occasion)
