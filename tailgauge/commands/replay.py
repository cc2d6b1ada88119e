"""`tailgauge replay`: backtests models on tapes."""

from functools import partial
from pathlib import Path

from streams.files.hints import Hints
from streams.files.period import Period
from streams.hosts.replay.batched import BatchedReplay
from streams.hosts.replay.result import make_folder
from streams.hosts.replay.run import replay_tape
from streams.inference.roster import Roster
from tailgauge import __version__
from tailgauge.commands.results import write_and_show
from tailgauge.commands.terminal import progress, say, say_readings
from tailgauge.settings import Settings


def run(
    paths: list[Path], hints: Hints, settings: Settings, period: Period, folder: Path | None
) -> None:
    choices = settings.choices(
        settings.config(awaits_tape=True).levels
    )  # Validate before the slow read.
    tape = settings.read_tape(paths, hints)
    config = settings.config(tape)
    with Roster(config, settings.engine_limits(), live=False) as roster:
        batched = BatchedReplay(tape, roster, period)
        if folder:
            make_folder(folder)
        say_readings([*tape.readings, *config.portfolios.readings])
        if roster.engines:
            say(["Loading the batched models."], "dim")
        say(batched.readings(), "dim")
        if batched.estimate.requests:
            say([f"This will send {batched.estimate}."])
        run = partial(
            replay_tape, tape, batched, period, choices, __version__, wants_alerts=bool(folder)
        )
        if roster.engines:
            with progress("Forecasts", batched.estimate.forecasts) as advance:
                result = run(on_forecast=lambda: advance(1))
        else:
            with progress("Series", len(tape.series)) as advance:
                result = run(on_symbol=lambda: advance(1))
    if any(model.family == "llm" for model in config.models):
        say([f"Sent {roster.budget.requests:,} requests, of {roster.budget.tokens:,} tokens."])
    write_and_show(result, folder)
