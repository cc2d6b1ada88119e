"""`tailgauge correct`: sends corrections to a live monitor, and says what became of them."""

import http.client
import secrets
from collections.abc import Iterator
from pathlib import Path

import msgspec

from streams.address import Address
from streams.core.corrections.alerts import describe_change
from streams.core.messages import Alert
from streams.core.state.schema import AuditEntry
from streams.core.times import parse_time
from streams.errors import TailgaugeError
from streams.hosts.corrections import (
    MOST_AT_ONCE,
    CorrectionOutcome,
    CorrectionRequest,
    Refusal,
    grouped,
)
from tailgauge.commands.terminal import say, start_logging
from tailgauge.connections import address_of, cluster_of
from tailgauge.settings import Settings

HTTP_TIMEOUT_SECONDS = 600


def read_requests(file: Path, reason: str | None) -> list[CorrectionRequest]:
    from streams.files.readers.corrections import read_corrections

    requests = [
        CorrectionRequest(**{"reason": reason or "", **row}) for row in read_corrections(file)
    ]
    if not all(request.reason for request in requests):
        raise TailgaugeError(f"Some rows of {file} have no reason. Pass --reason for those.")
    return requests


def run(requests: list[CorrectionRequest], settings: Settings, url: str | None) -> None:
    start_logging()
    try:
        grouped(requests, "check")
    except ValueError as error:
        raise TailgaugeError(f"This correction cannot be used: {error}.") from None
    if settings.kafka and not url:
        outcomes = [_through_kafka(requests, settings)]
    else:
        address = address_of(settings, url or f"http://127.0.0.1:{settings.port}")
        outcomes = [_post(address, some) for some in _in_portions(requests)]
    say(f"{x} is as asked already." for outcome in outcomes for x in outcome.unchanged)
    refused = [refusal for outcome in outcomes for refusal in outcome.refused]
    pending = [symbol for outcome in outcomes for symbol in outcome.pending]
    if len(refused) == 1 and not pending:
        raise TailgaugeError(f"{refused[0].symbol} is not corrected. {refused[0].message}")
    say((f"{each.symbol} is not corrected. {each.message}" for each in refused), "red")
    if pending:
        raise TailgaugeError(
            f"No worker has yet applied the correction of {', '.join(pending[:5])}. It is in the "
            "tick topic, and is applied in its turn: /v1/corrections then lists it."
        )
    if refused:
        raise TailgaugeError(f"{len(refused):,} symbols are not corrected, for the reasons above.")


def _in_portions(requests: list[CorrectionRequest]) -> Iterator[list[CorrectionRequest]]:
    groups: dict[tuple[str, str], list[CorrectionRequest]] = {}
    for request in requests:
        groups.setdefault((request.symbol, request.reason), []).append(request)
    whole = list(groups.values())
    for start in range(0, len(whole), MOST_AT_ONCE):
        yield [request for group in whole[start : start + MOST_AT_ONCE] for request in group]


def _post(address: Address, requests: list[CorrectionRequest]) -> CorrectionOutcome:
    sent = (msgspec.json.encode(requests), {"Content-Type": "application/json"})
    with address.request("POST", "/v1/corrections", *sent, HTTP_TIMEOUT_SECONDS) as response:
        body = response.read()
        if response.status >= http.client.BAD_REQUEST and b'"refused"' not in body:
            raise TailgaugeError(address.refusal(response.status, body))
        outcome = msgspec.json.decode(body, type=CorrectionOutcome)
    for x in outcome.corrections:
        entry = AuditEntry(x.id, 0, parse_time(x.time), x.old_price, x.new_price, x.split, x.reason)
        say([f"{x.symbol}: {describe_change(entry)}."])
    return outcome


def _through_kafka(requests: list[CorrectionRequest], settings: Settings) -> CorrectionOutcome:
    from streams.hosts.kafka.corrector import send_corrections

    outcome, corrections = CorrectionOutcome(), grouped(requests, secrets.token_hex(6))
    for symbol, told in send_corrections(cluster_of(settings), corrections):
        if told is None:
            outcome.pending.append(symbol)
        elif isinstance(told, Alert):
            say([told.message])
        else:
            outcome.add(Refusal(told.id, symbol, told.reason, told.message))
    return outcome
