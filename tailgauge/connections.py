"""From the settings: the token of the HTTP interface, and the way to the Kafka broker."""

import re
import ssl
from pathlib import Path
from typing import TYPE_CHECKING

from streams.errors import TailgaugeError
from streams.kafka.security import Security
from streams.live.address import Address
from tailgauge.settings import Settings

if TYPE_CHECKING:
    from streams.kafka.topics import Cluster


def token_of(settings: Settings) -> str | None:
    token = _secret(settings, "token")
    if token is not None and not re.fullmatch(r"[!-~]{1,1000}", token):
        raise TailgaugeError(
            "The token must be ASCII with no spaces, and not empty. Make one with: "
            "openssl rand -hex 32"
        )
    return token


def address_of(settings: Settings, url: str) -> Address:
    return Address(url, token_of(settings))


def cluster_of(settings: Settings) -> "Cluster":
    from streams.kafka.topics import Cluster

    password = _secret(settings, "kafka_password")
    sasl = (settings.kafka_sasl_mechanism, settings.kafka_username, password)
    if any(sasl) and not all(sasl):
        raise TailgaugeError(
            "SASL needs kafka_sasl_mechanism, kafka_username, and kafka_password or "
            "kafka_password_file. Set all three, or none."
        )
    security = Security(_tls(settings), *sasl)
    return Cluster(settings.kafka or "", settings.topic_prefix, settings.partitions, security)


def _tls(settings: Settings) -> ssl.SSLContext | None:
    """The broker's certificate and name are always checked."""
    authority, own, key = settings.kafka_ca_file, settings.kafka_cert_file, settings.kafka_key_file
    if key and not own:
        raise TailgaugeError("kafka_key_file is of no use without kafka_cert_file. Set that too.")
    if not (settings.kafka_tls or authority or own):
        return None
    source = f"kafka_ca_file {authority}"
    try:
        context = ssl.create_default_context(cafile=authority)
        if own:
            source = f"kafka_cert_file {own} with its key"
            context.load_cert_chain(own, key, password="")  # OpenSSL would ask at the terminal.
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
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not UTF-8"
        raise TailgaugeError(f"Cannot read {key}_file {path}: {cause}. Correct it.") from None
