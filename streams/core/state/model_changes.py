"""A symbol's stored models, and how they are brought into line with the configured ones.

A model with the stored label and definition carries on. One that has left the settings is shelved.
A new one warms up from the stored returns, and one that comes back catches up on those it missed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from forecasters.protocol import Floats, Series, State
from forecasters.rows import BlockResult
from streams.core.config import Config
from streams.core.forecasting.return_window import ReturnWindows
from streams.core.forecasting.series_model import SeriesModel, StoredModel, watched
from streams.core.messages import Alert
from streams.core.scoring.backtest_state import BacktestState
from streams.core.scoring.forecast_history import UNSCORED
from streams.core.state.codec import Array, pack, unpack
from streams.core.state.past_details import PastDetails


class ShelvedModel(msgspec.Struct, rename={"model": "track"}):
    """It is kept for as long as the stored returns could catch it up."""

    label: str
    model: StoredModel
    arrays: dict[str, Array]
    """Its share of the backtests, and the returns that it had."""
    is_seasonal: bool
    firing: list[Alert]
    returns_seen: int


class StoredModels(
    msgspec.Struct,
    rename={"models": "tracks", "backtests": "record", "windows": "past", "history": "trail"},
):
    models: dict[str, StoredModel]
    seasonal: list[str]
    backtests: dict[str, Array]
    """With the standing forecasts."""
    windows: dict[str, Array]
    history: dict[str, Array]
    shelf: list[ShelvedModel]
    changes: int


class ModelChange(NamedTuple):
    """The labels of the models that differ from the stored ones. A redefined one is in both."""

    left: list[str]
    joined: list[str]
    firing: list[Alert]
    """The alarms that were open for the models that have come back."""
    occasion: str

    def describe(self) -> list[str]:
        return [
            *(f"{label} as it was stored is set aside" for label in self.left),
            *(f"{label} starts from the stored returns" for label in self.joined),
        ]


def still_usable(shelf: list[ShelvedModel], windows: State) -> list[ShelvedModel]:
    seen = int(windows["seen"][0])
    return [x for x in shelf if seen - x.returns_seen <= len(windows[_key(x.is_seasonal)])]


def adapt(
    stored: StoredModels, symbol: str, config: Config, firing: Sequence[Alert], past: PastDetails
) -> tuple[StoredModels, ModelChange]:
    """Give the record as it would be with this config's models, and what has changed."""
    definitions = {label: model.definition for label, model in stored.models.items()}
    if list(definitions.items()) == list(config.definitions.items()):
        return stored, ModelChange([], [], [], f"settings-{stored.changes + 1}")
    labels, before, windows = config.columns.labels, list(definitions), unpack(stored.windows)
    left = [label for label in before if definitions[label] != config.definitions.get(label)]
    joined = [label for label in labels if label in left or label not in before]
    shares = dict(zip(before, _shares(unpack(stored.backtests), len(before)), strict=True))
    models, shelf = dict(stored.models), still_usable(stored.shelf, windows)
    for label in left:
        is_seasonal, alerts = label in stored.seasonal, [x for x in firing if x.model == label]
        arrays = pack(shares.pop(label) | {"history": windows[_key(is_seasonal)]})
        seen = int(windows["seen"][0])
        shelf.append(ShelvedModel(label, models[label], arrays, is_seasonal, alerts, seen))

    reopened: list[Alert] = []
    for i, _, members in config.columns.in_turn:
        if (label := labels[i]) in joined:
            wanted = (label, config.definitions[label])
            back = next((x for x in shelf if (x.label, x.model.definition) == wanted), None)
            if back:
                shelf.remove(back)
                reopened += back.firing
            given = [shares[labels[member]]["standing"].T for member in members]
            with watched(config.models[i], symbol):
                models[label], shares[label] = train(i, symbol, config, windows, past, back, given)

    levels = range(len(config.levels))
    columns = [
        None if x in joined else before.index(x) * len(levels) + j for x in labels for j in levels
    ]
    adapted = StoredModels(
        {label: models[label] for label in labels},
        stored.seasonal,
        pack({key: np.concatenate([shares[x][key] for x in labels]) for key in shares[labels[0]]}),
        pack(windows),
        pack(rearranged(unpack(stored.history), columns)),
        shelf,
        stored.changes,
    )
    return adapted, ModelChange(left, joined, reopened, f"settings-{stored.changes + 1}")


def train(
    i: int,
    symbol: str,
    config: Config,
    windows: State,
    past: PastDetails,
    back: ShelvedModel | None,
    members: list[Floats],
) -> tuple[StoredModel, State]:
    """Train a model on the stored returns that it lacks. Give it, and its share of the backtests.

    `members` are the standing forecasts of the models that it blends. `windows` may be lengthened.
    """
    model, levels = config.models[i], len(config.levels)
    joining = SeriesModel(model, config.definitions[model.label], config.levels, Series(symbol))
    history = windows[key := _key(config.is_seasonal(model))]
    share = _shares(BacktestState(config).save(0), len(config.models))[i]
    share["standing"], lacking = np.full((levels, 2), np.nan), len(history)
    if back:
        joining.restore(back.model, Series(symbol))
        share, lacking = unpack(back.arrays), int(windows["seen"][0]) - back.returns_seen
        history = np.concatenate((share.pop("history"), history[len(history) - lacking :]))
        windows[key] = max(windows[key], history, key=len)
    if lacking:
        (restored := ReturnWindows(config)).restore(0, windows)
        scale, supplied = restored.scale(0) if config.is_seasonal(model) else 1.0, None
        if members:  # What they forecast in the past is not stored.
            supplied = np.full((len(members), 2, lacking + 1, levels), np.nan)
            supplied[:, :, -1] = np.array(members) / scale
        details = past.last(lacking, windows, config, is_seasonal=config.is_seasonal(model))
        result = BlockResult.blank(lacking, levels)
        joining.advance(history, details, result, lacking, supplied)
        share["standing"] = result.losses[-1].T * scale + 0.0
    return joining.save(), share


def rearranged(history: State, sources: list[int | None]) -> State:
    """Give each column the stored one at its source, or a blank one if it has none."""
    is_new, columns = [source is None for source in sources], [source or 0 for source in sources]
    for name, blank in (("var", np.nan), ("es", np.nan), ("outcome", UNSCORED)):
        history[name] = history[name].take(columns, axis=1)
        history[name][:, is_new] = blank
    return history


def _shares(state: State, models: int) -> list[State]:
    cut = {key: array.reshape(models, -1, *array.shape[1:]) for key, array in state.items()}
    return [{key: array[i] for key, array in cut.items()} for i in range(models)]


def _key(is_seasonal: bool) -> str:
    return "scaled" if is_seasonal else "plain"
