"""The flags of the commands that follow, answer and test alerts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streams.errors import TailgaugeError
from tailgauge.cli.flags import ConfigFile, Url, with_flags

if TYPE_CHECKING:
    from streams.address import Address


def _filter(metavar: str, text: str) -> object:
    return Option(metavar=metavar, help=f"{text} Repeat for more.")


Symbols = Annotated[list[str] | None, _filter("P", "Symbols like 'BTC*', or not, '!BTC*'.")]
Models = Annotated[list[str] | None, _filter("P", "Models whose label fits the pattern.")]
Levels = Annotated[list[str] | None, _filter("L", "A confidence level.")]
Kinds = Annotated[list[str] | None, _filter("K", "A kind, such as drift or breach.")]
Note = Annotated[str | None, Option(metavar="TEXT", help="Why, for the audit trail.")]


@with_flags("""
    url kafka symbol model level kind severity actionable every from_start as_json token_file
    topic_prefix config
""")
def watch(
    url: Url = None,
    symbol: Symbols = None,
    model: Models = None,
    level: Levels = None,
    kind: Kinds = None,
    severity: Annotated[
        str, Option(metavar="S", help="The least: info, warning or critical.")
    ] = "info",
    actionable: Annotated[
        bool | None,
        Option(
            "--actionable/--not-actionable",
            help="Only what needs a person, or only the rest. [default: the first, unless there "
            "is --json, --model, --level or --kind]",
            show_default=False,
        ),
    ] = None,
    every: Annotated[
        bool, Option("--all", help="Also what is not actionable, and what is silenced.")
    ] = False,
    from_start: Annotated[
        bool, Option("--from-start", help="Begin with the oldest alert that is kept.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print each alert as a line of JSON.")] = False,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Follow alerts, by default of the monitor on this machine."""
    from streams.delivery.selection import for_people
    from tailgauge.commands.watch import run
    from tailgauge.settings import load_settings

    if url and flags["kafka"]:
        raise TailgaugeError("Alerts come from one place. Pass --kafka or --url, not both.")
    settings = load_settings(config, **flags)
    filters = {"symbol": symbol, "model": model, "level": level, "kind": kind}
    given = {key: values for key, values in filters.items() if values} | {"severity": [severity]}
    given |= {} if actionable is None else {"actionable": [str(actionable).lower()]}
    wanted = given if every or as_json else for_people(given)
    run(settings, url, wanted, from_start=from_start, as_json=as_json)


@with_flags("url token_file config")
def alarms(url: Url = None, config: ConfigFile = None, **flags: Any) -> None:
    """List the alarms that need a person now, with their ids, and the silences."""
    from tailgauge.commands.handling import list_alarms

    list_alarms(_address(url, config, flags, is_read=True))


@with_flags("note url token_file config")
def acknowledge(
    names: Annotated[
        list[str],
        Argument(metavar="ALARM...", help="An alarm's id, or a symbol for all of its alarms."),
    ],
    note: Note = None,
    url: Url = None,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Say that an alarm is in hand. It speaks again if it gets worse."""
    from tailgauge.commands import handling

    handling.acknowledge(_address(url, config, flags), names, _required(note))


@with_flags("length note symbol model level kind severity end url token_file config")
def silence(
    length: Annotated[
        str | None, Option("--for", metavar="D", help="How long, such as 30m or 2d.")
    ] = None,
    note: Note = None,
    symbol: Symbols = None,
    model: Models = None,
    level: Levels = None,
    kind: Kinds = None,
    severity: Annotated[
        str | None, Option(metavar="S", help="The highest to silence. [default: critical]")
    ] = None,
    end: Annotated[str | None, Option(metavar="ID", help="End this silence now.")] = None,
    url: Url = None,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Keep some alerts from people for a time. With no flags, list the silences."""
    from tailgauge.commands import handling

    filters = {"symbols": symbol, "models": model, "levels": level, "kinds": kind}
    given = {key: x for key, x in (filters | {"severity": severity}).items() if x}
    if not (given or length or note):
        address = _address(url, config, flags, is_read=not end)
        handling.end_silence(address, end) if end else handling.list_silences(address)
    elif end:
        raise TailgaugeError("--end takes only a silence's id. Drop the other flags.")
    elif not (given and length):
        raise TailgaugeError("Say what to silence and how long, as in --symbol AAPL --for 2h.")
    else:
        given |= {"for": length, "note": _required(note)}
        handling.silence(_address(url, config, flags), given)


def _required(note: str | None) -> str:
    if not (note and note.strip()):
        raise TailgaugeError("Say why, for the audit trail: pass --note TEXT.")
    return note


def _address(
    url: str | None, config: Path | None, flags: dict[str, Any], *, is_read: bool = False
) -> "Address":
    from tailgauge.connections import address_of
    from tailgauge.settings import load_settings

    settings = load_settings(config, **flags)
    url = url or f"http://127.0.0.1:{settings.port}"
    return address_of(settings, url, "read") if is_read else address_of(settings, url)


@with_flags("token_file")
def send_test_alert(
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Subscribers. [default: all]")
    ] = None,
    config: ConfigFile = None,
    url: Url = None,
    **flags: Any,
) -> None:
    """Send a test alert to the subscribers, directly or through a monitor."""
    from tailgauge.commands.send_test_alert import send_directly, send_through
    from tailgauge.settings import load_settings

    if url and names:
        raise TailgaugeError("A monitor sends its test to everyone. Drop the names, or --url.")
    settings = load_settings(config, **flags)
    if url:
        send_through(settings, url)
    else:
        send_directly(settings, names or [])
