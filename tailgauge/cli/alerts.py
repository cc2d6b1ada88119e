"""The flags of the commands that follow and test alerts."""

from typing import Annotated, Any

from typer import Argument, Option

from streams.errors import TailgaugeError
from tailgauge.cli.flags import ConfigFile, Url, with_flags


def _filter(metavar: str, text: str) -> object:
    return Option(metavar=metavar, help=f"{text} Repeat for more.")


@with_flags("""
    url kafka symbol model level kind severity from_start as_json token_file topic_prefix config
""")
def watch(
    url: Url = None,
    symbol: Annotated[
        list[str] | None, _filter("P", "Symbols like 'BTC*', or not, '!BTC*'.")
    ] = None,
    model: Annotated[list[str] | None, _filter("P", "Models whose label fits the pattern.")] = None,
    level: Annotated[list[str] | None, _filter("L", "A confidence level.")] = None,
    kind: Annotated[list[str] | None, _filter("K", "A kind, such as drift or breach.")] = None,
    severity: Annotated[
        str, Option(metavar="S", help="The least: info, warning or critical.")
    ] = "info",
    from_start: Annotated[
        bool, Option("--from-start", help="Begin with the oldest alert that is kept.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print each alert as a line of JSON.")] = False,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Follow alerts, by default of the monitor on this machine."""
    from tailgauge.commands.watch import run
    from tailgauge.settings import load_settings

    if url and flags["kafka"]:
        raise TailgaugeError("Alerts come from one place. Pass --kafka or --url, not both.")
    settings = load_settings(config, **flags)
    filters = {"symbol": symbol, "model": model, "level": level, "kind": kind}
    given = {key: values for key, values in filters.items() if values} | {"severity": [severity]}
    run(settings, url, given, from_start=from_start, as_json=as_json)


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
