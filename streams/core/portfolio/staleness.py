"""The positions whose risk a portfolio's figures do not fully show, and the alarm about them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from forecasters.protocol import Flags, Floats, Ints
from streams.core.alarms.alarm import Alarm
from streams.core.config import Config
from streams.core.messages import Alert
from streams.core.positions.positions import Positions
from streams.core.valuation.layout import padded
from streams.core.valuation.market import Market

STALE_BARS = 5
MOST_NAMED = 5


class Staleness(NamedTuple):
    """By bar and position."""

    missing: Flags
    """It has no close for a bar in which its market was open."""
    quiet: Flags
    """It has had none for several bars."""
    unpriced: Flags
    history: Floats
    """How many of the window's returns it has."""
    short: Flags


def staleness(market: Market, config: Config, rows: int) -> Staleness:
    """After each of the last `rows` bars. A rate's fault is that of each position it converts."""
    layout, window = market.layout, config.portfolios.options.window
    missing, quiet, unpriced, unknown, history = _of_symbols(market, config, rows)

    def by_position(faults: Flags, *, or_proxy: bool = False) -> Flags:
        every = padded(faults, False)
        own = every[layout.own] & (
            every[layout.proxy] | (layout.proxy[:, None] < 0) | (not or_proxy)
        )
        rates = [np.any([faults[i] for i, _ in steps], axis=0) for steps in layout.rates]
        return np.asarray(own | np.array([*rates, every[-1]])[layout.currency]).T

    rates = [np.min([history[i] for i, _ in steps], axis=0) for steps in layout.rates]
    own = np.maximum(padded(history, window)[layout.own], padded(history, 0)[layout.proxy])
    history = np.minimum(own, np.array([*rates, np.full(rows, window)])[layout.currency]).T
    is_counted = layout.by_position(layout.lots.is_quantity[:, None].astype(float))[:, 0] > 0
    lacking = np.where(is_counted, by_position(unpriced), by_position(unknown, or_proxy=True))
    short = (history < window) & (np.arange(len(market.bars))[-rows:, None] >= window)
    return Staleness(by_position(missing), by_position(quiet), lacking, history, short)


def _of_symbols(
    market: Market, config: Config, rows: int
) -> tuple[Flags, Flags, Flags, Flags, Floats]:
    """By symbol and bar: missing, quiet, with no price, with no close at all, and its returns."""
    aligned, window, bars = market.aligned, config.portfolios.options.window, market.bars[-rows:]
    time, places = aligned.time[:, -rows:], np.arange(len(market.bars))[-rows:]
    missed = places + 1 - market.bars.searchsorted(time, "right")
    missing, quiet = missed > 0, missed >= min(STALE_BARS, window)
    for i in np.flatnonzero(missing.any(axis=1)).tolist() if config.calendars else ():
        if (timetable := config.timetable(market.layout.symbols[i])).has_calendar:
            for last in np.unique(time[i, missing[i]]).tolist():
                since, due = time[i] == last, [last]
                for _ in range(STALE_BARS):
                    due.append(timetable.after(due[-1]))
                missing[i, since], quiet[i, since] = bars[since] >= due[1], bars[since] >= due[-1]
    unknown = np.isnan(aligned.worth)
    history = (places - unknown.sum(axis=1, keepdims=True)).clip(0, window) * 1.0
    return missing, quiet, np.isnan(aligned.reference[:, -rows:]), unknown[:, -rows:], history


def stale_alerts(
    book: str,
    positions: Positions,
    bars: Ints,
    found: Staleness,
    named: set[str],
    window: int,
    occasion: str,
) -> Iterator[Alert]:
    """Keep in `named` the positions that the open alarm has named. A new one fires it again."""
    alarm, quiet = Alarm("stale_position", "warning", book), found.quiet
    names = np.array(list(positions.sizes), dtype=object)
    amiss = quiet | found.unpriced | found.short
    if positions.closed:
        amiss &= np.array([symbol not in positions.closed for symbol in positions.sizes])
    changes = np.flatnonzero(np.diff(amiss, axis=0, prepend=~amiss[:1]).any(axis=1))
    for row in changes.tolist():
        now, bar = set(names[amiss[row]]), int(bars[row])
        if now - named:
            priced = ~found.unpriced[row]
            faults = {
                "no price at all, so left out": ~priced,
                f"no price for {STALE_BARS} bars or more, so taken as unchanged": quiet[row]
                & priced,
                f"fewer than {window:,} returns, and the rest taken as zero": found.short[row]
                & priced,
            }
            listed = {why: names[has & amiss[row]] for why, has in faults.items()}
            parts = (f"{_named(some)}: {why}." for why, some in listed.items() if len(some))
            message = f"{book}: its VaR and ES may be too low. {' '.join(parts)}"
            yield alarm.alert("firing", bar, message, len(now), occasion=occasion)
            named |= now
        elif named and not now:
            message = f"{book}: every position has a recent price and a whole history again."
            yield alarm.alert("resolved", bar, message, 0, occasion=occasion)
            named.clear()


def _named(symbols: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(symbols) - MOST_NAMED:,} more" if len(symbols) > MOST_NAMED else ""
    return ", ".join(symbols[:MOST_NAMED]) + more
