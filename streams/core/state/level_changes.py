"""Bring a symbol's stored models and backtests into line with other levels, or another window.

What there is of a level that stays is kept. A new level is trained on the stored returns, and its
backtests start with its first forecast.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from backtest.running import AlarmChange, with_window
from forecasters.protocol import Floats
from forecasters.registry import Model
from streams.core.config import Config
from streams.core.forecasting.series_model import StoredModel, watched
from streams.core.messages import Alert
from streams.core.scoring.backtest_state import BacktestState
from streams.core.scoring.forecast_history import BREACH, CHART_BARS, UNSCORED
from streams.core.state.codec import pack, unpack
from streams.core.state.entries import Entries, History, Setup, past_forecasts_of, with_columns
from streams.core.state.model_changes import ModelChange, StoredModels, adapt, rearranged, train
from streams.core.state.past_details import PastDetails


class Adapted(NamedTuple):
    models: StoredModels
    change: ModelChange
    alarms: list[AlarmChange]
    words: list[str]
    """Each change. It is empty if there is none."""


def adapt_all(
    stored: StoredModels,
    symbol: str,
    was: Setup,
    config: Config,
    firing: list[Alert],
    history: History,
) -> Adapted:
    """Change the models, then the levels, and then the test window."""
    first = second = config
    if (was.levels, was.test_window) != (config.levels, config.test_window):
        second = dataclasses.replace(config, test_window=was.test_window)
        first = dataclasses.replace(second, levels=was.levels)
    history = history if was.test_window == config.test_window else list(history)
    stored, change = adapt(stored, symbol, first, firing, past := PastDetails(history))
    words, alarms = change.describe(), list[AlarmChange]()
    if was.levels != config.levels:
        stored = _change_levels(stored, symbol, was.levels, second, past)
        words.append(f"the levels are now {', '.join(map(str, config.levels))}")
    if was.test_window != config.test_window:
        stored, alarms = _change_test_window(stored, config, history)
        words.append(f"the rolling backtests now cover {config.test_window:,} bars")
    return Adapted(stored, change, alarms, words)


def _change_levels(
    stored: StoredModels, symbol: str, before: tuple[float, ...], config: Config, past: PastDetails
) -> StoredModels:
    """`stored` has the models of `config`, at the levels from `before`."""
    sources = [before.index(level) if level in before else None for level in config.levels]
    count, models, old = len(config.models), dict(stored.models), unpack(stored.backtests)
    columns = [None if j is None else i * len(before) + j for i in range(count) for j in sources]
    backtests = BacktestState(config).save(0) | {"standing": np.full((len(columns), 2), np.nan)}
    for name, blank in backtests.items():
        backtests[name] = old[name] if name == "missed" else _spliced(old[name], blank, columns, 0)
    standing, is_new = backtests["standing"], np.array([j is None for j in sources])
    for i, _, members in config.columns.in_turn if not config.is_for_portfolios else ():
        model, cells = config.models[i], config.columns.cells(i)
        given = [standing[config.columns.cells(member)].T for member in members]
        with watched(model, symbol):
            twin, share = train(i, symbol, config, unpack(stored.windows), past, None, given)
        models[model.label] = _at_levels(model, models[model.label], twin, before, sources)
        standing[cells][is_new] = _between(share["standing"], standing[cells], config)[is_new]
    history = pack(rearranged(unpack(stored.history), columns))
    return replace(stored, models=models, backtests=pack(backtests), history=history, shelf=[])


def _change_test_window(
    stored: StoredModels, config: Config, history: History
) -> tuple[StoredModels, list[AlarmChange]]:
    """Count the rolling backtests afresh, from the `history`. Give the alarms that this changes."""
    backtests, past, wanted = unpack(stored.backtests), unpack(stored.history), Setup.of(config)
    none = np.empty(0, wanted.entry_type)
    entries = np.concatenate([none, *(_under(wanted, *part) for part in history)])
    older = past_forecasts_of(entries[entries["bar"] < past["time"][:1].min(initial=2**62)])
    past = {name: np.concatenate((x, past[name])) for name, x in older._asdict().items()}
    outcomes = [column[column != UNSCORED] == BREACH for column in past["outcome"].T]
    running = {x.removeprefix("backtest "): backtests[x] for x in backtests if "backtest " in x}
    running, changes = with_window(
        running, outcomes, config.columns.every_level, config.test_window
    )
    backtests |= {f"backtest {name}": array for name, array in running.items()}
    for j, bars in enumerate(running["tallies"][:, 1, 0].tolist()):
        # Earlier forecasts under the same label and level belong to a backtest that has ended.
        scored = np.flatnonzero(past["outcome"][:, j] != UNSCORED)
        past["outcome"][scored[: max(len(scored) - bars, 0)], j] = UNSCORED
    kept = {name: x[-max(config.test_window, CHART_BARS) :] for name, x in past.items()}
    return replace(stored, backtests=pack(backtests), history=pack(kept), shelf=[]), changes


def _at_levels(
    model: Model,
    stored: StoredModel,
    twin: StoredModel,
    before: tuple[float, ...],
    sources: list[int | None],
) -> StoredModel:
    """Take what belongs to a new level from the `twin`, which was trained on the stored returns.

    There is no telling what in a user's model belongs to a level, so it becomes the twin.
    """
    state, trained = unpack(stored.forecaster), unpack(twin.forecaster)
    if model.is_custom or state["counts"][0] == 0:
        return replace(stored, forecaster=twin.forecaster) if model.is_custom else stored
    one, two = (model.build(levels).initial_state() for levels in (before[:1], before[:1] * 2))
    for name, array in one.items():
        for axis in np.flatnonzero(np.not_equal(array.shape, two[name].shape)).tolist():
            state[name] = _spliced(state[name], trained[name], sources, axis)
    return replace(stored, forecaster=pack(state))


def _spliced(old: Floats, new: Floats, sources: list[int | None], axis: int) -> Floats:
    """Along the axis, take the item of `old` at each source, or keep the `new` one."""
    items = [new.take(j, axis) if i is None else old.take(i, axis) for j, i in enumerate(sources)]
    return np.stack(items, axis)


def _between(trained: Floats, kept: Floats, config: Config) -> Floats:
    """Hold VaR and ES, by level, within those that are `kept` at the levels on either side."""
    levels, held = np.array(config.levels), trained.copy()
    for j, level in enumerate(config.levels):
        least = np.fmax.reduce(kept[levels < level], initial=-np.inf)
        held[j] = trained[j].clip(least, np.fmin.reduce(kept[levels > level], initial=np.inf))
    return held


def _under(wanted: Setup, setup: Setup, entries: Entries) -> Entries:
    """Lay the entries out in the `wanted` columns."""
    laid, columns = with_columns(entries, len(wanted.columns)), setup.columns
    for j, column in enumerate(wanted.columns):
        if column in columns:
            laid["held"][:, :, j] = entries["held"][:, :, columns.index(column)]
    return laid
