"""Alarms put into words."""

import hashlib

import msgspec

from backtest.running import AlarmChange, Span
from streams.core.messages import Alert
from streams.core.times import format_time, show_time


def backtest_alert(symbol: str, model: str, level: float, time: int, change: AlarmChange) -> Alert:
    tests = change.coverage
    bars = f"{'the last' if change.span == 'rolling' else 'all'} {tests.observations:,} bars"
    expected = tests.observations * (1.0 - level)
    if change.alarm == "traffic_light":
        finding = f"The traffic light is {tests.traffic_light}."
    elif change.alarm == "kupiec":
        finding = f"That is too {'many' if tests.breaches > expected else 'few'}"
        finding = finding if change.firing else "That is plausible again"
        finding += f" (Kupiec p = {tests.kupiec_p:.2g})."
    else:
        finding = "Their number and spacing are "
        finding += "unlikely for a correct model" if change.firing else "plausible again"
        finding += f" (Christoffersen p = {tests.christoffersen_p:.2g})."
    message = (
        f"{symbol}: the {level * 100:.10g}% VaR of {model} was breached on {tests.breaches:,} of "
        f"{bars}, against {expected:,.1f} expected. {finding}"
    )
    return _alert(change.alarm, change.firing, symbol, model, level, change.span, time, message)


def bad_price_alert(symbol: str, time: int, price: float, *, firing: bool) -> Alert:
    message = (
        f"{symbol}: the price {price:g} at {show_time(time)} gives no return and was left out. "
        "VaR and ES do not reflect it."
        if firing
        else f"{symbol}: prices are usable again. The bar of {show_time(time)} closed at {price:g}."
    )
    return _alert("bad_price", firing, symbol, None, None, None, time, message)


def _alert(
    kind: str,
    firing: bool,
    symbol: str,
    model: str | None,
    level: float | None,
    window: Span | None,
    time: int,
    message: str,
) -> Alert:
    identity = msgspec.json.encode([kind, firing, symbol, model, level, window, time])
    return Alert(
        id=hashlib.sha256(identity).hexdigest()[:32],
        kind=kind,
        severity="warning",
        status="firing" if firing else "resolved",
        symbol=symbol,
        model=model,
        level=level,
        window=window,
        time=format_time(time),
        message=message,
    )
