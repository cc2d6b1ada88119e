"""What the page shows of a portfolio alone. `j` is the index of a level.

Figures are fractions of the `value` beside them, unless their name says that they are money.
"""

from typing import Any

import msgspec
import numpy as np

from forecasters.portfolio import LABELS
from streams.core.scoring.forecast_history import BREACH, UNSCORED
from streams.core.times import format_time
from streams.core.views import PortfolioView, SymbolView

MOST_NAMED = 5


def overview(view: SymbolView, model: str, j: int) -> dict[str, Any]:
    """Its row of the tree. Every limit counts in it, whichever model is shown."""
    book = view.book
    assert book is not None
    figures, now, limits = book.figures, book.in_bar(), view.limit_usage()
    return {
        "parent": next(iter(figures.positions.parents), None),
        "model": model,
        "closed": format_time(view.last_bar.time) if view.last_bar else None,
        "value": figures.value,
        "currency": figures.positions.currency,
        "open": {"pnl": now.change, "value": figures.value, "var": view.model(model).var[j]},
        "isOpen": book.is_open(now.change),
        "last": _last_bar(view, book, model, j),
        "limitUsed": max((x.used for x in limits if x.used is not None), default=None),
        "unchecked": sum(x.used is None for x in limits),
        "waiting": _waiting(book),
    }


def detail(view: SymbolView, model: str, j: int) -> dict[str, Any]:
    """A currency's risk is listed like a position."""
    book = view.book
    assert book is not None
    figures, config, now = book.figures, view.table.config, book.in_bar()
    holdings, chosen = figures.holdings(), (model, config.levels[j])
    held = {
        x.symbol: {"pnl": gain, "history": x.history, "stale": x.stale, "suspect": x.suspect}
        for x, gain in zip(holdings.positions, now.gains.tolist(), strict=True)
    }
    columns = figures.risk_weights, figures.contributions[LABELS.index(model), j]
    risks = zip(figures.positions.risks, *(x.tolist() for x in columns), strict=True)
    return {
        **overview(view, model, j),
        "var": view.model(model).var[j],
        "es": view.model(model).es[j],
        "suspect": figures.is_suspect,
        "basis": holdings.basis,
        "tradesWeights": figures.positions.are_weights,
        "positions": [
            {"symbol": risk, "weight": weight, "part": part}
            | held.get(risk, {"pnl": None, "history": None, "isCurrency": True})
            for risk, weight, part in risks
        ],
        "children": [x for x in book.standing.children if (x.model, x.level) == chosen],
        "horizons": [x for x in figures.horizons(config) if (x.model, x.level) == chosen],
        "stress": sorted(figures.stress_results(), key=lambda x: (x.pnl is None, x.pnl)),
        "limits": list(map(msgspec.structs.asdict, view.limit_usage())),
    }


def _last_bar(view: SymbolView, book: PortfolioView, model: str, j: int) -> dict[str, Any] | None:
    """Its result, against the VaR that stood for it if it was scored."""
    if view.last_bar is None or view.last_bar.bar_return is None:
        return None
    columns = view.table.config.columns
    outcome, var = view.last_forecast(columns.cells(columns.labels.index(model)).start + j)
    return {
        "pnl": view.last_bar.bar_return,
        "value": book.last_value,
        "var": np.nan if outcome == UNSCORED else var,
        "breached": outcome == BREACH,
    }


def _waiting(book: PortfolioView) -> dict[str, Any] | None:
    """If others of its symbols have closed a later bar, its forecasts are out of date."""
    if not book.behind or book.front <= book.last:
        return None
    symbols = sorted(book.behind)
    return {"bar": format_time(book.front), "symbols": symbols[:MOST_NAMED], "count": len(symbols)}
