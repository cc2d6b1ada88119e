"""Turn a tape into examples for a head: windows and outcomes, split by date and embedded."""

import hashlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from forecasters.batched import root_mean_square
from forecasters.protocol import Floats, Ints
from forecasters.timesfm.forecaster import CONTEXT
from streams.core.config import Config
from streams.errors import TailgaugeError
from streams.files.period import returns_of
from streams.files.readers.prices.reader import Tape
from streams.inference.timesfm.head_files import replace_file

if TYPE_CHECKING:
    from forecasters.timesfm.network import Network

VALIDATION_SHARE = 0.3
FEWEST_EXAMPLES = 250
LARGEST_OUTCOME = 50.0
"""Outcomes are clipped, since after flat prices a return can be any multiple of the RMS."""
WINDOWS_A_FILE = 256


class Windows(NamedTuple):
    """Holds one series' examples. Window i is the returns before `ends[i]`."""

    returns: Floats
    ends: Ints
    outcomes: NDArray[np.float32]
    validates: NDArray[np.bool_]


class TrainingSplit(NamedTuple):
    series: list[Windows]
    validated_from: int
    trained_through: int
    too_short: list[str]
    flat: int

    @property
    def counts(self) -> tuple[int, int]:
        """Return the numbers of training windows and of validation windows."""
        validates = np.concatenate([one.validates for one in self.series])
        return int(np.sum(~validates)), int(np.sum(validates))


def split_tape(
    tape: Tape, config: Config, last: int, validate_from: int | None, stride: int, every: int
) -> TrainingSplit:
    """Split by date. No outcome after `last` is used, and none from `validate_from` on trains."""
    usable, too_short = [], []
    for symbol, prices in tape.series.items():
        time, returns = returns_of(symbol, prices, config, last)
        if len(time) > CONTEXT:
            usable.append((time, returns))
        else:
            too_short.append(symbol)
    if not usable:
        raise TailgaugeError(
            f"Nothing to train on: no series has more than {CONTEXT} returns. Use a longer tape or "
            "a later --to."
        )
    times = np.unique(np.concatenate([time[CONTEXT:] for time, _ in usable]))
    if validate_from is None:
        validate_from = int(times[int(len(times) * (1.0 - VALIDATION_SHARE))])

    series, flat = [], 0
    for index, (time, returns) in enumerate(usable):
        # Series take turns, so that thinning leaves out no date's market move.
        ends = np.arange(CONTEXT + index % every, len(returns), every)
        scales = np.array([root_mean_square(returns[end - CONTEXT : end]) for end in ends])
        flat += int(np.sum(scales == 0.0))
        ends, scales = ends[scales > 0.0], scales[scales > 0.0]
        border = int(np.searchsorted(time, validate_from))
        ahead = sliding_window_view(np.append(returns, np.full(stride, np.nan)), stride)[ends]
        crosses = (ends[:, None] < border) & (ends[:, None] + np.arange(stride) >= border)
        outcomes = np.where(crosses, np.nan, ahead / scales[:, None])
        outcomes = np.clip(outcomes, -LARGEST_OUTCOME, LARGEST_OUTCOME).astype(np.float32)
        series.append(Windows(returns, ends, outcomes, ends >= border))
    split = TrainingSplit(series, validate_from, int(times[-1]), too_short, flat)
    counts = split.counts
    if min(counts) < FEWEST_EXAMPLES:
        raise TailgaugeError(
            f"There are {counts[0]:,} windows to train on and {counts[1]:,} to validate on, and "
            f"each needs {FEWEST_EXAMPLES}. Use a longer tape, more series or a smaller --every, "
            "or move --validate-from."
        )
    return split


def embed(
    windows: Windows,
    network: "Network",
    weights_sha256: str,
    cache: Path,
    on_windows: Callable[[int], None],
) -> list[NDArray[np.float32]]:
    """Embed the windows in pieces. Each is cached by a hash of its input, for any later run."""
    pieces, batch = [], network.shape[0]
    for start in range(0, len(windows.ends), WINDOWS_A_FILE):
        ends = windows.ends[start : start + WINDOWS_A_FILE]
        contexts = [windows.returns[end - CONTEXT : end] for end in ends]
        key = hashlib.sha256(weights_sha256.encode() + np.array(contexts).tobytes()).hexdigest()
        path = cache / f"{key[:32]}.npy"
        try:
            pieces.append(np.load(path))
            on_windows(len(contexts))
        except (OSError, ValueError, EOFError):
            rows, buffer = [], io.BytesIO()
            for first in range(0, len(contexts), batch):
                outputs = network.run(contexts[first : first + batch])
                rows += [output.embedding for output in outputs]
                on_windows(len(outputs))
            pieces.append(np.array(rows))
            np.save(buffer, pieces[-1])
            replace_file(path, buffer.getvalue())
    return pieces
