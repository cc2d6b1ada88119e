"""The alerts of the running tests, of drift and of challengers. Their rules are in `backtest`."""

from backtest.challengers import THRESHOLD, ChallengerWin
from backtest.coverage import tail_of
from backtest.drift import DriftChange
from backtest.running import FIRE_BELOW, RESOLVE_FROM, AlarmChange
from backtest.verdicts import percent, show_p
from streams.core.alarms.alarm import Alarm, status_of
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.times import show_length


def statistical_alert(
    symbol: str,
    model: str,
    level: float,
    time: int,
    change: AlarmChange | DriftChange,
    false_alarm_every: int,
) -> Alert:
    if isinstance(change, DriftChange):
        return _drift_alert(symbol, model, level, time, change, false_alarm_every)
    return _backtest_alert(symbol, model, level, time, change)


def challenger_alert(symbol: str, time: int, win: ChallengerWin, config: Config) -> Alert:
    model, level = config.columns.every_label[win.column], config.alert_level
    setting = "primary_portfolio_model" if config.is_for_portfolios else "primary_model"
    message = (
        f"{symbol}: {model} has been clearly better than the primary model, "
        f"{config.columns.labels[config.primary]}. Over {win.bars:,} bars, the quantile score of "
        f"its {percent(level)} VaR is {win.saving:.1%} lower. A model that is no better has at "
        f"most a {1 / THRESHOLD:.0%} chance of ever getting this far. Consider it for "
        f"{setting}."
    )
    alarm = Alarm("challenger", "info", symbol, model, level)
    return alarm.alert("confirmed", time, message, win.evidence, THRESHOLD)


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
        finding += f" (Kupiec {_shown(p)})."
    else:
        p = tests.christoffersen_p
        finding = "Their number and spacing are "
        finding += "unlikely for a correct model" if change.firing else "plausible again"
        finding += f" (Christoffersen {_shown(p)})."
    message = (
        f"{symbol}: the {percent(level)} VaR of {model} was breached on {tests.breaches:,} of "
        f"{bars}, against {expected:,.1f} expected. {finding}"
    )
    threshold = None if p is None else FIRE_BELOW if change.firing else RESOLVE_FROM
    alarm = Alarm(change.alarm, "warning", symbol, model, level, change.span)
    return alarm.alert(status_of(change.firing), time, message, p, threshold)


def _shown(p: float | None) -> str:
    text = show_p(p or 0.0)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def _drift_alert(
    symbol: str, model: str, level: float, time: int, change: DriftChange, every: int
) -> Alert:
    if change.firing:
        expected = change.bars * tail_of(level)
        bars = (
            f"{change.breaches:,} of the last {change.bars:,} bars, against "
            f"{expected:,.{2 if expected < 1 else 1}f} expected"
        )
        message = (
            f"{symbol}: {model} understates the risk at {percent(level)}. Its VaR was breached on "
            f"{bars if change.bars > 1 else 'the last bar'}"
        )
        if change.es_ratio is not None:
            loss = "those losses averaged" if change.breaches > 1 else "that loss was"
            message += f", and {loss} {change.es_ratio:,.2f} times its ES"
        message += f". A correct model does this at most once in {show_length(every)}."
    else:
        message = (
            f"{symbol}: the last {change.bars:,} bars give no new evidence that {model} "
            f"understates the risk at {percent(level)}."
        )
    alarm = Alarm("drift", "critical", symbol, model, level)
    return alarm.alert(status_of(change.firing), time, message, change.evidence, change.threshold)
