"""Apply logged bars and inputs again, to state from a snapshot. Nothing is published.

A recovery does this with the log as it is, and a correction with some entries changed.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from forecasters.portfolio import LABELS
from forecasters.protocol import Floats, Forecaster, Forecasts, Options
from forecasters.registry import BUILT_IN, Model, ModelError, parse_model
from streams.core.bars.builder import BuiltBars
from streams.core.config import Config
from streams.core.forecasting.model_set import Recorded
from streams.core.forecasting.series_model import describe
from streams.core.ingest.ticks import NO_TICKS, TickBlock
from streams.core.messages import Outputs
from streams.core.portfolio.inputs import PortfolioInput, give, settle
from streams.core.positions.portfolios import Portfolios
from streams.core.state.codec import unpack_one
from streams.core.state.entries import Entries, Setup, bars_of
from streams.core.state.schema import LoggedAnswers, StoredSymbol
from streams.core.symbols import Symbols
from streams.core.times import AFTER_ALL
from streams.errors import TailgaugeError


class _Absent(Forecaster[Options]):
    def forecast(self, history: Floats, fresh: int) -> Forecasts:
        return Forecasts(*np.full((2, fresh, len(self.tails)), np.nan))


@dataclass(frozen=True)
class _AbsentModel(Model):
    """A user's model that has left the settings. Its logged forecasts stand."""

    text: str = ""

    @property
    def definition(self) -> str:
        return self.text


class SpareSymbols:
    """Symbols apart from the live ones, which run under the settings of an earlier `setup`."""

    def __init__(self, config: Config, setup: Setup) -> None:
        options = msgspec.structs.replace(
            config.portfolios.options,
            window=setup.portfolio_window,
            warmup=setup.portfolio_window,
            decay=setup.portfolio_decay,
        )
        models = tuple(_model(*model, config) for model in setup.models)
        of_books = tuple(label for label, _ in setup.models if label in LABELS)
        self.symbols = Symbols(
            replace(
                config,
                models=models,
                levels=setup.levels,
                test_window=setup.test_window,
                false_alarm_every=setup.false_alarm_every,
                limits=tuple(
                    limit for limit in config.limits if limit.level in (None, *setup.levels)
                ),
                portfolios=Portfolios(
                    options=options,
                    are_logged=True,
                    models=of_books or LABELS,
                    chosen_model=config.portfolios.chosen_model,
                ),
            )
        )
        self._absent = [model.label for model in models if isinstance(model, _AbsentModel)]

    def save(self, name: str, before: StoredSymbol) -> StoredSymbol:
        """An absent model keeps its state from `before`, unless it has missed a bar since."""
        state = self.symbols.save(name)
        if state.row and before.row:
            for label in self._absent:
                if state.row.last_bar == before.row.last_bar and label in before.row.models.models:
                    state.row.models.models[label] = before.row.models.models[label]
                else:
                    state.row.models.models[label].definition = ""
        return state


def redo_bars(
    symbols: Symbols,
    logged: Mapping[str, Entries],
    answers: Mapping[str, LoggedAnswers],
    *,
    keeps_forecasts: bool,
) -> Entries | None:
    """Apply each symbol's entries, and give them all with the forecasts that they now have.

    Batched models are not asked again: they keep their logged forecasts, and then their `answers`.
    If it `keeps_forecasts`, every model is scored on what was logged, and no alarm is evaluated.
    """
    if not (counts := [len(entries) for entries in logged.values()]) or not all(counts):
        return None
    table, entries = symbols.table, np.concatenate(list(logged.values()))
    ids = np.array([symbols.ids[name] for name in logged])
    rows, zeros = symbols.state["row"][ids], np.zeros_like(ids)
    coming = np.roll(entries["held"], -1, axis=0)
    for name, end in zip(logged, np.cumsum(counts).tolist(), strict=True):
        coming[end - 1] = unpack_one(answers[name].standing) if name in answers else np.nan
    has_return, models = ~np.isnan(entries["change"]), enumerate(symbols.config.models)
    recorded = Recorded(
        entries["held"][has_return].swapaxes(0, 1),
        coming[has_return].swapaxes(0, 1),
        entries["is_scored"][has_return],
        {i for i, model in models if model.is_batched or isinstance(model, _AbsentModel)},
        keeps_forecasts,
    )
    bars = bars_of(entries, rows.repeat(counts))
    score_from = int(entries["bar"].min(where=entries["is_scored"], initial=AFTER_ALL))
    block, built = TickBlock(rows, zeros, zeros, NO_TICKS), BuiltBars.of_bars(bars, len(rows))
    step = table.take_bars(block, built, score_from, recorded=recorded)
    for row, error in step.failures.items():
        raise TailgaugeError(
            f"The stored bars of {step.symbols[row]} cannot be applied again, after this error: "
            f"{describe(error)}. Mend or drop the model that raised it."
        )
    table.bars.note_closes(bars)
    symbols.publisher.remember(ids.repeat(counts), bars)
    if step.scored and not keeps_forecasts:
        entries["held"][has_return] = step.scored.forecasts.held.swapaxes(0, 1)
    return entries


def redo_inputs(symbols: Symbols, name: str, inputs: Iterable[PortfolioInput]) -> list[Entries]:
    """Give a portfolio its inputs, and return the bars that it closes."""
    portfolio, unheard = symbols.portfolios[name], Outputs()
    closed = [entries for given in inputs for entries in give(portfolio, given, unheard)]
    return closed + settle(portfolio, unheard)


def _model(label: str, definition: str, config: Config) -> Model:
    if config.definitions.get(label) == definition:
        return config.models[config.columns.labels.index(label)]
    text = definition.partition(" + ")[0]
    with suppress(ModelError):
        if text.partition(":")[0] in BUILT_IN and (model := parse_model(text)).definition == text:
            return replace(model, label=label)
    return _AbsentModel(label, label, Options(), unlisted=_Absent, text=definition)
