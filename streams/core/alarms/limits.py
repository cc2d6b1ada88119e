"""Limits: a forecast of VaR or ES that is above what the desk allows."""

from collections.abc import Iterator, Mapping

import numpy as np

from backtest.verdicts import percent
from forecasters.protocol import Floats, Ints
from streams.core.alarms.alarm import Alarm, id_of, share, status_of
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.patterns import matches
from streams.core.times import show_time

RESOLVE_AT = 0.9
"""Of the limit. The gap keeps a figure that hovers there from flapping."""

_NAMES = {"var": "VaR", "es": "ES"}


class LimitWatch:
    """Every limit that matches a symbol applies to it, as an alarm of its own."""

    def __init__(self, symbol: str, config: Config) -> None:
        self._levels = config.levels
        alarms = (
            Alarm("limit", x.severity, symbol, m.label, x.level, None, x.measure, x.most)
            for x in config.limits
            for m in config.models
            if matches(x.symbols, symbol) and matches(x.models, m.label)
        )
        self._alarms = {id_of(alarm): alarm for alarm in alarms}

    def __bool__(self) -> bool:
        return bool(self._alarms)

    def check(
        self,
        model: str,
        time: Ints,
        var: Floats,
        es: Floats,
        firing: Mapping[str, Alert],
        occasion: str = "",
    ) -> Iterator[Alert]:
        """Row i of `var` and `es` was forecast after the bar at time[i]. NaN changes nothing."""
        for alarm_id, alarm in self._alarms.items():
            if alarm.model != model or alarm.level is None or alarm.limit is None:
                continue
            figures = (var if alarm.measure == "var" else es)[:, self._levels.index(alarm.level)]
            rows = np.flatnonzero((figures > alarm.limit) | (figures <= RESOLVE_AT * alarm.limit))
            above = figures[rows] > alarm.limit
            for row in rows[np.diff(above, prepend=alarm_id in firing)].tolist():
                when, figure = int(time[row]), float(figures[row])
                yield _alert(alarm, alarm.level, alarm.limit, when, figure, occasion)

    def withdrawn(self, time: int, firing: Mapping[str, Alert]) -> Iterator[Alert]:
        """Resolve what fires for a limit that is no longer in the settings."""
        for was in firing.values():
            if was.kind == "limit" and was.alarm_id not in self._alarms:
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
