"""Make the commands' HTTP requests to a monitor."""

import http.client
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import msgspec

from streams.errors import TailgaugeError


class UnreachableError(TailgaugeError):
    """Nothing answered, or the answer was cut short."""


class _ErrorReply(msgspec.Struct):
    error: str


def http_url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return usable and url.isprintable() and " " not in url


class Address:
    def __init__(self, url: str, token: str | None) -> None:
        if not is_web_address(whole := url if "://" in url else f"http://{url}"):
            raise TailgaugeError(f"--url {url!r} is not an address like http://127.0.0.1:8750.")
        self._url = urlsplit(whole)
        self._root = self._url.path.partition("/v1/")[0].rstrip("/")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def __str__(self) -> str:
        return self._url.geturl()

    @contextmanager
    def request(
        self, method: str, path: str, body: bytes | None, headers: Mapping[str, str], seconds: float
    ) -> Iterator[http.client.HTTPResponse]:
        """Yield the response. A failure to connect, read or decode raises UnreachableError."""
        secure = self._url.scheme == "https"
        connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        connection = connect(self._url.hostname or "", self._url.port, timeout=seconds)
        try:
            with closing(connection):
                connection.request(method, self._root + path, body, {**self._headers, **headers})
                yield connection.getresponse()
        except (OSError, UnicodeError, http.client.HTTPException, msgspec.DecodeError) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise UnreachableError(
                f"No tailgauge monitor answers at {self} ({cause}). Start one with "
                "`tailgauge serve`, or correct --url."
            ) from None

    def refusal(self, status: int, body: bytes) -> str:
        try:
            cause = msgspec.json.decode(body, type=_ErrorReply).error
        except msgspec.DecodeError:
            cause = "Check that --url is the monitor's address."
        return f"{self} answered {status}: {cause}"
