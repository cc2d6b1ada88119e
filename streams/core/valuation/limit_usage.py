"""How much of each of its limits a portfolio uses."""

from collections.abc import Iterator

import msgspec

from forecasters.portfolio import LABELS
from streams.core.config import Config, Limit
from streams.core.messages import Measure, or_none
from streams.core.patterns import matches
from streams.core.stress.scenarios import worst_of
from streams.core.valuation.figures import Figures


class LimitUsage(msgspec.Struct, frozen=True, omit_defaults=True):
    """`value` and what follows it are None while there is no figure."""

    portfolio: str
    measure: Measure
    model: str | None
    level: float | None
    limit: float
    value: float | None
    used: float | None
    """The value over the limit."""
    headroom: float | None
    within: bool | None
    scenario: str | None = None
    """Of a limit under stress, the one that loses most."""

    @staticmethod
    def of(
        name: str, limit: Limit, model: str | None, value: float, scenario: str | None = None
    ) -> "LimitUsage":
        whose, most = (name, limit.measure, model, limit.level), limit.most
        if or_none(value) is None:
            return LimitUsage(*whose, most, None, None, None, None)
        return LimitUsage(*whose, most, value, value / most, most - value, value <= most, scenario)


def limit_usage(name: str, figures: Figures, change: float, config: Config) -> Iterator[LimitUsage]:
    """`change` is the portfolio's return since its last close."""
    for limit in (limit for limit in config.limits if matches(limit.symbols, name)):
        scenario, loss = None, max(0.0 - change, 0.0)
        if limit.measure == "stress_money":
            scenario, loss = worst_of(figures.stress, limit.scenarios)
        values: dict[str | None, float] = {None: loss * figures.value}
        if limit.level is not None:
            losses = figures.losses[:, limit.part, config.levels.index(limit.level)]
            every = zip(
                LABELS, (losses * (figures.value if limit.is_money else 1.0)).tolist(), strict=True
            )
            values = {label: value for label, value in every if matches(limit.models, label)}
        for model, value in values.items():
            yield LimitUsage.of(name, limit, model, value, scenario)
