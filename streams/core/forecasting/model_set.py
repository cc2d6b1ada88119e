"""The configured models, run on the returns of the bars that closed."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from forecasters.auto.forecaster import Auto
from forecasters.auto.volatility import Filter
from forecasters.batched import BatchedForecaster, Request
from forecasters.compiled import kernel, lean_kernel
from forecasters.horizons import factors_after, standing_factors
from forecasters.protocol import Flags, Floats, Forecasts, Ints, Series
from forecasters.rows import Block, BlockResult, Rows, first_bars
from forecasters.seasonal import IS_NIGHT, NEXT, OUTLOOK, OWN, Sessions
from streams.core.bars.builder import Bars
from streams.core.bars.checks import UNMOVED, WAS_UNMOVED, Checked
from streams.core.config import Config
from streams.core.forecasting.bar_details import details_of
from streams.core.forecasting.return_window import ReturnWindows
from streams.core.forecasting.runner import AdapterRunner, make_runner
from streams.core.forecasting.series_model import SeriesModel, StoredModel
from streams.core.ingest.answers import Answer
from streams.core.state.codec import unpack_one


class BlockForecasts(NamedTuple):
    """What the models made of a block of bars. A column is one level of one model."""

    held: Floats
    """By VaR or ES, bar and column: the forecast of the bar's return, made before it."""
    coming: Floats
    """Likewise, the forecast of the next return."""
    is_due: Flags
    """By model and bar: whether it should have had a forecast, as its warm-up was over."""
    fits: Ints
    """By model and bar, as `BlockResult` has them."""
    errors: dict[tuple[int, int], str]
    """What a model raised, by model and bar."""
    failures: dict[int, Exception]
    """By row, an error that is not a forecast's, and leaves that symbol's state in doubt."""
    grids: dict[int, Floats]
    """For each model that has a grid: by bar and grid level, the VaR of the next return."""
    factors: Floats
    """By held or coming, bar, model and horizon: what turns one bar's forecast into several's."""


class Made(NamedTuple):
    """A portfolio's forecasts after each bar, which are made elsewhere."""

    losses: Floats
    """By model, VaR or ES, bar and level."""
    factors: Floats
    """By bar, model and horizon."""


class Recorded(NamedTuple):
    """What the bar log has of a block's bars, when they are applied again."""

    held: Floats
    coming: Floats
    """Both as in `BlockForecasts`."""
    is_scored: Flags
    models: set[int]
    """Those that cannot be asked again, whose forecasts are taken from here."""
    keeps_forecasts: bool
    """Whether the other models too are scored on what they said then."""


