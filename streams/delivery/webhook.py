"""Deliver alerts to a program as a JSON POST, signed as Standard Webhooks specifies."""

import base64
import os
from datetime import UTC, datetime
from http import HTTPStatus

import aiohttp
import msgspec
from standardwebhooks import Webhook
from yarl import URL

from streams.delivery.digest import Digest
from streams.delivery.subscriber import TIMEOUT_SECONDS, DeliveryError

SHORTEST_KEY = 16


class WebhookChannel:
    def __init__(self, url: str, secret: str) -> None:
        """Raise ValueError if the URL or the secret is unusable. The message quotes neither."""
        try:
            self._url = URL(url)
            usable = self._url.scheme in ("http", "https") and bool(self._url.host)
        except ValueError:
            usable = False
        if not usable or not url.isprintable() or " " in url:
            raise ValueError("webhook must be an address that starts with http:// or https://")
        text = secret.removeprefix("whsec_").rstrip("=")
        try:
            key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        except ValueError:
            key = b""
        if len(key) < SHORTEST_KEY:
            raise ValueError(
                f"a webhook's secret is whsec_ and then at least {SHORTEST_KEY} random bytes in "
                "base64. Make one with: echo whsec_$(openssl rand -base64 32)"
            )
        self._signer = Webhook(key)

    async def send(self, digest: Digest) -> None:
        now = datetime.now(UTC).replace(microsecond=0)
        data = {key: value for key, value in digest._asdict().items() if key != "id"}
        body = msgspec.json.encode({"type": "tailgauge.alerts", "timestamp": now, "data": data})
        headers = {
            "Content-Type": "application/json",
            "webhook-id": digest.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": self._signer.sign(digest.id, now, body.decode()),
        }
        timeout = aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)
        try:
            async with (
                aiohttp.ClientSession(timeout=timeout) as session,
                # A redirect would send the desk's alerts to an address that nobody chose.
                session.post(self._url, data=body, headers=headers, allow_redirects=False) as reply,
            ):
                status, retry_after = reply.status, reply.headers.get("Retry-After", "")
        except TimeoutError:
            raise DeliveryError(f"it did not answer in {TIMEOUT_SECONDS:g} seconds") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise DeliveryError(f"it cannot be reached ({_cause(error)})") from None
        if not 200 <= status < 300:
            raise DeliveryError(
                f"it answered {status}",
                retry_after=float(retry_after) if retry_after.isdecimal() else 0.0,
                too_large=status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            )


def _cause(error: Exception) -> str:
    """Describe the error without aiohttp's text, which may quote the address."""
    if isinstance(error, aiohttp.ClientSSLError):
        return "its certificate or its TLS was refused"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its host name was not found"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return type(error).__name__
