"""Run one model on all the symbols of a block: as arrays if it can, or else symbol by symbol."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from forecasters.protocol import Flags, Floats, Ints, Series
from forecasters.registry import Model
from forecasters.rows import Block, BlockResult, RowForecaster, Rows, first_bars, spans_of
from streams.core.config import Config
from streams.core.forecasting.series_model import SeriesModel, StoredModel, misfit, watched
from streams.core.state.codec import pack, unpack
from streams.core.threads import cores, spread

FEWEST_ROWS_A_THREAD, MOST_ROWS_A_CALL = 32, 256
"""Fewer rows would not repay the switch of threads. More would not stay in the CPU's cache."""


class Errors(NamedTuple):
    by_bar: dict[int, str]
    """What the model raised in forecasting, which costs it only its forecasts."""
    by_row: dict[int, Exception]
    """Any other error, after which that symbol's state is in doubt."""


class ModelRunner(ABC):
    def __init__(self, model: Model, config: Config) -> None:
        self.model, self._config = model, config
        self.levels = config.levels + config.grid * model.gives_distribution
        self._definition = config.definitions[model.label]
        self.counts = Rows(seen=0, refit_failures=0, errors=0)
        self.last_errors: dict[int, str | None] = {}
        self._symbols: dict[int, str] = {}

    def reset(self, row: int, series: Series) -> None:
        self.counts.reset(row)
        self.last_errors.pop(row, None)
        self._symbols[row] = series.symbol

    @abstractmethod
    def advance(
        self, block: Block, result: BlockResult, is_scored: Flags, supplied: Floats | None
    ) -> Errors:
        """Fill in `result`.

        `supplied` is by held or coming, source, VaR or ES, bar and level.
        """

    @abstractmethod
    def corrections(self, rows: Ints) -> Floats | None:
        """By row and level, the factor by which the model has corrected its breach rate, if any."""

    @abstractmethod
    def carried(self, name: str, rows: Ints) -> Floats:
        """A copy of one array of the model's state, by row."""

    @abstractmethod
    def save(self, row: int) -> StoredModel: ...

    @abstractmethod
    def restore(self, row: int, stored: StoredModel, series: Series) -> None: ...

    def _count(self, row: int, seen: int, failures: int, errors: int, last: str | None) -> None:
        for name, count in zip(self.counts, (seen, failures, errors), strict=True):
            self.counts[name][row] = count
        self.last_errors[row] = last


class AdapterRunner(ModelRunner):
    """It keeps an object for each symbol, as users' models, batched models and predictors need."""

    def __init__(self, model: Model, config: Config) -> None:
        super().__init__(model, config)
        self.models: dict[int, SeriesModel] = {}
        self._corrections: dict[int, Floats] = {}

    def reset(self, row: int, series: Series) -> None:
        super().reset(row, series)
        with watched(self.model, self._symbols[row]):
            self.models[row] = SeriesModel(self.model, self._definition, self.levels, series)
            self._read(row)

    def advance(
        self, block: Block, result: BlockResult, is_scored: Flags, supplied: Floats | None
    ) -> Errors:
        errors = Errors({}, {})
        for row, bars in spans_of(block.rows):
            history, given = block.history[block.starts[bars.start] : block.ends[bars][-1]], None
            if supplied is not None:
                first, later = supplied[0, :, :, bars][:, :, :1], supplied[1, :, :, bars]
                given = np.concatenate((first, later), axis=2)
            unscored = bars.stop - bars.start - np.count_nonzero(is_scored[bars])
            try:
                with watched(self.model, self._symbols[row]):
                    past = history, block.details[bars]
                    failed = self.models[row].advance(*past, result.part(bars), unscored, given)
                    self._read(row)
                errors.by_bar.update({bars.start + bar: text for bar, text in failed.items()})
            except MemoryError:
                raise
            except Exception as error:
                errors.by_row[row] = error
        return errors

    def corrections(self, rows: Ints) -> Floats | None:
        return np.array([self._corrections[row] for row in rows.tolist()])

    def carried(self, name: str, rows: Ints) -> Floats:
        return np.array([self.models[row].forecaster.carried[name] for row in rows.tolist()])

    def save(self, row: int) -> StoredModel:
        with watched(self.model, self._symbols[row]):
            return self.models[row].save()

    def restore(self, row: int, stored: StoredModel, series: Series) -> None:
        with watched(self.model, self._symbols[row]):
            self.models[row].restore(stored, series)
            self._read(row)

    def _read(self, row: int) -> None:
        """Copy what readers are shown, so that showing it runs none of the model's code."""
        model = self.models[row]
        forecaster = model.forecaster
        self._count(row, forecaster.seen, forecaster.refit_failures, model.errors, model.last_error)
        factors = forecaster.correction
        self._corrections[row] = np.full(len(self.levels), np.nan) if factors is None else factors


