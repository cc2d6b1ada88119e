"""Alarms and cautions about closes that were used, though they are probably wrong."""

import math
import shlex
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from streams.core.alarms.alarm import Alarm, ended, id_of
from streams.core.bars.builder import Bars
from streams.core.bars.checks import FROZEN, JUMP, LEAST_JUMP, UNMOVED, Checked
from streams.core.messages import Alert
from streams.core.times import parse_time, show_time

MOST_SUSPECTS = 50
"""Open on one symbol. Past that the oldest alarm ends, and the figures stay marked."""
_SPLITS = (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)


def never_moved(names: str) -> str:
    return (
        f"The price of {names} has never moved, so there is no forecast: VaR would be zero. Check "
        "the feed. Forecasts begin with the first move."
    )


def repeated_weekends(names: str) -> str:
    return (
        f"The weekend prices of {names} only repeat Friday's, which makes VaR and ES too low. Pass "
        "the exchange's hours, such as --calendar XNYS, or --calendar 24/5 for currencies."
    )


def suspects(firing: Iterable[Alert]) -> dict[int, Alert]:
    """The open alerts of suspect closes, by bar, the oldest first."""
    return dict(sorted((parse_time(x.time), x) for x in firing if x.kind == "suspect_price"))


def price_alerts(
    symbol: str, bars: Bars, checked: Checked, firing: Mapping[str, Alert]
) -> Iterator[Alert]:
    """Of one symbol's scored bars."""
    still_open = list(suspects(firing.values()).values())
    for i in checked.has(JUMP).nonzero()[0].tolist():
        still_open.append(alert := _suspect(symbol, bars, i))
        yield alert
        if len(still_open) > MOST_SUSPECTS:
            oldest = still_open.pop(0)
            message = (
                f"{symbol}: the close of {show_time(parse_time(oldest.time))} is still in its "
                f"figures, but {MOST_SUSPECTS} later ones are suspect too. Mend its feed."
            )
            yield ended(oldest, bars.time.item(i), message, "")

    alarm, is_frozen = Alarm("frozen_price", "warning", symbol), checked.has(FROZEN)
    for i in np.diff(is_frozen, prepend=id_of(alarm) in firing).nonzero()[0].tolist():
        time, close, run = bars.time.item(i), bars.close.item(i), checked.runs.item(i)
        if not is_frozen[i]:
            message = f"{symbol}: the price moves again, to {close:.8g} at {show_time(time)}."
            yield alarm.alert("resolved", time, message)
            continue
        message = (
            f"{symbol}: the price has stayed at {close:.8g} for {run:,} bars, far longer than is "
            "usual for it, and VaR and ES fall with each. Check the feed. If the market is shut, "
            "pass its --calendar."
        )
        is_unmoved = checked.has(UNMOVED)[i]
        yield alarm.alert("firing", time, never_moved(symbol) if is_unmoved else message, run)


def _suspect(symbol: str, bars: Bars, i: int) -> Alert:
    bar, close, growth = bars.time.item(i), bars.close.item(i), bars.growth.item(i)
    size = max(growth, 1.0 / growth)
    power, split = round(math.log10(growth)), min(_SPLITS, key=lambda x: abs(math.log(size / x)))
    is_decimal = power != 0 and abs(math.log(growth) - power * math.log(10.0)) < LEAST_JUMP / 2
    is_split = abs(math.log(size / split)) < (0.05 if split < 2 else LEAST_JUMP / 2)
    ratio = f"{split:g}:1" if growth < 1.0 else f"1:{split:g}"
    if is_decimal:
        cause = "pence and pounds mixed up, or " * (abs(power) == 2) + "a misplaced decimal point"
    elif is_split:
        cause = f"a {ratio} split that was not declared"
    else:
        cause = "a wrong price, or another instrument's"
    price = f"{close / 10.0**power:.10g}" if is_decimal else "PRICE"
    remedies = [f"If it is wrong: {_command(symbol, bar, 'Wrong price', price=price)}"]
    if is_split:
        since = min(bar, bars.closed_at.item(i))  # A tick out of hours is before its own bar.
        command = _command(symbol, since, "Split", flag=f"--split {ratio}")
        remedies.insert(int(is_decimal), f"If it is a split: {command}")
    remedies.append(f"If it is right: {_command(symbol, bar, 'Checked', flag='--accept')}")
    message = (
        f"{symbol}: the close of {show_time(bar)}, {close:.8g}, is {growth:.3g} times the one "
        f"before. The likely cause is {cause}. It has been used, and the figures are marked "
        f"suspect. {' '.join(remedies)}"
    )
    alarm = Alarm("suspect_price", "warning", symbol, bar=bar)
    return alarm.alert("firing", bar, message, close, close / growth)


def _command(symbol: str, time: int, reason: str, *, price: str = "", flag: str = "") -> str:
    """Safe to paste into a shell, whatever the symbol."""
    what = f"{shlex.quote(symbol)} {show_time(time)} {price}".rstrip()
    options = f"{flag} --reason {shlex.quote(reason)}".lstrip()
    words = f"{options} -- {what}" if symbol.startswith("-") else f"{what} {options}"
    return f"`tailgauge correct {words}`."
