"""How much of each of its limits a portfolio uses."""

from collections.abc import Iterator

import msgspec

from forecasters.portfolio import LABELS
from streams.core.config import Config
from streams.core.messages import Measure, or_none
from streams.core.patterns import matches
from streams.core.valuation.figures import Figures


class LimitUsage(msgspec.Struct, frozen=True):
    """The last four are None while there is no figure."""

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


def limit_usage(name: str, figures: Figures, change: float, config: Config) -> Iterator[LimitUsage]:
    """`change` is the portfolio's return since its last close."""
    for limit in (limit for limit in config.limits if matches(limit.symbols, name)):
        values: dict[str | None, float] = {None: max(0.0 - change * figures.value, 0.0)}
        if limit.level is not None:
            losses = figures.losses[:, limit.part, config.levels.index(limit.level)]
            every = zip(
                LABELS, (losses * (figures.value if limit.is_money else 1.0)).tolist(), strict=True
            )
            values = {label: value for label, value in every if matches(limit.models, label)}
        for model, value in values.items():
            most, known = limit.most, or_none(value)
            use = (None,) * 3 if known is None else (known / most, most - known, known <= most)
            yield LimitUsage(name, limit.measure, model, limit.level, most, known, *use)
