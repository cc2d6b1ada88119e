"""Builds the HTTP tokens, a worker's advertised URL and the Kafka connection from settings."""

import ipaddress
import re
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from streams.address import Address, http_url, is_web_address
from streams.core.ingest.roles import Role
from streams.errors import TailgaugeError
from streams.hosts.kafka.broker.security import Security
from tailgauge.settings import Settings

if TYPE_CHECKING:
    from streams.hosts.kafka.broker.cluster import Cluster
    from streams.hosts.kafka.broker.oauth import TokenProvider

_TOKEN_KEYS: dict[Role, str] = {"admin": "token", "feed": "feed_token", "read": "read_token"}
_OAUTH_KEYS = [key for key in Settings.__struct_fields__ if key.startswith("kafka_oauth_")]


def tokens_of(settings: Settings) -> dict[Role, str]:
    """Return the tokens that a monitor accepts."""
    tokens = {role: token for role in _TOKEN_KEYS if (token := token_of(settings, role))}
    if tokens and "admin" not in tokens:
        raise TailgaugeError(
            f"{_TOKEN_KEYS[next(iter(tokens))]} needs the main token too, which guards all other "
            "requests. Set TAILGAUGE_TOKEN or --token-file."
        )
    for one, other in combinations(tokens, 2):
        if tokens[one] == tokens[other]:
            raise TailgaugeError(
                f"{_TOKEN_KEYS[one]} and {_TOKEN_KEYS[other]} are the same, so their holders "
                "cannot be told apart. Make each with: openssl rand -hex 32"
            )
    return tokens


def token_of(settings: Settings, role: Role) -> str | None:
    token = _secret(settings, key := _TOKEN_KEYS[role])
    if token is not None and not re.fullmatch(r"[!-~]{1,1000}", token):
        raise TailgaugeError(
            f"The {key} must be ASCII with no spaces, and not empty. Make one with: "
            "openssl rand -hex 32"
        )
    return token


def address_of(settings: Settings, url: str, enough: Role = "admin") -> Address:
    """Use the main token, or if there is none, that of the role which is `enough`."""
    return Address(url, token_of(settings, "admin") or token_of(settings, enough))


def cluster_of(settings: Settings) -> "Cluster":
    from streams.hosts.kafka.broker.cluster import Cluster

    security = _security(settings)
    return Cluster(settings.kafka or "", settings.topic_prefix, settings.partitions, security)


def advertised(settings: Settings, listener: socket.socket, cluster: "Cluster") -> str:
    """Return the URL at which the other workers reach this one."""
    if settings.advertise is not None:
        url = settings.advertise if "://" in settings.advertise else f"http://{settings.advertise}"
        return _checked_url(url, "advertise", "http://worker-1:8750").rstrip("/")
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        # Find the local address that routes to the broker. Connecting over UDP sends nothing.
        host = socket.gethostname()
        broker, _, broker_port = cluster.bootstrap[0].rpartition(":")
        with suppress(OSError), socket.socket(listener.family, socket.SOCK_DGRAM) as probe:
            probe.connect((broker.strip("[]"), int(broker_port)))
            host = probe.getsockname()[0]
    return http_url(host, port)


def _security(settings: Settings) -> Security:
    password, mechanism = _secret(settings, "kafka_password"), settings.kafka_sasl_mechanism
    if mechanism == "OAUTHBEARER":
        return Security(_tls(settings), mechanism, tokens=_tokens(settings, password))
    if given := [key for key in _OAUTH_KEYS if getattr(settings, key)]:
        raise TailgaugeError(f"{given[0]} needs kafka_sasl_mechanism = OAUTHBEARER. Set that too.")
    sasl = (mechanism, settings.kafka_username, password)
    if any(sasl) and not all(sasl):
        raise TailgaugeError(
            "SASL needs kafka_sasl_mechanism, kafka_username, and kafka_password or "
            "kafka_password_file. Set all three, or none."
        )
    return Security(_tls(settings), *sasl)


def _tokens(settings: Settings, secret: str | None) -> "TokenProvider":
    """Fetch the first token now, so that a wrong OAuth setting is not blamed on the broker."""
    from streams.hosts.kafka.broker.oauth import ClientCredentials, TokenProvider

    url, client = settings.kafka_oauth_url, settings.kafka_username
    source: Callable[[], str]
    if settings.kafka_oauth_token_file and not (url or client or secret):
        source = partial(_read_secret, settings.kafka_oauth_token_file, "kafka_oauth_token_file")
    elif url and client and secret and not settings.kafka_oauth_token_file:
        _checked_url(url, "kafka_oauth_url", "https://login.example.com/oauth2/token")
        tls = ssl.create_default_context()
        if settings.kafka_ca_file:
            tls.load_verify_locations(settings.kafka_ca_file)
        source = ClientCredentials(url, client, secret, settings.kafka_oauth_scope, tls)
    else:
        raise TailgaugeError(
            "OAUTHBEARER needs either kafka_oauth_token_file alone, or kafka_oauth_url with the "
            "client's id in kafka_username and its secret in kafka_password or kafka_password_file."
        )
    for pair in settings.kafka_oauth_extensions:
        if not re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair):
            raise TailgaugeError(
                f"kafka_oauth_extensions cannot have {pair!r}. Write each as logicalCluster=lkc-1."
            )
    tokens = TokenProvider(
        source, dict(pair.split("=", 1) for pair in settings.kafka_oauth_extensions)
    )
    tokens.current()
    return tokens


def _checked_url(url: str, key: str, example: str) -> str:
    if not (is_web_address(url) and url.isascii()) or re.search(r"#|://[^/]*@", url):
        raise TailgaugeError(f"{key} must be an address like {example}, with no password in it.")
    return url


def _tls(settings: Settings) -> ssl.SSLContext | None:
    """Build the TLS context, which always verifies the broker's certificate and host name."""
    ca, cert, key = settings.kafka_ca_file, settings.kafka_cert_file, settings.kafka_key_file
    if key and not cert:
        raise TailgaugeError("kafka_key_file is of no use without kafka_cert_file. Set that too.")
    if not (settings.kafka_tls or ca or cert):
        return None
    source = f"kafka_ca_file {ca}"
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            source = f"kafka_cert_file {cert} with its key"
            context.load_cert_chain(cert, key, password="")  # Or OpenSSL would prompt for one.
    except OSError as error:
        raise TailgaugeError(
            f"Cannot use {source} ({error.strerror or error}). It must be PEM, with no passphrase."
        ) from None
    return context


def _secret(settings: Settings, key: str) -> str | None:
    given: str | None = getattr(settings, key)
    if (path := getattr(settings, f"{key}_file")) is None:
        return given
    if given is not None:
        raise TailgaugeError(f"Both {key} and {key}_file are set. Drop one.")
    return _read_secret(path, f"{key}_file")


def _read_secret(path: str, key: str) -> str:
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8"
        raise TailgaugeError(f"Cannot read {key} {path}: {cause}. Correct it.") from None
