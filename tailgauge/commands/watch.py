"""`tailgauge watch`: prints alerts as they are raised."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import msgspec
from rich.text import Text

from streams.core.messages import Alert
from streams.delivery.follow import follow
from streams.delivery.selection import parse_selection
from tailgauge.commands.terminal import err, out, printable, start_logging
from tailgauge.connections import address_of, cluster_of
from tailgauge.settings import Settings

STYLES = {"critical": "bold red", "warning": "yellow", "info": "dim"}


def run(
    settings: Settings,
    url: str | None,
    filters: Mapping[str, Sequence[str]],
    *,
    from_start: bool,
    as_json: bool,
) -> None:
    start_logging()
    selection = parse_selection(filters)
    hint = " Only what needs a person is shown: pass --all for more." * bool(selection.actionable)

    def notice(text: str) -> None:
        is_first = text.startswith("Watching") and not as_json
        err.print(text + hint * is_first, style="dim", soft_wrap=True)

    alerts: Iterator[Alert]
    if settings.kafka and not url:
        from streams.hosts.kafka.watcher import follow_topic

        alerts = follow_topic(cluster_of(settings), notice, from_start=from_start)
    else:
        address = address_of(settings, url or f"http://127.0.0.1:{settings.port}", "read")
        alerts = follow(address, filters, "0" if from_start else None, notice)
    with suppress(KeyboardInterrupt):  # Ctrl-C is the normal way to stop.
        for alert in filter(selection.wants, alerts):
            try:
                _show(alert, as_json=as_json)
            except BrokenPipeError:
                # The reader, such as `head`, has gone. Stop Python's last flush from failing too.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return


def _show(alert: Alert, *, as_json: bool) -> None:
    if as_json:
        sys.stdout.buffer.write(msgspec.json.encode(alert) + b"\n")
        sys.stdout.flush()
        return
    style = "green" if alert.is_relief else STYLES[alert.severity]
    what = f"{alert.severity:<8} {alert.kind} {alert.status}"
    words = printable(alert.message + " (silenced)" * bool(alert.silenced_by))
    when = alert.time.removesuffix("T00:00:00Z")
    out.print(Text.assemble((when, "dim"), " ", (what, style), "  ", words), soft_wrap=True)
