"""What a replay keeps of one symbol as its blocks go by."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Self, cast

import numpy as np

from backtest.assessment import Assessment, Design, SeriesForecasts
from backtest.horizon_backtests import HorizonSeries
from forecasters.protocol import Floats, Ints
from streams.core.alarms.evaluator import BlockAlerts
from streams.core.config import Config
from streams.core.scoring.horizon_backtest import HorizonScores
from streams.core.step import Step
from streams.core.views import SymbolView
from streams.errors import TailgaugeError

IN_MEMORY = 2**22
"""Bytes of each model's forecasts, and as many of its grid. The rest wait on disk."""
MOST_EXACT_BARS = 200_000
"""A longer grid is read in single precision, which halves it and moves Z3 by under 1e-5."""


class Scored:
    """The grids are several times the size of all else, and are needed one at a time."""

    def __init__(self, symbol: str, config: Config, first: int) -> None:
        self._symbol, self._config, self._first = symbol, config, first
        self._times: list[Ints] = [np.empty(0, np.int64)]
        self._returns: list[Floats] = [np.empty(0)]
        self._files = ExitStack()
        self._kept = [
            [self._files.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY)) for _ in range(3)]  # noqa: SIM115
            for _ in config.models
        ]
        none = HorizonScores(np.empty(0), np.empty((0, 2, len(config.columns.tails))))
        self._spans = [[none] for _ in config.horizons]
        self.raised: list[BlockAlerts] = []
        self.returns_seen = 0
        self._next_grids = [np.full((1, len(config.grid)), np.nan) for _ in config.models]
        """Each model's grid for the next bar."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, step: Step) -> None:
        self.raised.append(step.raised)
        if step.scored is None:
            return
        bars, forecasts = step.scored.bars, step.scored.forecasts
        start = int(np.searchsorted(bars.time, self._first))
        self.returns_seen += len(bars.time)
        self._times.append(bars.time[start:])
        self._returns.append(bars.returns[start:])
        for kept, scores in zip(self._spans, step.scored.horizons, strict=True):
            kept.append(HorizonScores._make(part[start:].copy() for part in scores))
        try:
            for i, (var, es, grid) in enumerate(self._kept):
                for file, held in zip((var, es), forecasts.held, strict=True):
                    file.write(held[start:, self._config.columns.cells(i)].tobytes())
                if i in forecasts.grids:
                    grid.write((-self._held_grid(i, forecasts.grids[i])[start:]).data)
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

    def horizons(self, design: Design) -> list[HorizonSeries]:
        config, time, found = self._config, np.concatenate(self._times), []
        for horizon, kept in zip(config.horizons, self._spans, strict=True):
            returns, forecasts = map(np.concatenate, zip(*kept, strict=True))
            shape = len(time), 2, len(config.models), len(config.levels)
            var, es = np.moveaxis(forecasts.reshape(shape), 0, -1)
            rules = [config.rule(model, horizon) for model in config.models]
            series = SeriesForecasts(self._symbol, time, returns, var, es)
            found.append(HorizonSeries.tested(horizon, rules, series, design))
        return found

    def grid(self, model: int) -> Floats | None:
        """Quantiles of returns, if the model has a distribution."""
        if not self._kept[model][2].tell():
            return None
        file, points = self._kept[model][2], len(self._config.grid)
        if (bars := file.tell() // (8 * points)) <= MOST_EXACT_BARS:
            return self._read(model, 2, points)
        grid = np.empty((bars, points), np.float32)
        file.seek(0)
        for part in np.array_split(grid, 100):
            part[:] = np.frombuffer(file.read(8 * part.size)).reshape(-1, points)
        return cast(Floats, grid)

    def _held_grid(self, model: int, coming: Floats) -> Floats:
        """Shift the grids that were made after each bar to the bars that they are for."""
        grid = np.concatenate((self._next_grids[model], coming[:-1]))
        self._next_grids[model] = coming[-1:] + 0.0
        if self._config.models[model].is_batched:  # Like `historical`, it is flat beyond its reach.
            grid = np.fmax.accumulate(grid[:, ::-1], axis=1)[:, ::-1].copy()
        return grid

    def _read(self, model: int, part: int, columns: int) -> Floats:
        file = self._kept[model][part]
        figures = np.empty(file.tell() // 8)
        file.seek(0)
        file.readinto(figures.data)
        return figures.reshape(-1, columns)


def note_standing(
    assessment: Assessment,
    horizons: Sequence[HorizonSeries],
    view: SymbolView,
    raised: Sequence[BlockAlerts],
) -> None:
    """Add to each row how its model stood at the end."""
    levels = view.table.config.levels
    for k, longer in enumerate(horizons):
        for row in longer.rows:
            model, j = view.model(row["model"]), levels.index(row["level"])
            factor = model.factors[k]
            row.update(next_var=model.var[j] * factor, next_es=model.es[j] * factor)
    for row in assessment.summary:
        model, j = view.model(row["model"]), levels.index(row["level"])
        row.update(refit_failures=model.refit_failures, missed=model.missed)
        row.update(next_var=model.var[j], next_es=model.es[j])
        row["correction"] = model.correction[j] if model.correction else None
    count_drifts(assessment, raised)


def count_drifts(assessment: Assessment, raised: Sequence[BlockAlerts]) -> None:
    others = (alert for block in raised for alert in block.others)
    fired = Counter((a.model, a.level) for a in others if a.kind == "drift" and a.is_open)
    for row in assessment.summary:
        row["drift_alarms"] = fired[row["model"], row["level"]]