class ArrayRunner(ModelRunner):
    """It keeps the model's state as arrays, a row for each symbol, and makes one call for all."""

    def __init__(self, model: Model, config: Config) -> None:
        super().__init__(model, config)
        forecaster = model.build(self.levels)
        assert isinstance(forecaster, RowForecaster)
        self._forecaster: RowForecaster[Any] = forecaster
        self._state = Rows(**forecaster.initial_state())

    def reset(self, row: int, series: Series) -> None:
        super().reset(row, series)
        self._state.reset(row)

    def advance(
        self, block: Block, result: BlockResult, is_scored: Flags, supplied: Floats | None
    ) -> Errors:
        parts, errors = _parts(block.rows), Errors({}, {})
        if len(parts) == 1:
            return (
                errors if self._try(block, result) else self._one_by_one(block, result, is_scored)
            )
        outcomes = spread(lambda bars: self._try(block.part(bars), result.part(bars)), parts)
        for bars, has_worked in zip(parts, outcomes, strict=True):
            if not has_worked:
                found = self._one_by_one(block.part(bars), result.part(bars), is_scored[bars])
                errors.by_bar.update({bars.start + bar: x for bar, x in found.by_bar.items()})
                errors.by_row.update(found.by_row)
        return errors

    def corrections(self, rows: Ints) -> Floats | None:
        return self._forecaster.corrections(self._state, rows)

    def carried(self, name: str, rows: Ints) -> Floats:
        return self._state[name][rows]

    def save(self, row: int) -> StoredModel:
        forecaster = self._forecaster
        forecaster.seen, forecaster.refit_failures, errors = (
            counts.item(row) for counts in self.counts.values()
        )
        forecaster.carried = {name: array[row] for name, array in self._state.items()}
        arrays = pack(forecaster.save())
        return StoredModel(self._definition, arrays, errors, self.last_errors.get(row))

    def restore(self, row: int, stored: StoredModel, series: Series) -> None:
        self._state.reset(row)
        try:
            state = unpack(stored.forecaster)
            seen, failures = state["counts"].tolist()
            if seen:
                self._forecaster.restore(state)
                self._state.restore(self._forecaster.carried, row)
        except (KeyError, ValueError) as error:
            raise misfit(self.model.label, series.symbol, error) from None
        self._count(row, seen, failures, stored.errors, stored.last_error)

    def _try(self, block: Block, result: BlockResult) -> bool:
        """If the model raises, put its rows back as they were and give False."""
        rows = block.rows[first_bars(block.rows)]
        before = [array.take(rows, axis=0) for array in self._state.values()]
        try:
            self._forecaster.forecast_rows(block, self._state, result)
        except MemoryError:
            raise
        except Exception:
            for array, saved in zip(self._state.values(), before, strict=True):
                array[rows] = saved
            result.losses[:], result.fits[:] = np.nan, 0
            return False
        self.counts["seen"][block.rows] = block.seen
        if np.count_nonzero(result.failures):
            np.add.at(self.counts["refit_failures"], block.rows, result.failures)
        return True

    def _one_by_one(self, block: Block, result: BlockResult, is_scored: Flags) -> Errors:
        """Find the symbols and bars at which the model raises. The others get their forecasts."""
        adapter, rows = AdapterRunner(self.model, self._config), dict(spans_of(block.rows))
        for row in rows:
            adapter.reset(row, series := Series(self._symbols[row]))
            adapter.restore(row, self.save(row), series)
        errors = adapter.advance(block, result, is_scored, None)
        for row in rows:
            self.restore(row, adapter.save(row), Series(self._symbols[row]))
        return errors


def make_runner(model: Model, config: Config) -> ModelRunner:
    forecaster = None if model.is_custom else model.build(config.levels)
    has_rows = isinstance(forecaster, RowForecaster) and forecaster.takes_many_rows
    return (ArrayRunner if has_rows else AdapterRunner)(model, config)


def _parts(rows: Ints) -> list[slice]:
    """Cut a block between its rows, into a part for each call."""
    if len(rows) < 2 * FEWEST_ROWS_A_THREAD:
        return [slice(0, len(rows))]
    firsts = first_bars(rows)
    threads = max(min(cores(), len(firsts) // FEWEST_ROWS_A_THREAD), 1)
    size = min(-(-len(firsts) // threads), MOST_ROWS_A_CALL)
    return [slice(*bounds) for bounds in pairwise([*firsts[::size].tolist(), len(rows)])]
