"""The alerts of the running tests and of the drift detector. Their rules are in `backtest`."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from backtest.compiled import Ints
from backtest.coverage import tail_of
from backtest.drift import DriftChange
from backtest.running import FIRE_BELOW, RESOLVE_FROM, AlarmChange
from backtest.verdicts import percent
from streams.core.alarms.alarm import Alarm, status_of
from streams.core.messages import Alert
from streams.core.times import show_length


class Tested(NamedTuple):
    """One model on a block of one symbol's bars."""

    symbol: str
    model: str
    levels: Sequence[float]
    time: Ints

    def alerts(
        self, changes: Iterable[AlarmChange], drifts: Iterable[DriftChange], false_alarm_every: int
    ) -> Iterator[Alert]:
        for change in changes:
            yield _backtest_alert(*self._where(change), change)
        for drift in drifts:
            yield _drift_alert(*self._where(drift), drift, false_alarm_every)

    def _where(self, change: AlarmChange | DriftChange) -> tuple[str, str, float, int]:
        return self.symbol, self.model, self.levels[change.level_index], int(self.time[change.row])


def _backtest_alert(symbol: str, model: str, level: float, time: int, change: AlarmChange) -> Alert:
    tests, p = change.coverage, None
    bars = f"{'the last' if change.span == 'rolling' else 'all'} {tests.observations:,} bars"
    expected = tests.observations * tail_of(level)
    if change.alarm == "traffic_light":
        finding = f"The traffic light is {tests.traffic_light}."
    elif change.alarm == "kupiec":
        p = tests.kupiec_p
        finding = f"That is too {'many' if tests.breaches > expected else 'few'}"
        finding = finding if change.firing else "That is plausible again"
        finding += f" (Kupiec p = {p:.2g})."
    else:
        p = tests.christoffersen_p
        finding = "Their number and spacing are "
        finding += "unlikely for a correct model" if change.firing else "plausible again"
        finding += f" (Christoffersen p = {p:.2g})."
    message = (
        f"{symbol}: the {percent(level)} VaR of {model} was breached on {tests.breaches:,} of "
        f"{bars}, against {expected:,.1f} expected. {finding}"
    )
    threshold = None if p is None else FIRE_BELOW if change.firing else RESOLVE_FROM
    alarm = Alarm(change.alarm, "warning", symbol, model, level, change.span)
    return alarm.alert(status_of(change.firing), time, message, p, threshold)


def _drift_alert(
    symbol: str, model: str, level: float, time: int, change: DriftChange, every: int
) -> Alert:
    if change.firing:
        bars = f"{change.breaches:,} of the last {change.bars:,} bars"
        expected = change.bars * tail_of(level)
        message = (
            f"{symbol}: {model} understates the risk at {percent(level)}. Its VaR was breached on "
            f"{bars if change.bars > 1 else 'the last bar'}, against "
            f"{expected:,.{2 if expected < 1 else 1}f} expected"
        )
        if change.es_ratio is not None:
            message += (
                f", and the losses beyond VaR were {change.es_ratio:,.1f} times what its ES "
                "allowed for"
            )
        message += f". A correct model does this at most once in {show_length(every)}."
    else:
        message = (
            f"{symbol}: the last {change.bars:,} bars give no new evidence that {model} "
            f"understates the risk at {percent(level)}."
        )
    alarm = Alarm("drift", "critical", symbol, model, level)
    return alarm.alert(status_of(change.firing), time, message, change.evidence, change.threshold)
