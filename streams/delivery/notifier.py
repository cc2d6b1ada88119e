"""Notify people through Apprise: Slack, e-mail, PagerDuty and the rest."""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future
from typing import Any

import apprise

from streams.delivery.digest import Digest
from streams.delivery.subscriber import TIMEOUT_SECONDS, DeliveryError

_TYPES = {"critical": "failure", "warning": "warning", "info": "info", None: "success"}

# Apprise's log may quote a URL, and with it a password.
logging.getLogger("apprise").propagate = False


class AppriseChannel:
    def __init__(self, url: str) -> None:
        """Raise ValueError if Apprise cannot use the URL."""
        asset = apprise.AppriseAsset(app_id="tailgauge", app_desc="tailgauge", image_url_mask="")
        service: Any = apprise.Apprise.instantiate(url, asset=asset)
        if service is None or not service.enabled:
            raise ValueError(
                "Apprise cannot use this URL. Check its scheme and its parts against Apprise's "
                "page on that service, and that any package which it needs is installed"
            )
        if "overflow=" not in url:  # A service that refused a long message would do so for ever.
            service.overflow_mode = apprise.OverflowMode.TRUNCATE
        self._url, self._apprise = url, apprise.Apprise(service, asset=asset)

    async def send(self, digest: Digest) -> None:
        """Send on a new thread, so a call that hangs delays neither other sends nor the exit."""
        outcome: Future[str | None] = Future()

        def notify() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(self._notify(digest))
                except Exception as error:
                    outcome.set_result(f"Apprise raised {type(error).__name__}")

        threading.Thread(target=notify, daemon=True).start()
        if cause := await asyncio.wrap_future(outcome):
            raise DeliveryError(cause)

    def _notify(self, digest: Digest) -> str | None:
        """Send the message. Return the cause of a failure, or None."""
        with self._apprise.notify(
            _inert(digest.text),
            _inert(digest.title),
            _TYPES[digest.severity],
            body_format=apprise.NotifyFormat.TEXT,  # Apprise then escapes it for each service.
            log_level=logging.WARNING,
            timeout=3 * TIMEOUT_SECONDS,
        ) as result:
            if result:
                return None
            said = [entry.message for entry in result.logs() if entry.level in ("WARNING", "ERROR")]
        return said[0].replace(self._url, "***").rstrip(".")[:200] if said else "it was not taken"


def _inert(text: str) -> str:
    """Break up mentions and links with an invisible joiner. Some chats read them in plain text."""
    return re.sub(r"@|<|\](?=\()", "\\g<0>\N{WORD JOINER}", text)
