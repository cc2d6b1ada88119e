"""Stack the columns of desks that stand side by side, each with its own VaR and outcome."""

import re

from streams.files.hints import ForecastHints
from streams.files.reading import Remarks
from streams.files.schema.forecast_columns import find_outcomes, is_hypothetical
from streams.files.schema.forecast_headers import Figure
from streams.files.schema.headers import listed
from streams.files.table import Sheet


def stacked(sheet: Sheet, hints: ForecastHints, remarks: Remarks) -> Sheet:
    """`Rates P&L, Rates VaR, FX P&L, FX VaR` becomes `desk, P&L, VaR`, if no flag names those."""
    table = sheet.first
    outcomes = [name for names in find_outcomes(sheet, ForecastHints()) for name in names]
    names = dict.fromkeys(x.model for x in map(Figure.of, sheet.names) if x.kind == "var")
    desks = {x: _own(x, sheet.names) for x in names if x and not is_hypothetical(x)}
    desks = {x: own for x, own in desks.items() if own.keys() & outcomes}
    # Models that repeat one outcome are to be compared.
    firsts = {tuple(table.cells[min(own.keys() & outcomes)]) for own in desks.values()}
    if len(firsts) < 2:
        return sheet
    flags = hints.return_column or hints.loss_column, hints.var_column
    if named := [x for flag in flags if flag for x in sheet.columns(flag)]:
        others = [desk for desk, own in desks.items() if not own.keys() & named]
        remarks.notes += [f"desks not tested: {listed(others)}"] * bool(others)
        return sheet.with_cells(table.cells.drop({x for desk in others for x in desks[desk]}))
    return sheet.stacked(desks, "desk")


def _own(desk: str, names: list[str]) -> dict[str, str]:
    """Map the headers that name the desk to what else they say."""
    word = re.compile(rf"(?<![^\W_]){re.escape(desk)}(?![^\W_])")
    rests = {x: " ".join(word.sub(" ", x).split()).strip(" _-.:") for x in names if word.search(x)}
    return {name: rest for name, rest in rests.items() if rest}
