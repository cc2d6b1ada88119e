"""`tailgauge alarms`, `acknowledge` and `silence`: see what needs a person, and answer it."""

import http.client
from typing import Any, TypeVar
from urllib.parse import quote

import msgspec

from streams.address import Address
from streams.core.alarms.handling import Silence
from streams.core.messages import Alert
from streams.core.times import parse_time, show_time
from streams.errors import TailgaugeError
from tailgauge.commands.terminal import printable, say
from tailgauge.commands.watch import STYLES

HTTP_TIMEOUT_SECONDS = 60
PENDING = "It is in the monitor's input, and holds once the workers have got that far."

Reply = TypeVar("Reply")


class _Alarm(Alert, frozen=True):
    now: str | None = None


class _Alarms(msgspec.Struct):
    alarms: list[_Alarm]


class _Acknowledged(msgspec.Struct):
    acknowledged: list[Alert]
    unknown: list[str]


class _Silences(msgspec.Struct):
    silences: list[Silence]


def list_alarms(address: Address) -> None:
    alarms = _ask(address, "GET", "/v1/alarms", _Alarms).alarms
    for alert in sorted(alarms, key=lambda alert: alert.is_handled):
        mark = f" {alert.now}" if alert.now else ""
        mark += f" Silenced by {alert.silenced_by}." if alert.silenced_by else ""
        mark += f" Acknowledged: {alert.acknowledged.note}" if alert.acknowledged else ""
        message = alert.message.replace(" It is now ", " It was then ")
        line = f"{alert.alarm_id}  {alert.severity:<8} {alert.kind}  {message}{mark}"
        say([printable(line)], "dim" if alert.is_handled else STYLES[alert.severity])
    say([] if alarms else ["Nothing needs a person."])
    say(map(_described, _ask(address, "GET", "/v1/silences", _Silences).silences), "dim")


def acknowledge(address: Address, names: list[str], note: str) -> None:
    """Each name is an id, or a symbol. That stands for its alarms that nobody has acknowledged."""
    alarms, ids = _ask(address, "GET", "/v1/alarms", _Alarms).alarms, list[str]()
    for name in names:
        own = [alert for alert in alarms if alert.symbol == name]
        ids += [x.id for x in own if not x.acknowledged] or [x.id for x in own] or [name]
    sent, none = {"ids": ids, "note": note}, _Acknowledged([], names)
    done = _ask(address, "POST", "/v1/alerts/acknowledge", _Acknowledged, sent, if_absent=none)
    say(printable(f"Acknowledged: {alert.message}") for alert in done.acknowledged)
    if done.unknown:
        raise TailgaugeError(
            f"No alarm stands for {', '.join(done.unknown[:5])}. `tailgauge alarms` lists them."
        )


def silence(address: Address, given: dict[str, Any]) -> None:
    say([_described(_ask(address, "POST", "/v1/silences", Silence, given))])


def end_silence(address: Address, key: str) -> None:
    ended = _ask(address, "DELETE", f"/v1/silences/{quote(key, safe='')}", Silence)
    say([f"The silence {ended.id} has ended."])


def list_silences(address: Address) -> None:
    silences = _ask(address, "GET", "/v1/silences", _Silences).silences
    say(map(_described, silences) if silences else ["Nothing is silenced."])


def _described(silence: Silence) -> str:
    filters = {key: getattr(silence, key) for key in ("symbols", "models", "levels", "kinds")}
    parts = [f"{key} {' '.join(map(str, values))}" for key, values in filters.items() if values]
    parts += [f"severity up to {silence.severity}"] if silence.severity else []
    until = show_time(parse_time(silence.until))
    return printable(f"Silence {silence.id}, until {until}, of {', '.join(parts)}: {silence.note}")


def _ask(
    address: Address,
    method: str,
    path: str,
    kind: type[Reply],
    sent: object = None,
    if_absent: Reply | None = None,
) -> Reply:
    try:
        body = None if sent is None else msgspec.json.encode(sent)
    except UnicodeError:
        raise TailgaugeError("An argument is not UTF-8 text. Type it again.") from None
    headers = {"Content-Type": "application/json"}
    with address.request(method, path, body, headers, HTTP_TIMEOUT_SECONDS) as response:
        content = response.read()
        if response.status == http.client.NOT_FOUND and if_absent is not None:
            return if_absent
        if response.status >= http.client.BAD_REQUEST:
            raise TailgaugeError(address.refusal(response.status, content))
        say([PENDING] if response.status == http.client.ACCEPTED else [], "yellow")
        return msgspec.json.decode(content, type=kind)
