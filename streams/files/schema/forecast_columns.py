"""Choose which columns of a table hold a user's forecasts and their outcomes."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from streams.files.hints import ForecastHints
from streams.files.schema.headers import find, listed
from streams.files.schema.symbol_columns import find_symbol
from streams.files.schema.time_columns import column_kinds, find_time
from streams.files.table import Sheet, TableChunk

RETURNS = (
    *("return", "returns", "ret", "logreturn", "realisedreturn", "realizedreturn", "actual"),
    *("pnl", "pl", "profitandloss", "profit"),
    *("rendite", "rendement", "rendimiento", "rendimento", "r"),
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
    gives_losses: bool
    var: str
    es: str | None
    es_elsewhere: str | None
    """This ES column is not used, because its header states another level."""
    position: str | None
    volatility: str | None

    def describe(self, table: TableChunk, *, position_used: bool) -> str:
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
    sheet: Sheet, hints: ForecastHints, levels: Sequence[float]
) -> ForecastLayout:
    table, names = sheet.first, sheet.names
    given = {k: v for k, v in vars(hints).items() if k.endswith("_column") and k != "time_column"}
    named: dict[str, Any] = {
        k: sheet.column(v) for k, v in given.items() if v not in (None, "none")
    }
    hints = replace(hints, **named)
    for header in sheet.headers:
        if header.field and header.name != header.field and not header.ticker:
            raise sheet.error(f"2 columns are headed {header.field!r}. Rename one.")
    outcome, gives_losses = _outcome(table, hints)
    var = hints.var_column or _at_level(table, VARS, levels, "--var-column", needed=True)
    if var is None:
        raise table.error(
            f"none of {listed(names)} is plainly the column 'var'. Name it so, or pass "
            "--var-column. To compare models, give a row for each and a column 'model'."
        )
    if var == outcome:
        raise table.error(f"{var!r} cannot be both the return and the VaR. Name two columns.")
    es = hints.es_column or _at_level(table, SHORTFALLS, levels, "--es-column", needed=False)
    for name, number in (_stated([var], VARS) | _stated([es or ""], SHORTFALLS)).items():
        if levels and _is_confidence(number) and not any(_means(number, x) for x in levels):
            raise table.error(
                f"{name!r} is named as at another level than --level. VaR and ES must both be at "
                "that level: pass the right one, or rename the column."
            )
    kinds = column_kinds(sheet)
    return ForecastLayout(
        find_time(sheet, kinds, hints),
        None if hints.symbol_column == "none" else hints.symbol_column or find_symbol(sheet, kinds),
        hints.model_column or find(names, ["model"]),
        find(names, ["level"]),
        outcome,
        gives_losses,
        var,
        es,
        None if es else next(iter(_stated(names, SHORTFALLS)), None),
        hints.position_column or find(names, POSITIONS),
        hints.volatility_column,
    )


def _outcome(table: TableChunk, hints: ForecastHints) -> tuple[str, bool]:
    """Return the outcome column and whether losses are positive. A wrong sign tests the gains."""
    if hints.loss_column:
        return hints.loss_column, True
    if name := hints.return_column:
        if "loss" in name.lower() and not re.search("profit|gain", name.lower()):
            raise table.error(
                f"{name!r} is named as a loss, not a return. Pass it as --loss-column, or rename "
                "it if its losses are negative."
            )
        return name, False
    names = table.cells.columns
    if name := find(names, RETURNS + LOSSES):
        return name, find([name], LOSSES) is not None
    raise table.error(
        f"none of {listed(names)} is plainly the column 'return'. Name it so, or pass "
        "--return-column or --loss-column."
    )


def _at_level(
    table: TableChunk, words: Sequence[str], levels: Sequence[float], flag: str, *, needed: bool
) -> str | None:
    """Find a column. If its header states a level, as `VaR 99%` or `var_0.01` do, it must match.

    One that is not `needed` is left unused at another level. A single letter is the last resort,
    since `q` may be a quantity.
    """
    names = table.cells.columns
    stated = _stated(names, words)
    matching = [name for name in names if find([name], words)]
    matching += [name for name, number in stated.items() if any(_means(number, x) for x in levels)]
    matching = [name for name in matching if re.search("[A-Za-z]{2}", name)] or matching
    if len(matching) > 1:
        raise table.error(f"{listed(matching)} could each be the one meant. Pass {flag}.")
    if matching:
        return matching[0]
    if stated and needed and not levels:
        raise table.error(f"say which level of {listed(list(stated))} to test, as in --level 0.99.")
    if stated and needed:
        raise table.error(
            f"of {listed(list(stated))}, no one column is plainly at --level. Pass the level of "
            f"one, or {flag}."
        )
    return None


def _stated(names: Sequence[str], words: Sequence[str]) -> dict[str, str]:
    """Map each header that is one of the words followed by a number to that number."""
    pattern = re.compile(rf"(?:{'|'.join(words)})[\W_]*(\d+(?:[._,]\d+)?)[\W_]*", re.IGNORECASE)
    return {name: match[1] for name in names if (match := pattern.fullmatch(name))}


def _is_confidence(number: str) -> bool:
    """Return whether the number is clearly a level. The 10 of `VaR10` may be a horizon."""
    return bool(re.match(r"0[._,]|9\d", number))


def _means(number: str, level: float) -> bool:
    value = float(re.sub("[_,]", ".", number))
    spellings = (level, 100 * level, 1000 * level, 1 - level, 100 * (1 - level))
    return any(math.isclose(value, spelling) for spelling in spellings)
