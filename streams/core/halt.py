"""A symbol whose own processing has raised an error. It is halted, and the others go on.

Its memory may be half changed, so nothing more of it is stored. At the next recovery it carries on
from its last checkpoint.
"""

import math
from collections.abc import Iterable, Iterator

from streams.core.alarms.alarm import Alarm, ended
from streams.core.messages import Alert
from streams.core.symbol import SymbolView
from streams.core.times import BEFORE_ALL

REMEDY = "Restart its worker to resume it from its last checkpoint, or retire it to start afresh."


def halt_alert(symbol: str, time: int, cause: str) -> Alert:
    message = f"{symbol} is halted, and has no VaR or ES, after this error: {cause}. {REMEDY}"
    return Alarm("symbol_halted", "critical", symbol).alert("firing", time, message)


def halted_view(before: SymbolView, alert: Alert) -> SymbolView:
    """With no figures, which would go out of date, and nothing for a host's clocks to act on."""
    tracks = [
        track._replace(var=absent, es=absent, request=None)
        for track in before.tracks
        for absent in [[math.nan] * len(track.var)]
    ]
    firing = [*before.firing, alert]
    return before._replace(
        tracks=tracks, closes_at=None, priced=BEFORE_ALL, firing=firing, book=None
    )


def resumption(told: Iterable[Alert], stored: Iterable[Alert], time: int) -> Iterator[Alert]:
    """End the alarms that were `told` while it was halted, and that its checkpoint lacks."""
    kept = {alert.alarm_id for alert in stored}
    for alert in told:
        if alert.alarm_id not in kept:
            message = (
                f"{alert.symbol} has resumed from its last checkpoint. Its ticks since then were "
                "not used, so its next return spans them."
            )
            yield ended(alert, time, message, "resumed")
