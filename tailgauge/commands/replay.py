"""`tailgauge replay`."""

from pathlib import Path

from streams.replay.result import make_folder
from streams.replay.run import Period, replay_tape
from streams.tapes.hints import Hints
from streams.tapes.reader import read_tape
from tailgauge import __version__
from tailgauge.commands.results import finish
from tailgauge.commands.terminal import progress, say
from tailgauge.settings import Settings

MOST_READINGS = 3


def run(
    paths: list[Path], hints: Hints, settings: Settings, period: Period, folder: Path | None
) -> None:
    choices = settings.choices(settings.rules().levels)  # Reported before a long read, if wrong.
    tape = read_tape(paths, hints)
    rules = settings.rules(tape)
    if folder:
        make_folder(folder)
    say(tape.readings[:MOST_READINGS], "dim")
    if len(tape.readings) > MOST_READINGS:
        say([f"... and {len(tape.readings) - MOST_READINGS} more files."], "dim")
    with progress("Series", len(tape.series)) as advance:
        result = replay_tape(tape, rules, period, choices, __version__, lambda: advance(1))
    finish(result, folder)
