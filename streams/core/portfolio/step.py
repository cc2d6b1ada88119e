"""What some of a portfolio's bars led to, as entries for the bar log and as risk messages."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from forecasters.protocol import Floats
from streams.core.config import Config
from streams.core.messages import Risk
from streams.core.state.entries import Entries
from streams.core.step import Step
from streams.core.valuation.figures import Figures


class PortfolioStep(NamedTuple):
    step: Step
    figures: list[Figures]
    """For each scored bar of the step."""
    values: Floats
    """For each too, the money that its return is a fraction of."""

    def entries(self, score_from: int) -> Entries:
        entries = self.step.entries(score_from)
        entries["value"][len(entries) - len(self.values) :] = self.values
        return entries

    def risk(self, score_from: int) -> Iterator[Risk]:
        """Of the bars that only fill the window, just the last has a message."""
        if (scored := self.step.scored) is None:
            return
        first = min(int(scored.bars.time.searchsorted(score_from)), len(self.figures) - 1)
        messages = self.step.risk(slice(first, None))
        for risk, figures in zip(messages, self.figures[first:], strict=True):
            yield with_figures(risk, figures, self.step.config)


def with_figures(risk: Risk, figures: Figures, config: Config) -> Risk:
    return replace(
        risk,
        next=[*figures.forecasts(config.levels)],
        portfolio=figures.holdings(),
        suspect=figures.is_suspect,
        horizons=figures.horizons(config),
    )
