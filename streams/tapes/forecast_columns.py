"""Which columns of a table hold someone's forecasts and their outcomes."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from streams.tapes.columns import SYMBOLS, check_named, find, find_time, listed
from streams.tapes.hints import ForecastHints
from streams.tapes.table import Table

RETURNS = (
    *("return", "returns", "ret", "logreturn", "realisedreturn", "realizedreturn", "actual"),
    *("pnl", "pl", "profitandloss", "profit", "r"),
)
LOSSES = ("loss", "losses")
VARS = ("var", "valueatrisk", "q")
SHORTFALLS = ("es", "expectedshortfall", "cvar", "e")
POSITIONS = ("position", "positionvalue", "portfoliovalue", "marketvalue", "notional", "exposure")


class ForecastLayout(NamedTuple):
    time: list[str]
    symbol: str | None
    model: str | None
    level: str | None
    outcome: str
    var: str
    es: str | None
    position: str | None
    volatility: str | None

    @property
    def gives_losses(self) -> bool:
        return find([self.outcome], LOSSES) is not None

    def describe(self, table: Table, *, position_used: bool) -> str:
        roles: dict[str, Sequence[str | None]] = {
            "losses" if self.gives_losses else "returns": [self.outcome],
            "VaR": [self.var],
            "ES": [self.es],
            "time": self.time,
            "symbols": [self.symbol],
            "models": [self.model],
            "levels": [self.level],
            "position": [self.position if position_used else None],
            "volatility": [self.volatility],
        }
        found = {role: names for role, names in roles.items() if any(names)}
        text = ", ".join(f"{role} from {' and '.join(map(repr, n))}" for role, n in found.items())
        unused = [n for n in table.cells.columns if all(n not in x for x in found.values())]
        return text + (f"; not used: {listed(unused)}" if unused else "")


def choose_forecast_layout(
    table: Table, hints: ForecastHints, levels: Sequence[float]
) -> ForecastLayout:
    names = table.cells.columns
    check_named(table, (value for key, value in vars(hints).items() if key.endswith("_column")))
    outcome = hints.return_column or find(names, RETURNS + LOSSES)
    var = hints.var_column or _at_level(table, VARS, levels, "--var-column")
    if outcome is None or var is None:
        what, flag = ("return", "--return-column") if outcome is None else ("var", "--var-column")
        raise table.error(
            f"none of {listed(names)} is plainly the column {what!r}. Name it so, or pass {flag}."
        )
    if var == outcome:
        raise table.error(f"{var!r} cannot be both the return and the VaR. Name two columns.")
    time = [hints.time_column] if hints.time_column else find_time(table, wide=False)
    if not time and names[0] == "unnamed 1":
        # pandas and R write their row numbers there, and pandas its dates.
        numbers = table.cells[names[0]].cast(str).str.contains(r"^\d{1,7}$").all()
        time = [] if numbers else names[:1]
    return ForecastLayout(
        time,
        hints.symbol_column or find(names, SYMBOLS),
        hints.model_column or find(names, ["model"]),
        find(names, ["level"]),
        outcome,
        var,
        hints.es_column or _at_level(table, SHORTFALLS, levels, None),
        hints.position_column or find(names, POSITIONS),
        hints.volatility_column,
    )


def _at_level(
    table: Table, words: Sequence[str], levels: Sequence[float], flag: str | None
) -> str | None:
    """A header may state its level, as `VaR 99%` or `var_0.01` do. Then that must be the one asked.

    With no `flag`, the column is optional, and one at another level is left unused.
    """
    names = table.cells.columns
    if exact := find(names, words):
        return exact
    pattern = re.compile(rf"(?:{'|'.join(words)})[\W_]*(\d+(?:[._,]\d+)?)[\W_]*", re.IGNORECASE)
    stated = {name: match[1] for name in names if (match := pattern.fullmatch(name))}
    matching = [name for name, number in stated.items() if any(_means(number, x) for x in levels)]
    if len(matching) == 1:
        return matching[0]
    if stated and flag:
        raise table.error(
            f"of {listed(list(stated))}, no one column is plainly at --level. Pass the level of "
            f"one, or {flag}."
        )
    return None


def _means(number: str, level: float) -> bool:
    value = float(re.sub("[_,]", ".", number))
    spellings = (level, 100 * level, 1000 * level, 1 - level, 100 * (1 - level))
    return any(math.isclose(value, spelling) for spelling in spellings)
