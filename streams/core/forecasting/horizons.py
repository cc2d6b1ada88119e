"""The forecasts of several bars, as messages give them."""

import math

from forecasters.protocol import Floats
from streams.core.config import Config
from streams.core.messages import HorizonForecast, or_none


def horizon_forecasts(
    config: Config, figures: Floats, factors: Floats, value: float = math.nan
) -> list[HorizonForecast]:
    """`figures` are those of one bar, by VaR or ES and column. `factors` are by model and horizon.

    A portfolio has a `value`, and so figures in money.
    """
    rows = []
    for i, model in enumerate(config.models):
        for horizon, factor in zip(config.horizons, factors[i].tolist(), strict=True):
            rule, scaled = config.rule(model, horizon), figures[:, config.columns.cells(i)] * factor
            rows += [
                HorizonForecast(
                    model.label, level, var, or_none(es), horizon, rule, *map(or_none, money)
                )
                for level, (var, es) in zip(config.levels, scaled.T.tolist(), strict=True)
                if not math.isnan(var)
                for money in [(var * value, es * value)]
            ]
    return rows
