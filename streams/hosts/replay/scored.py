"""What a replay keeps of one symbol as its blocks go by."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self, cast

import numpy as np

from backtest.assessment import Assessment, SeriesForecasts
from forecasters.protocol import Floats, Ints
from streams.core.alarms.evaluator import Raised
from streams.core.config import Config
from streams.core.step import Step
from streams.core.symbol import SymbolView
from streams.errors import TailgaugeError

IN_MEMORY = 2**22
"""Bytes of each model's forecasts, and as many of its ladder. The rest wait on disk."""
MOST_EXACT_BARS = 200_000
"""A longer ladder is read in single precision, which halves it and moves Z3 by under 1e-5."""


class Scored:
    """The ladders are several times the size of all else, and are needed one at a time."""

    def __init__(self, symbol: str, config: Config, first: int) -> None:
        self._symbol, self._config, self._first = symbol, config, first
        self._times: list[Ints] = [np.empty(0, np.int64)]
        self._returns: list[Floats] = [np.empty(0)]
        self._files = ExitStack()
        self._kept = [
            [self._files.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY)) for _ in range(3)]  # noqa: SIM115
            for _ in config.models
        ]
        self.raised: list[Raised] = []
        self.returns_seen = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, step: Step) -> None:
        start = int(np.searchsorted(step.time, self._first))
        self.raised.append(step.raised)
        self.returns_seen += len(step.time)
        self._times.append(step.time[start:])
        self._returns.append(step.returns[start:])
        try:
            for files, track in zip(self._kept, step.tracks, strict=False):
                parts = track.var[start:-1], track.es[start:-1], -track.ladder[start:]
                for file, part in zip(files, parts, strict=True):
                    file.write(part.tobytes())
        except OSError as error:
            raise TailgaugeError(
                f"Cannot write to {tempfile.gettempdir()}: {error.strerror}. Make room, or set "
                "TMPDIR."
            ) from None

    def forecasts(self) -> SeriesForecasts:
        time, levels = np.concatenate(self._times), len(self._config.levels)
        both = np.empty((2, len(self._kept), levels, len(time)))
        for part, model in np.ndindex(2, len(self._kept)):
            both[part, model] = self._read(model, part, levels).T
        return SeriesForecasts(self._symbol, time, np.concatenate(self._returns), both[0], both[1])

    def ladder(self, model: int) -> Floats | None:
        """Quantiles of returns, if the model has a distribution."""
        if not self._kept[model][2].tell():
            return None
        file, rungs = self._kept[model][2], len(self._config.ladder)
        if (bars := file.tell() // (8 * rungs)) <= MOST_EXACT_BARS:
            return self._read(model, 2, rungs)
        ladder = np.empty((bars, rungs), np.float32)
        file.seek(0)
        for part in np.array_split(ladder, 100):
            part[:] = np.frombuffer(file.read(8 * part.size)).reshape(-1, rungs)
        return cast(Floats, ladder)

    def _read(self, model: int, part: int, columns: int) -> Floats:
        file = self._kept[model][part]
        figures = np.empty(file.tell() // 8)
        file.seek(0)
        file.readinto(figures.data)
        return figures.reshape(-1, columns)


def note_standing(
    assessment: Assessment, view: SymbolView, levels: tuple[float, ...], raised: Sequence[Raised]
) -> None:
    """Add to each row how its model stood at the end."""
    tracks = {track.model: track for track in view.tracks}
    for row in assessment.summary:
        track, j = tracks[row["model"]], levels.index(row["level"])
        row.update(refit_failures=track.refit_failures, missed=track.missed)
        row.update(next_var=track.var[j], next_es=track.es[j])
        row["correction"] = track.correction[j] if track.correction else None
    count_drifts(assessment, raised)


def count_drifts(assessment: Assessment, raised: Sequence[Raised]) -> None:
    others = (alert for block in raised for alert in block.others)
    fired = Counter((a.model, a.level) for a in others if a.kind == "drift" and a.is_open)
    for row in assessment.summary:
        row["drift_alarms"] = fired[row["model"], row["level"]]
