"""Tell of a correction: one alert of its own, and one for each alarm or breach that it changes."""

from collections.abc import Iterator, Sequence

import numpy as np

from backtest.verdicts import percent
from streams.core.alarms.alarm import Alarm, ended, reissued
from streams.core.alarms.breaches import breach_alarm
from streams.core.config import Config
from streams.core.corrections.rerun import Rerun, Run
from streams.core.ingest.corrections import signature
from streams.core.messages import Alert, Status
from streams.core.state.entries import outcomes_of
from streams.core.state.schema import AuditEntry
from streams.core.times import parse_time, show_time

MOST_SPELT_OUT = 3

Breach = tuple[int, str, float]
"""A bar, a model and a level."""


def reconcile(
    before: Sequence[Alert], after: Sequence[Alert], time: int, occasion: str
) -> tuple[list[Alert], list[Alert]]:
    """Give the open alerts from now on, and the news.

    An alarm that goes on firing has no news, but its open alert takes the right date and figures.
    """
    were, are = ({alert.alarm_id: alert for alert in alerts} for alerts in (before, after))
    ends = [end(was, time, occasion) for key, was in were.items() if key not in are]
    new = [reissued(x, parse_time(x.time), occasion) for key, x in are.items() if key not in were]
    return [*(are[key] for key in were if key in are), *new], ends + new


def end(was: Alert, time: int, occasion: str) -> Alert:
    message = f"{was.symbol}: after a correction, this is no longer so. {was.message}"
    if was.kind == "suspect_price":
        message = (
            f"{was.symbol}: the close of {show_time(parse_time(was.time))} is no longer suspect."
        )
    return ended(was, time, message, occasion)


def breaches_of(runs: Sequence[Run] | Sequence[Rerun]) -> set[Breach]:
    return {
        (run.entries["bar"].item(i), *columns[j])
        for run in runs
        for columns in [run.setup.columns]
        for i, j in np.argwhere(outcomes_of(run.entries)[1]).tolist()
    }


def of_breaches(
    symbol: str, breaches: set[Breach], status: Status, config: Config, occasion: str
) -> Iterator[Alert]:
    """Withdraw those that did not happen after all, or confirm those that have come to light."""
    verb = "no longer breaches" if status == "withdrawn" else "now breaches"
    for bar, model, level in sorted(breaches):
        if level in config.breach_levels:
            message = (
                f"{symbol}: after a correction, the bar of {show_time(bar)} {verb} the "
                f"{percent(level)} VaR of {model}."
            )
            yield breach_alarm(symbol, model, level).alert(status, bar, message, occasion=occasion)


def correction_alert(
    symbol: str, audit: list[AuditEntry], restated: int, breaches: tuple[int, int], occasion: str
) -> Alert:
    """`breaches` are how many have gone, and how many have come to light."""
    changes = "; ".join(map(describe_change, audit[:MOST_SPELT_OUT]))
    more = f"; and {len(audit) - MOST_SPELT_OUT:,} more" * (len(audit) > MOST_SPELT_OUT)
    message = (
        f"{symbol}: {changes}{more}. Bars restated: {restated:,}. Breaches withdrawn: "
        f"{breaches[0]:,}, and found: {breaches[1]:,}. Reason: {audit[0].reason.rstrip('.')}. "
        + signature(audit[0].id)
    )
    alarm, first = Alarm("correction", "warning", symbol), audit[0]
    return alarm.alert("confirmed", first.time, message, first.new_price, first.old_price, occasion)


def partly_restated(book: str, symbol: str, time: int, occasion: str) -> Alert:
    message = (
        f"{book}: its window has the corrected closes of {symbol}, but its returns and backtests "
        f"up to {show_time(time)} cannot be restated. Replay the corrected tape for those."
    )
    return Alarm("correction", "warning", book).alert("confirmed", time, message, occasion=occasion)


def describe_change(entry: AuditEntry) -> str:
    when, old, new = show_time(entry.time), entry.old_price, entry.new_price
    if entry.split is not None:
        return f"a split of {entry.split:.10g} for 1 counts from {when}"
    if entry.is_acceptance:
        return f"the close of {when}, {old:.10g}, is accepted as right"
    if old is None:
        return f"a close of {new:.10g} is added at {when}"
    if new is None:
        return f"the close of {when}, {old:.10g}, is removed"
    return f"the close of {when} is corrected from {old:.10g} to {new:.10g}"
