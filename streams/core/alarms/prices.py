"""Alarms and cautions about closes that were used, though they are probably wrong."""

import math
import shlex
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from streams.core.alarms.alarm import Alarm, ended, id_of
from streams.core.bars.builder import Bars
from streams.core.bars.checks import FROZEN, JUMP, LEAST_JUMP, UNMOVED, WAS_UNMOVED, Checked
from streams.core.messages import Alert
from streams.core.times import BEFORE_ALL, parse_time, show_time

MOST_SUSPECTS = 50
"""Open on one symbol. Past that the oldest alarm ends, and the figures stay marked."""
_SPLITS = (1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)


def never_moved(names: str) -> str:
    return (
        f"The price of {names} has never moved, so there is no forecast: VaR would be zero. Check "
        "the feed. Forecasts begin with the first move."
    )


def frozen(names: str) -> str:
    return f"The price of {names} is frozen, so VaR and ES may be too low. Check the feed."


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
        still_open.append(alert := _suspect(symbol, bars, checked, i))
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
            f"{symbol}: by {show_time(time)}, the price had stayed at {close:.8g} for {run:,} "
            "bars, far longer than is usual for it. Each lowers its VaR and ES, and its "
            "portfolios'. Check the feed, and that a market which shuts has a --calendar."
        )
        is_unmoved = checked.has(UNMOVED)[i]
        yield alarm.alert("firing", time, never_moved(symbol) if is_unmoved else message, run)


def _suspect(symbol: str, bars: Bars, checked: Checked, i: int) -> Alert:
    bar, close, before = bars.time.item(i), bars.close.item(i), checked.previous.item(i)
    growth, when = bars.growth.item(i), show_time(bar)
    if _is_near(close, before):
        cause = (
            f"a declared split of {_ratio(growth * before / close)}, which the prices do not show"
        )
        undo = _command(symbol, "DATE_OF_SPLIT", "Adjusted already", "--split 1")
        remedies = [f"If they are adjusted already: {undo}"]
    elif (undone := checked.undoes.item(i)) != BEFORE_ALL:
        cause = f"that the closes from {show_time(undone)} on were wrong, and this one is right"
        mend = _command(symbol, f"{show_time(undone)} PRICE", "Wrong price")
        remedies = [f"If so, correct them all, with --file or one by one: {mend}"]
    else:
        # A tick out of hours is dated before its own bar.
        since = show_time(min(bar, bars.closed_at.item(i)))
        cause, remedies = _diagnose(symbol, when, since, close, growth)
    if checked.has(WAS_UNMOVED)[i]:
        cause += ", unless the closes before it are the wrong ones"
    message = (
        f"{symbol}: the close of {when}, {close:.8g}, follows {before:.8g}, and gives a return of "
        f"{growth - 1.0:+,.0%}. The likely cause is {cause}. It has been used, and the figures are "
        f"marked suspect. {' '.join(remedies)} "
        f"If the move was real: {_command(symbol, when, 'Checked', '--accept')}"
    )
    alarm = Alarm("suspect_price", "critical", symbol, bar=bar)
    return alarm.alert("firing", bar, message, close, before)


def _diagnose(
    symbol: str, when: str, since: str, close: float, growth: float
) -> tuple[str, list[str]]:
    """Give the likely cause, and the remedies with the likeliest first."""
    size, power = max(growth, 1.0 / growth), round(math.log10(growth))
    split = min(_SPLITS, key=lambda ratio: abs(math.log(size / ratio)))
    is_decimal = power != 0 and _is_near(growth, 10.0**power)
    # A fall of a third is as often real, so it must fit a split of 3:2 closely.
    is_split = _is_near(size, split) if split >= 2 else math.isclose(size, split, rel_tol=0.03)
    ratio = _ratio(split if growth < 1.0 else 1.0 / split)
    price = f"{close / 10.0**power:.10g}" if is_decimal else "PRICE"
    mend = f"If it is wrong: {_command(symbol, f'{when} {price}', 'Wrong price')}"
    declare = [f"If it is a split: {_command(symbol, since, 'Split', f'--split {ratio}')}"]
    if is_decimal:
        units = "pence and pounds mixed up, or " * (abs(power) == 2)
        return f"{units}a misplaced decimal point", [mend, *declare * is_split]
    if is_split:
        return f"a {ratio} split that was not declared, or a wrong price", [*declare, mend]
    return "a wrong price or a real shock, as no split fits", [mend]


def _is_near(one: float, other: float) -> bool:
    """Whether an ordinary bar's move could be all that parts them."""
    return abs(math.log(one / other)) < LEAST_JUMP / 2


def _ratio(new_for_old: float) -> str:
    return f"{new_for_old:.4g}:1" if new_for_old > 1.0 else f"1:{1.0 / new_for_old:.4g}"


def _command(symbol: str, arguments: str, reason: str, flag: str = "") -> str:
    """Safe to paste into a shell, whatever the symbol."""
    what = f"{shlex.quote(symbol)} {arguments}"
    options = f"{flag} --reason {shlex.quote(reason)}".lstrip()
    words = f"{options} -- {what}" if symbol.startswith("-") else f"{what} {options}"
    return f"`tailgauge correct {words}`."
