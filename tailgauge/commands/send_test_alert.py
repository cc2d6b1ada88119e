"""`tailgauge test-alert`: sends a test alert, to check that a real one would arrive."""

import asyncio
import http.client
import time

import msgspec

from streams.delivery.digest import Digest, make_digest
from streams.delivery.subscriber import TIMEOUT_SECONDS, DeliveryError, Subscriber, make_test_alert
from streams.errors import TailgaugeError
from tailgauge.alerting import make_subscribers
from tailgauge.commands.terminal import say
from tailgauge.connections import address_of
from tailgauge.settings import Settings


class _TestAlertResponse(msgspec.Struct):
    subscribers: list[str]


def send_directly(settings: Settings, names: list[str]) -> None:
    known = [table.name for table in settings.subscribers]
    if not known:
        raise TailgaugeError(
            "There is no subscriber to test. Pass --config with a [[subscribers]] table, or --url "
            "for a running monitor."
        )
    if unknown := [name for name in names if name not in known]:
        raise TailgaugeError(
            f"No subscriber is named {unknown[0]!r}. There are {', '.join(known)}."
        )
    tables = [table for table in settings.subscribers if table.name in (names or known)]
    subscribers = list(make_subscribers(tables, settings.config(awaits_tape=True)))
    digest = make_digest([make_test_alert(time.time_ns() // 1000)])

    async def deliver_to_all() -> list[bool]:
        return await asyncio.gather(*(_deliver(subscriber, digest) for subscriber in subscribers))

    delivered = asyncio.run(deliver_to_all())
    failed = [s.name for s, arrived in zip(subscribers, delivered, strict=True) if not arrived]
    if failed:
        raise TailgaugeError(
            f"The test did not reach {', '.join(failed)}. Check each one's address."
        )


def send_through(settings: Settings, url: str) -> None:
    address = address_of(settings, url)
    with address.request("POST", "/v1/alerts/test", b"", {}, TIMEOUT_SECONDS) as response:
        if response.status != http.client.OK:
            raise TailgaugeError(address.refusal(response.status, response.read(2000)))
        names = msgspec.json.decode(response.read(), type=_TestAlertResponse).subscribers
    also = f", and is on its way to {', '.join(names)}" if names else ". It has no subscribers"
    say([f"The test alert is in the monitor's stream{also}."])


async def _deliver(subscriber: Subscriber, digest: Digest) -> bool:
    try:
        await subscriber.channel.send(digest)
    except DeliveryError as error:
        say([f"{subscriber.name}: failed, as {error}."], "red")
        return False
    say([f"{subscriber.name}: delivered."], "green")
    return True
