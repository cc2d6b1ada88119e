"""A portfolio as `GET /v1/portfolios/NAME` gives it."""

from typing import Any

import numpy as np
from msgspec.structs import asdict

from forecasters.portfolio import AUTO, FILTERED, LABELS
from streams.core.config import Config
from streams.core.messages import or_none
from streams.core.times import format_duration, format_time
from streams.core.valuation.figures import Figures
from streams.core.valuation.limit_usage import limit_usage
from streams.core.views import SymbolView


def summary(view: SymbolView) -> dict[str, Any]:
    assert view.book is not None
    config, figures, standing = view.table.config, view.book.figures, view.book.standing
    now, holdings, value = view.book.in_bar(), figures.holdings(), figures.value
    used, (model, level) = now.var_used(figures), recommended(figures, config)
    results = zip(holdings.positions, now.prices.tolist(), now.gains.tolist(), strict=True)
    return {
        "symbol": view.symbol,
        "bar": format_duration(config.bar),
        "as_of": format_time(view.last_bar.time) if view.last_bar else None,
        **asdict(holdings),
        "positions": [
            asdict(holding)
            | {
                "last_price": or_none(price),
                "pnl": or_none(gain),
                "pnl_money": or_none(gain * value),
            }
            for holding, price, gain in results
        ],
        "next": figures.forecasts(config.levels),
        **({"horizons": figures.horizons(config)} if config.horizons else {}),
        "stress": figures.stress_results(),
        "pnl": or_none(now.change),
        "pnl_money": or_none(now.change * value),
        "var_used": or_none(used.item(model, level)),
        "var_used_of": {"model": LABELS[model], "level": config.levels[level]},
        "limits": list(limit_usage(view.symbol, figures, now.change, config)),
        "parent": next(iter(figures.positions.parents), None),
        "children": standing.children,
        "diversification": standing.diversification(),
        "suspect": figures.is_suspect,
        "waiting_for": sorted(view.book.behind),
    }


def recommended(figures: Figures, config: Config) -> tuple[int, int]:
    """The primary model and the alert level, both by number.

    Unless the settings name a model, the filtered one stands in until `portfolio-auto` is ready.
    """
    usual = FILTERED if np.isnan(figures.losses[-1]).all() else AUTO
    model = LABELS.index(config.portfolios.chosen_model or usual)
    return model, config.levels.index(config.alert_level)
