"""The alerts of a symbol whose own processing has raised an error. The other symbols go on.

A quarantined symbol's state may be half changed, so no more of it is stored. At the next recovery
it carries on from its last checkpoint. Its messages call it halted.
"""

from collections.abc import Iterable, Iterator

from streams.core.alarms.alarm import Alarm, ended
from streams.core.messages import Alert
from streams.core.times import show_time
from streams.core.views import SymbolView

REMEDY = "Restart its worker to resume it from its last checkpoint, or retire it to start afresh."


def quarantine_alert(symbol: str, time: int, cause: str) -> Alert:
    message = f"{symbol} is halted, and has no VaR or ES, after this error: {cause}. {REMEDY}"
    return Alarm("symbol_halted", "critical", symbol).alert("firing", time, message)


def resumption(
    open_alerts: Iterable[Alert], stored: SymbolView | None, time: int
) -> Iterator[Alert]:
    """End the alarms that were open while it was quarantined, and that its checkpoint lacks."""
    kept = {alert.alarm_id for alert in (stored.firing if stored else ())}
    last = stored and stored.last_bar
    since = f"after the bar of {show_time(last.time)}" if last else "from the first"
    for alert in open_alerts:
        if alert.alarm_id not in kept:
            message = (
                f"{alert.symbol} has resumed from its last checkpoint. Its ticks {since} are lost "
                "to it, even those that were accepted, so its next return spans them."
            )
            yield ended(alert, time, message, "resumed")
