"""Get SASL/OAUTHBEARER tokens from a file, or from OAuth 2's client credentials grant."""

import asyncio
import base64
import http.client
import re
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

import msgspec
from aiokafka.abc import AbstractTokenProvider as AsyncProvider
from kafka.net.sasl.oauth import AbstractTokenProvider as Provider

from streams.errors import TailgaugeError
from streams.hosts.notices import log

TIMEOUT_SECONDS = 10
RENEW_AT = 0.5
"""A token is renewed after this share of its life. The rest allows for an endpoint outage."""
RETRY_SECONDS = 5.0
LONGEST_REPLY = 2**20


class TokenProvider:
    """Calls `source` for each new connection. It returns a token, or raises a TailgaugeError."""

    def __init__(self, source: Callable[[], str], extensions: Mapping[str, str]) -> None:
        self._source, self.extensions = source, dict(extensions)
        self._last_warning = ""

    def current(self) -> str:
        if not re.fullmatch(r"[!-~]+", token := self._source()):
            raise TailgaugeError(
                "The OAuth token for Kafka is empty, or has spaces or other than ASCII in it. "
                "Give the token alone, without the word Bearer."
            )
        return token

    def for_connection(self) -> str:
        """Return a token or raise ConnectionError, the one error that the clients retry after.

        Any other error would end their tasks.
        """
        try:
            token, self._last_warning = self.current(), ""
        except TailgaugeError as error:
            if str(error) != self._last_warning:
                log.warning(str(error))
            self._last_warning = str(error)
            raise ConnectionError(str(error)) from None
        return token

    def provider(self, *, is_async: bool) -> object:
        return _ForAiokafka(self) if is_async else _ForKafkaPython(self)


class _ForKafkaPython(Provider):  # type: ignore[misc]
    def __init__(self, tokens: TokenProvider) -> None:
        self._tokens = tokens

    def token(self) -> str:
        return self._tokens.for_connection()

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


class _ForAiokafka(AsyncProvider):  # type: ignore[misc]
    def __init__(self, tokens: TokenProvider) -> None:
        self._tokens = tokens

    async def token(self) -> str:
        return await asyncio.to_thread(self._tokens.for_connection)

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 60.0
    """This is in seconds. An endpoint may leave it out."""


class _NoRedirects(HTTPRedirectHandler):
    """Refuses redirects, which would carry the secret to another address."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class ClientCredentials:
    """Fetches and caches tokens, as in RFC 6749, section 4.4. It is thread-safe."""

    def __init__(
        self, url: str, client: str, secret: str, scope: str | None, tls: ssl.SSLContext
    ) -> None:
        login = base64.b64encode(f"{quote_plus(client)}:{quote_plus(secret)}".encode()).decode()
        form = {"grant_type": "client_credentials", **({"scope": scope} if scope else {})}
        self._url, self._form = url, urlencode(form).encode()
        self._headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
        self._opener = build_opener(HTTPSHandler(context=tls), _NoRedirects)
        self._lock = threading.Lock()
        self._token, self._renew_at, self._expires_at = "", 0.0, 0.0

    def __call__(self) -> str:
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    grant = self._ask()
                    self._token, self._expires_at = grant.access_token, now + grant.expires_in
                    self._renew_at = now + RENEW_AT * grant.expires_in
                except TailgaugeError:
                    if time.time() >= self._expires_at:
                        raise
                    self._renew_at = min(time.time() + RETRY_SECONDS, self._expires_at)
            return self._token

    def _ask(self) -> _Grant:
        request, remedy = Request(self._url, self._form, self._headers), "Check that address."
        try:
            with self._opener.open(request, timeout=TIMEOUT_SECONDS) as response:
                return msgspec.json.decode(response.read(LONGEST_REPLY), type=_Grant, strict=False)
        except HTTPError as error:
            cause = f"it answered {error.code}"
            if error.code in (400, 401, 403):
                remedy = "Check kafka_username, kafka_password and kafka_oauth_scope."
        except (OSError, ValueError, http.client.HTTPException) as error:
            is_reply = isinstance(error, msgspec.DecodeError)
            cause = "its reply has none" if is_reply else str(getattr(error, "reason", error))
        raise TailgaugeError(f"No token came from kafka_oauth_url {self._url}: {cause}. {remedy}")
