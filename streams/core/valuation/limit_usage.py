"""How much of each of its limits a portfolio uses."""

from collections.abc import Iterator

import msgspec
from msgspec.structs import replace

from forecasters.portfolio import LABELS
from streams.core.config import Config, Limit
from streams.core.messages import Measure, or_none
from streams.core.patterns import matches
from streams.core.stress.scenarios import worst_loss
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
    left_out: float | None = None
    """Of a limit under stress: the scenario that loses most, and the most that any leaves out."""

    @staticmethod
    def of(name: str, limit: Limit, model: str | None, value: float) -> "LimitUsage":
        whose, most = (name, limit.measure, model, limit.level), limit.most
        if or_none(value) is None:
            return LimitUsage(*whose, most, None, None, None, None)
        return LimitUsage(*whose, most, value, value / most, most - value, value <= most)


def limit_usage(name: str, figures: Figures, change: float, config: Config) -> Iterator[LimitUsage]:
    """`change` is the portfolio's return since its last close."""
    for limit in (limit for limit in config.limits if matches(limit.symbols, name)):
        if limit.measure == "stress_money":
            worst = worst_loss(figures.stress, figures.value, limit.most, limit.scenarios)
            usage = LimitUsage.of(name, limit, None, worst.loss)
            yield replace(usage, scenario=worst.scenario, left_out=or_none(worst.left_out))
        elif limit.level is None:
            yield LimitUsage.of(name, limit, None, max(0.0 - change * figures.value, 0.0))
        else:
            losses = figures.losses[:, limit.part, config.levels.index(limit.level)]
            values = (losses * (figures.value if limit.is_money else 1.0)).tolist()
            for label, value in zip(LABELS, values, strict=True):
                if matches(limit.models, label):
                    yield LimitUsage.of(name, limit, label, value)
