"""`tailgauge evaluate`: backtests forecasts that were made elsewhere."""

from pathlib import Path

from streams.core.levels import parse_levels
from streams.files.hints import ForecastHints
from streams.files.period import Period
from streams.files.readers.forecasts.reader import read_forecasts
from streams.hosts.replay.evaluate import evaluate_forecasts
from streams.hosts.replay.result import make_folder
from tailgauge import __version__
from tailgauge.commands.results import write_and_show
from tailgauge.commands.terminal import progress, say
from tailgauge.settings import Settings


def run(
    path: Path,
    returns: Path | None,
    levels: list[str],
    hints: ForecastHints,
    settings: Settings,
    period: Period,
    folder: Path | None,
) -> None:
    requested = parse_levels(levels)
    false_alarm_every = settings.positive_duration("false_alarm_every")
    file = read_forecasts(path, hints, requested, period, returns)
    design = settings.design(file.models, file.levels)
    if folder:
        make_folder(folder)
    say(file.readings[:1], "dim")
    say(file.readings[1:])
    with progress("Series", len(file.series)) as advance:
        result = evaluate_forecasts(
            file, design, false_alarm_every, __version__, lambda: advance(1)
        )
    write_and_show(result, folder, detailed=True)
