"""A symbol whose own processing has raised an error. It is halted, and the others go on.

Its memory may be half changed, so nothing more of it is stored. At the next recovery it carries on
from its last checkpoint.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from streams.core.alarms.alarm import Alarm, ended
from streams.core.messages import Alert
from streams.core.symbol import SymbolView
from streams.core.times import show_time

REMEDY = "Restart its worker to resume it from its last checkpoint, or retire it to start afresh."


def quarantine_alert(symbol: str, time: int, cause: str) -> Alert:
    message = f"{symbol} is halted, and has no VaR or ES, after this error: {cause}. {REMEDY}"
    return Alarm("symbol_halted", "critical", symbol).alert("firing", time, message)


def halted_view(before: SymbolView, alert: Alert, columns: int) -> SymbolView:
    """With no figures, which would go out of date."""
    tracks = before.tracks.with_figures(np.full((2, columns), np.nan))
    return before._replace(tracks=tracks, firing=[*before.firing, alert], book=None)


def resumption(told: Iterable[Alert], stored: SymbolView | None, time: int) -> Iterator[Alert]:
    """End the alarms that were `told` while it was halted, and that its checkpoint lacks."""
    kept = {alert.alarm_id for alert in (stored.firing if stored else ())}
    last = stored and stored.last_bar
    since = f"after the bar of {show_time(last.time)}" if last else "from the first"
    for alert in told:
        if alert.alarm_id not in kept:
            message = (
                f"{alert.symbol} has resumed from its last checkpoint. Its ticks {since} are lost "
                "to it, even those that were accepted, so its next return spans them."
            )
            yield ended(alert, time, message, "resumed")