class ModelSet:
    def __init__(self, config: Config) -> None:
        self._config, self._columns = config, config.columns
        self.runners = [make_runner(model, config) for model in config.models]
        self.windows = ReturnWindows(config)
        nothing = np.full(len(self._columns.tails), np.nan)
        self._horizons = np.array(config.horizons, np.int64)
        self._roots = np.tile(np.sqrt(self._horizons), (len(config.models), 1))
        self.state = Rows(
            seed=0, standing=[nothing, nothing], correction=nothing, factors=self._roots
        )
        """`standing` has the VaR and ES of each row's next bar, by column."""

    def reset(self, row: int, symbol: str) -> None:
        series = Series(symbol)
        self.state.reset(row)
        self.windows.reset(row)
        for runner in self.runners:
            runner.reset(row, series)
        self.state["seed"][row] = series.seed
        self._note_corrections(np.array([row]))

    def forecast(
        self,
        bars: Bars,
        sessions: Sessions,
        checked: Checked,
        is_scored: Flags,
        made: Made | None,
        recorded: Recorded | None,
    ) -> BlockForecasts:
        """Run each model on these bars. Its forecasts do not stand until `publish` is called.

        A price that has never moved gets none, since its VaR would be zero.
        """
        rows, columns, levels = bars.rows, self._columns, len(self._config.levels)
        counts, seeds = _number_bars(rows), self.state["seed"][rows]
        plain, scaled, scales = self.windows.extend(rows, counts, bars.time, bars.returns, sessions)
        details = {
            is_seasonal: details_of(
                bars, self._config, (scales[OWN], scales[IS_NIGHT]) if is_seasonal else None
            )
            for is_seasonal in {is_seasonal for _, is_seasonal, _ in columns.in_turn}
        }
        factors = self._factors(bars, counts, scales, details, made)
        scales = scales[: NEXT + 1]
        figures, ones = np.empty((2, 2, len(rows), len(columns.tails))), np.ones(scales.shape)
        fits = np.empty((len(self.runners), len(rows)), np.int64)
        is_due, errors = np.empty(fits.shape, np.bool_), dict[tuple[int, int], str]()
        if (is_unmoved := checked.has(UNMOVED)).any():
            scales, ones[NEXT, is_unmoved] = scales.copy(), np.nan
            scales[NEXT, is_unmoved] = np.nan
        grids, failures = dict[int, Floats](), dict[int, Exception]()
        for i, is_seasonal, members in columns.in_turn:
            runner, scale = self.runners[i], scales if is_seasonal else ones
            supplied = None if made is None else np.array([made.losses[i, None]] * 2)
            if members:
                supplied = np.stack([figures[..., columns.cells(k)] for k in members], axis=1)
                supplied /= scale[:, None, None, :, None]
            seen = runner.counts["seen"][rows] + counts
            is_due[i] = (seen > runner.model.options.warmup) | (runner.counts["errors"][rows] > 0)
            block = Block(
                rows, seen, seeds, *(scaled if is_seasonal else plain), details[is_seasonal]
            )
            result = BlockResult.blank(len(rows), len(runner.levels))
            raised = runner.advance(block, result, is_scored, supplied)
            failures |= raised.by_row
            for bar, error in raised.by_bar.items():
                errors[i, bar] = error
                is_due[i, bar + 1 :] |= rows[bar + 1 :] == rows[bar]
            standing = self.state["standing"]
            _place(rows, counts, result.losses, scale, i * levels, levels, standing, figures)
            if recorded and i in recorded.models:
                cells = columns.cells(i)
                figures[..., cells] = recorded.held[..., cells], recorded.coming[..., cells]
            fits[i] = result.fits
            if len(runner.levels) > levels:
                grids[i] = result.losses[:, 0, levels:] * scale[1, :, None]
        is_due[:, checked.has(WAS_UNMOVED)], fits[:, is_unmoved] = False, 0  # No model is to blame.
        if recorded and recorded.keeps_forecasts:
            figures[0] = recorded.held
        return BlockForecasts(
            figures[0], figures[1], is_due, fits, errors, failures, grids, factors
        )

    def publish(self, rows: Ints, forecasts: BlockForecasts) -> None:
        """Make each row's last forecasts the ones that stand."""
        self.state["standing"][rows] = forecasts.coming.swapaxes(0, 1)
        if self._config.horizons:
            self.state["factors"][rows] = forecasts.factors[1]
        self._note_corrections(rows[first_bars(rows)])

    def batched(self, row: int, label: str) -> SeriesModel:
        """A ValueError says why there is no such batched model."""
        if label not in self._columns.labels:
            raise ValueError(f"there is no model {label[:40]!r}")
        runner = self.runners[self._columns.labels.index(label)]
        if not (isinstance(runner, AdapterRunner) and runner.model.is_batched):
            raise ValueError(f"{label} is not a batched model")
        return runner.models[row]

    def requests(self, row: int) -> dict[str, Request]:
        """By label, what the batched models are waiting to have answered."""
        labels = (model.label for model in self._config.models if model.is_batched)
        return {label: asked for label in labels if (asked := self.batched(row, label).request)}

    def accept(self, row: int, answer: Answer) -> list[int]:
        """Give the models whose forecasts are new: the one that was answered, then its blends."""
        if (forecasts := self.batched(row, answer.model).accept(answer)) is None:
            return []
        restated, standing = [self._columns.labels.index(answer.model)], self.state["standing"][row]
        self._stand(row, restated[0], forecasts)
        for i, _, members in self._columns.in_turn:
            if restated[0] in members and isinstance(runner := self.runners[i], AdapterRunner):
                supplied = np.array([standing[:, None, self._columns.cells(k)] for k in members])
                self._stand(row, i, runner.models[row].restate(supplied / self._scale(row, i)))
                restated.append(i)
        return restated

    def answers(self, row: int) -> dict[str, Floats | None]:
        """By label, the answer to each batched model's last request, or None while it waits."""
        models = {x.label: self.batched(row, x.label) for x in self._config.models if x.is_batched}
        return {k: None if x.request else x.forecaster.carried["answer"] for k, x in models.items()}

    def recall(self, row: int, label: str, answer: Floats) -> None:
        if isinstance(forecaster := self.batched(row, label).forecaster, BatchedForecaster):
            forecaster.recall(answer)

    def save(self, row: int) -> dict[str, StoredModel]:
        return {runner.model.label: runner.save(row) for runner in self.runners}

    def restore(
        self, row: int, symbol: str, stored: dict[str, StoredModel], standing: Floats
    ) -> None:
        by_seen: dict[int, Series] = defaultdict(lambda: Series(symbol))
        for i, _, _ in self._columns.in_turn:
            model = stored[self._columns.labels[i]]
            seen = int(unpack_one(model.forecaster["counts"])[0])
            self.runners[i].restore(row, model, by_seen[seen])
        self.state["standing"][row] = standing
        self._note_corrections(np.array([row]))
        if self._config.horizons:
            self._note_factors(row)

    def _note_factors(self, row: int) -> None:
        for i, model in enumerate(self._config.models):
            factors = self._roots[i]
            if model.kind is Auto:
                factors = standing_factors(self._filters(i, np.array([row])), self._horizons)[0]
            outlook = self.windows.outlook(row) if self._config.is_seasonal(model) else 1.0
            self.state["factors"][row, i] = factors * outlook

    def _factors(
        self,
        bars: Bars,
        counts: Ints,
        scales: Floats,
        details: dict[bool, Floats],
        made: Made | None,
    ) -> Floats:
        """Those of `BlockForecasts`. Call it before the models have had these bars."""
        factors = np.empty((2, len(counts), *self._roots.shape))
        if not self._config.horizons:
            return factors
        (held, coming), is_first = factors, counts == 1
        coming[:] = made.factors if made else self._roots
        for i, is_seasonal, _ in () if made else self._columns.in_turn:
            if self._config.models[i].kind is Auto:
                returns = bars.returns / scales[OWN] if is_seasonal else bars.returns
                filters, rows = self._filters(i, bars.rows[is_first]), is_first.cumsum() - 1
                coming[:, i] = factors_after(
                    rows, returns, details[is_seasonal], filters, self._horizons
                )
            if is_seasonal:
                coming[:, i] *= scales[OUTLOOK:].T
        held[1:] = coming[:-1]
        held[is_first] = self.state["factors"][bars.rows[is_first]]
        return factors

    def _filters(self, i: int, rows: Ints) -> Filter:
        return Filter._make(self.runners[i].carried(name, rows) for name in Filter._fields)

    def _note_corrections(self, rows: Ints) -> None:
        for i, runner in enumerate(self.runners):
            if (factors := runner.corrections(rows)) is not None:
                levels = len(self._config.levels)
                self.state["correction"][rows, self._columns.cells(i)] = factors[:, :levels]

    def _scale(self, row: int, i: int) -> float:
        return self.windows.scale(row) if self._config.is_seasonal(self.runners[i].model) else 1.0

    def _stand(self, row: int, i: int, forecasts: Forecasts) -> None:
        figures = np.array(forecasts)[:, 0] * self._scale(row, i) + 0.0
        self.state["standing"][row, :, self._columns.cells(i)] = figures


@kernel
def _number_bars(rows: Ints) -> Ints:
    """Number the bars of each row from 1."""
    counts = np.empty_like(rows)
    for bar, row in enumerate(rows):
        counts[bar] = counts[bar - 1] + 1 if bar and rows[bar - 1] == row else 1
    return counts


@lean_kernel
def _place(
    rows: Ints,
    counts: Ints,
    losses: Floats,
    scales: Floats,
    first: int,
    levels: int,
    standing: Floats,
    figures: Floats,
) -> None:
    """Write a model's columns, from `first` on, of the held and the coming `figures`.

    A bar is held to the forecast that came before it, so no return is judged by its own forecast.
    """
    held, coming = figures[0], figures[1]
    for bar, row in enumerate(rows):
        for part in range(2):
            for j in range(first, first + levels):
                is_first = counts[bar] == 1
                held[part, bar, j] = (
                    standing[row, part, j] if is_first else coming[part, bar - 1, j]
                )
                # Adding zero turns -0.0 into 0.0.
                coming[part, bar, j] = losses[bar, part, j - first] * scales[NEXT, bar] + 0.0
