"""`tailgauge finetune`: trains a tail head on the frozen TimesFM."""

import shlex
from pathlib import Path
from typing import NamedTuple

from backtest.verdicts import percent
from forecasters.timesfm.forecaster import GOOGLES_WEIGHTS, MISSING_EXTRA, is_installed
from streams.core.times import parse_time, show_time
from streams.errors import TailgaugeError
from streams.files.hints import Hints
from streams.files.period import parse_period
from streams.files.reading import name_some
from streams.hosts.replay.result import make_folder, unwritable
from streams.inference.timesfm.examples import split_tape
from streams.inference.timesfm.finetune import FineTuning
from streams.inference.timesfm.head_files import Card
from streams.inference.timesfm.weights import locate
from tailgauge.commands.terminal import progress, say, say_readings, warn
from tailgauge.settings import Settings

FEWEST_BREACHES = 100


class TrainingOptions(NamedTuple):
    weights: str | None
    validate_from: str | None
    last: str | None
    stride: int
    every: int
    epochs: int


def run(
    paths: list[Path], hints: Hints, settings: Settings, options: TrainingOptions, folder: Path
) -> None:
    if not is_installed():
        raise TailgaugeError(f"{MISSING_EXTRA}.")
    if "," in str(folder):
        raise TailgaugeError("A model's text cannot name a folder with a comma. Change --out.")
    located = locate(options.weights or GOOGLES_WEIGHTS)
    period = parse_period(options.validate_from, options.last, "--validate-from")
    tape = settings.read_tape(paths, hints)
    config = settings.config(tape)
    validate_from = None if options.validate_from is None else period.first
    split = split_tape(tape, config, period.last, validate_from, options.stride, options.every)
    counts = split.counts
    say_readings(tape.readings)
    say(
        [
            f"Training on {counts[0]:,} windows before {show_time(split.validated_from)}, and "
            f"validating on {counts[1]:,} from then to {show_time(split.trained_through)}."
        ]
    )
    warn(tape.cautions)
    if split.too_short:
        warn([f"Left out as too short for one window: {name_some(split.too_short)}."])
    if split.flat:
        warn([f"Left out {split.flat:,} windows in which the price never moved."])
    if (breaches := counts[0] * (1.0 - max(config.levels))) < FEWEST_BREACHES:
        warn(
            [
                f"The training windows hold about {breaches:.0f} breaches of "
                f"{percent(max(config.levels))} VaR. With under {FEWEST_BREACHES}, a head's VaR "
                "and ES there can be far too small. Use more series or a smaller --every."
            ]
        )

    tuning = FineTuning(folder, split, config, located)
    make_folder(folder)
    say([f"TimesFM ({tuning.backbone.size}) runs on the {tuning.backbone.device}."])
    if card := tuning.finished():
        say([f"{folder} already holds this head."])
    else:
        try:
            with progress("Windows", sum(counts)) as advance:
                trainer = tuning.prepare(settings.batch_size, advance)
            start = tuning.resume(trainer)
            if start.epochs:
                say([f"Resuming after epoch {start.epochs}."])
            with progress("Epochs", options.epochs) as advance:
                advance(start.epochs)
                card = tuning.train(trainer, start, options.epochs, lambda: advance(1))
        except OSError as error:
            raise unwritable(folder, error) from None
    _show_outcome(card, folder)


def _show_outcome(card: Card, folder: Path) -> None:
    losses = card.validation_losses
    if card.best_epoch:
        say(
            [
                f"Kept epoch {card.best_epoch} of {len(losses) - 1}. Its quantile score on the "
                f"validation dates is {1 - losses[card.best_epoch] / losses[0]:.1%} below the "
                "untrained head's, which is a normal distribution."
            ]
        )
    else:
        warn(["No epoch beat the untrained head, which is a normal distribution. Use more data."])
    model = f"timesfm:head={folder}" + (f",stride={card.stride}" if card.stride > 1 else "")
    returns = "" if card.returns == "log" else f" --returns {card.returns}"
    through = show_time(parse_time(card.trained_through))
    say([f"Use it on bars after {through}: --model {shlex.quote(model)}{returns}"], "bold")
