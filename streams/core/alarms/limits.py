"""Limits: a forecast of VaR or ES that is above what the desk allows."""

from collections.abc import Iterator, Mapping

import numpy as np

from backtest.verdicts import percent
from forecasters.protocol import Floats, Ints
from streams.core.alarms.alarm import Alarm, id_of, share, status_of
from streams.core.config import Config, Limit
from streams.core.messages import Alert
from streams.core.patterns import matches
from streams.core.times import show_time

RESOLVE_AT = 0.9
"""Of the limit. The gap keeps a figure that hovers there from flapping."""

_NAMES = {"var": "VaR", "es": "ES"}


def no_bands(columns: int) -> Floats:
    """By lower or upper bound, VaR or ES, and column."""
    return np.array([np.full((2, columns), -np.inf), np.full((2, columns), np.inf)])


class LimitAlarms:
    """Every limit that matches a symbol applies to it, as an alarm of its own."""

    def __init__(self, symbol: str, config: Config) -> None:
        self._columns = len(config.columns.tails)
        self._limits: dict[str, tuple[Alarm, Limit, int, int]] = {}
        """By alarm id: the alarm, its limit, and where its figure is, by VaR or ES and column."""
        for x in config.limits:
            for i, label in enumerate(config.columns.labels):
                if matches(x.symbols, symbol) and matches(x.models, label):
                    alarm = Alarm(
                        "limit", x.severity, symbol, label, x.level, None, x.measure, x.most
                    )
                    column = config.columns.cells(i).start + config.levels.index(x.level)
                    self._limits[id_of(alarm)] = alarm, x, int(x.measure == "es"), column

    def bands(self, firing: Mapping[str, Alert]) -> Floats:
        """A figure above the lower bound, and not above the upper, changes no alarm."""
        bands = no_bands(self._columns)
        for alarm_id, (_, limit, part, j) in self._limits.items():
            if alarm_id in firing:
                bands[0, part, j] = max(bands[0, part, j], RESOLVE_AT * limit.most)
            else:
                bands[1, part, j] = min(bands[1, part, j], limit.most)
        return bands

    def check(
        self,
        model: str,
        time: Ints,
        figures: Floats,
        firing: Mapping[str, Alert],
        occasion: str = "",
    ) -> Iterator[Alert]:
        """`figures` were made after each bar: by VaR or ES, bar and column. NaN is skipped."""
        for alarm_id, (alarm, limit, part, j) in self._limits.items():
            if alarm.model != model:
                continue
            path = figures[part, :, j]
            bars = np.flatnonzero((path > limit.most) | (path <= RESOLVE_AT * limit.most))
            for bar in bars[np.diff(path[bars] > limit.most, prepend=alarm_id in firing)].tolist():
                yield _alert(
                    alarm, limit.level, limit.most, time.item(bar), path.item(bar), occasion
                )

    def dropped(self, firing: Mapping[str, Alert]) -> list[Alert]:
        """The open alerts of limits that are no longer in the settings."""
        return [x for x in firing.values() if x.kind == "limit" and x.alarm_id not in self._limits]

    def withdraw(self, time: int, firing: Mapping[str, Alert]) -> Iterator[Alert]:
        for was in self.dropped(firing):
            alarm = Alarm.of(was)
            message = (
                f"{was.symbol}: the limit of {share(was.threshold or 0)} on the "
                f"{_figure(alarm, was.level or 0)} is no longer set."
            )
            yield alarm.alert("resolved", time, message, None, was.threshold)


def _figure(alarm: Alarm, level: float) -> str:
    return f"{percent(level)} {_NAMES[alarm.measure or 'var']} of {alarm.model}"


def _alert(
    alarm: Alarm, level: float, limit: float, time: int, figure: float, occasion: str
) -> Alert:
    message = (
        f"{alarm.symbol}: after the bar of {show_time(time)}, the {_figure(alarm, level)} is "
        f"{share(figure)}, {'above' if figure > limit else 'back under'} its limit of "
        f"{share(limit)}."
    )
    return alarm.alert(status_of(figure > limit), time, message, figure, limit, occasion)
