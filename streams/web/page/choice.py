"""The models and the level whose figures the page shows."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from forecasters.portfolio import LABELS
from streams.core.config import Config
from streams.core.valuation.summary import recommended
from streams.core.views import ModelView, SymbolView

PARAMETERS = ("model", "book_model", "level")


class Choice(NamedTuple):
    model: str
    book_model: str
    """A portfolio has models of its own. If this is empty, each has its primary."""
    level: int

    def model_of(self, view: SymbolView) -> ModelView:
        return view.model((self.book_model if view.book else self.model) or primary_of(view))

    def given(self, config: Config) -> dict[str, str]:
        """The parameters that make another worker choose the same."""
        return self._asdict() | {"level": str(config.levels[self.level])}


def primary_of(view: SymbolView) -> str:
    config = view.table.config
    if view.book:
        return LABELS[recommended(view.book.figures, config)[0]]
    return config.columns.labels[config.primary]


def options(config: Config) -> dict[str, list[str]]:
    levels = list(map(str, config.levels))
    return {"model": list(config.columns.labels), "book_model": list(LABELS), "level": levels}


def choose(config: Config, given: Mapping[str, str]) -> Choice:
    """The primary models and the alert level stand in for what is not given, or is unknown."""
    known = {key: given[key] for key, every in options(config).items() if given.get(key) in every}
    model = known.get("model", config.columns.labels[config.primary])
    level = config.levels.index(float(known.get("level", config.alert_level)))
    return Choice(model, known.get("book_model", ""), level)


def unknown_choices(config: Config, given: Mapping[str, str]) -> Iterator[str]:
    """A bookmark may be from a monitor with other settings."""
    instead = choose(config, given).given(config)
    for key, known in options(config).items():
        if given.get(key) and given[key] not in known:
            what = key.replace("book_", "portfolio ")
            yield (
                f"The address asks for the {what} {given[key][:80]!r}, which this monitor lacks. "
                f"The figures here are those of {instead[key] or config.portfolios.primary}."
            )
