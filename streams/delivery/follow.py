"""Follow a monitor's stream of alerts from another process, across its restarts."""

import http.client
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from urllib.parse import urlencode

import msgspec

from streams.address import Address, UnreachableError
from streams.core.messages import Alert
from streams.errors import TailgaugeError

STREAM = "/v1/alerts/stream"
KEEP_ALIVE_SECONDS = 10.0
RECONNECT_SECONDS = 1.0


def follow(
    address: Address,
    filters: Mapping[str, Sequence[str]],
    after: str | None,
    notice: Callable[[str], None],
) -> Iterator[Alert]:
    """Yield the alerts after the event id `after`. Raise only if the first connection fails."""
    path, is_lost, was_reached = f"{STREAM}?{urlencode(filters, doseq=True)}", False, False
    while True:
        headers = {} if after is None else {"Last-Event-ID": after}
        try:
            with address.request("GET", path, None, headers, 3 * KEEP_ALIVE_SECONDS) as response:
                _check(address, response)
                if response.status == http.client.OK:
                    notice("Connected again." if is_lost else f"Watching {address}.")
                    is_lost, was_reached = False, True
                    for event in _events(response):
                        after = event.get("id", after)
                        if event.get("event") == "notice":
                            notice(f"Caution: {msgspec.json.decode(event['data'])['message']}")
                        elif "data" in event:
                            yield msgspec.json.decode(event["data"], type=Alert)
        except UnreachableError:
            if not was_reached:
                raise
        if was_reached and not is_lost:
            notice("The monitor is out of reach. Trying again, to go on from the last alert.")
            is_lost = True
        time.sleep(RECONNECT_SECONDS)


def _check(address: Address, response: http.client.HTTPResponse) -> None:
    """Raise on a refusal.

    A 5xx from the server or a proxy is retried, as it ends with the outage.
    """
    if response.status >= http.client.INTERNAL_SERVER_ERROR:
        return
    if not response.getheader("Content-Type", "").startswith("text/event-stream"):
        raise TailgaugeError(address.refusal(response.status, response.read(2000)))


def _events(response: http.client.HTTPResponse) -> Iterator[dict[str, str]]:
    """Parse server-sent events. A truncated one is dropped, and is resent after reconnecting."""
    event: dict[str, str] = {}
    for line in response:
        if line == b"\n":
            yield event
            event = {}
        elif line.endswith(b"\n"):
            field, _, value = line[:-1].decode().partition(": ")
            event[field] = value
