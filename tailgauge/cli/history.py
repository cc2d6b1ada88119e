"""The flags of the commands that export and correct a live monitor's history."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from streams.errors import TailgaugeError
from tailgauge.cli.flags import ConfigFile, Url, with_flags


@with_flags("out url folder kafka symbol first last token_file topic_prefix config")
def export(
    out: Annotated[Path, Option(metavar="FILE", help="A .csv, .parquet or .xlsx file to write.")],
    url: Url = None,
    folder: Annotated[
        Path | None,
        Option("--state", metavar="DIR", help="The state of a monitor that is stopped."),
    ] = None,
    symbol: Annotated[
        list[str] | None, Option(metavar="P", help="Symbols like 'BTC*'. Repeat for more.")
    ] = None,
    first: Annotated[str | None, Option("--from", metavar="D", help="The first date.")] = None,
    last: Annotated[str | None, Option("--to", metavar="D", help="The last date.")] = None,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Write a live monitor's forecasts and outcomes, for `evaluate`."""
    from streams.files.period import parse_period
    from streams.hosts.history import HistoryFilter
    from tailgauge.commands.export import run
    from tailgauge.settings import load_settings

    settings, given = load_settings(config, **flags), [url, folder, flags["kafka"]]
    if sum(map(bool, given)) > 1 or not (any(given) or settings.kafka):
        raise TailgaugeError("Say where the history is, with one of --url, --state and --kafka.")
    run(settings, url, folder, HistoryFilter(tuple(symbol or ()), *parse_period(first, last)), out)


@with_flags("reason remove accept ratio file url kafka token_file topic_prefix config")
def correct(
    symbol: Annotated[str | None, Argument(metavar="SYMBOL")] = None,
    time: Annotated[
        str | None, Argument(metavar="TIME", help="In the bar. UTC, unless it has an offset.")
    ] = None,
    price: Annotated[float | None, Argument(metavar="PRICE", help="The right close.")] = None,
    reason: Annotated[str | None, Option(metavar="TEXT", help="For the audit trail.")] = None,
    remove: Annotated[bool, Option("--remove", help="The bar should have had no close.")] = False,
    accept: Annotated[bool, Option("--accept", help="The suspect close is right.")] = False,
    ratio: Annotated[
        str | None, Option("--split", metavar="RATIO", help="A split such as 4:1, from TIME on.")
    ] = None,
    file: Annotated[
        Path | None, Option("--file", metavar="FILE", help="Columns symbol, time and price.")
    ] = None,
    url: Url = None,
    config: ConfigFile = None,
    **flags: Any,
) -> None:
    """Replace, add, remove or accept a past close, or declare a split late."""
    from streams.hosts.corrections import CorrectionRequest
    from tailgauge.commands.correct import read_requests, run
    from tailgauge.settings import load_settings

    if url and flags["kafka"]:
        raise TailgaugeError("Corrections go to one place. Pass --kafka or --url, not both.")
    changes = (price is not None) + remove + accept + (ratio is not None)
    if file and not (symbol or changes):
        requests = read_requests(file, reason)
    elif file or not (symbol and time) or changes != 1:
        raise TailgaugeError(
            "Give SYMBOL and TIME with one of PRICE, --remove, --accept and --split, or else only "
            "--file."
        )
    elif not reason:
        raise TailgaugeError("Say why, for the audit trail: pass --reason TEXT.")
    else:
        requests = [CorrectionRequest(symbol, time, None, price, remove, ratio, reason, accept)]
    run(requests, load_settings(config, **flags), url)
