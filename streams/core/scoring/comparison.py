"""Test each challenger against the primary model, and keep that test across changes of settings."""

import msgspec

from backtest.challengers import ChallengerTest
from streams.core.config import Config


class StoredComparison(msgspec.Struct):
    primary: tuple[str, str, float]
    """Its label, its definition, and the alert level."""
    challengers: dict[str, tuple[str, list[float]]]
    """By label, each one's definition and sums."""


class Comparison(ChallengerTest):
    """A test starts afresh when either of its two models changes, or the alert level does."""

    def __init__(self, config: Config) -> None:
        models, level = range(len(config.models)), config.levels.index(config.alert_level)
        columns = [config.columns.cells(i).start + level for i in models]
        super().__init__(columns, config.primary, config.alert_level)
        self._definitions, label = config.definitions, config.columns.labels[config.primary]
        self._against = label, self._definitions[label], config.alert_level

    def save(self, row: int) -> StoredComparison:
        every = zip(self._definitions.items(), self.state["sums"][row].tolist(), strict=True)
        begun = {label: (definition, sums) for (label, definition), sums in every if any(sums)}
        return StoredComparison(self._against, begun)

    def restore(self, row: int, stored: StoredComparison | None) -> None:
        self.state.reset(row)
        kept = stored.challengers if stored and stored.primary == self._against else {}
        for i, (label, definition) in enumerate(self._definitions.items()):
            if label in kept and kept[label][0] == definition:
                self.state["sums"][row, i] = kept[label][1]
