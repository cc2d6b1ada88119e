"""Lay out the regulator's backtests as text."""

import polars as pl

from backtest.basel import MOST_AT_DESK_LEVEL, MOST_AT_LEVEL
from backtest.battery import ResultRow, reasons_of
from backtest.report.cells import Cell, zone_cell
from backtest.report.tables import ReportTable

MOST_QUARTERS = 8


def regulator_tables(basel: pl.DataFrame) -> list[ReportTable]:
    """Each has a row for each series, the worst first. A test that nothing has is left out."""
    models = basel["model"].unique(maintain_order=True).to_list()
    worst_first = pl.col("exceptions").max().over("symbol")
    basel = basel.sort(worst_first, descending=True, maintain_order=True)
    series = {
        str(symbol): {row["model"]: row for row in rows.iter_rows(named=True)}
        for (symbol,), rows in basel.partition_by("symbol", as_dict=True).items()
    }
    tables = []
    for title, note, show in (
        ("Zone in the last 250 days, at 99%", _ZONES, zone_cell),
        ("Desk test, at 99% and 97.5%", _DESK, _desk_cell),
    ):
        rows = [
            (symbol, [show(own[x]) if x in own else Cell("") for x in models])
            for symbol, own in series.items()
        ]
        if any(cell.text for _, cells in rows for cell in cells):
            tables.append(ReportTable(title, note, models, rows))
    attributed = [(x, _attribution_cells(next(iter(own.values())))) for x, own in series.items()]
    if attributed := [(symbol, cells) for symbol, cells in attributed if cells]:
        header = ["Zone", "Spearman", "Kolmogorov-Smirnov"]
        tables.append(ReportTable("Profit and loss attribution", _ATTRIBUTION, header, attributed))
    return tables


def quarters_table(quarters: pl.DataFrame, model: str) -> ReportTable:
    """The latest quarters of every series."""
    own = quarters.filter(model=model)
    header = own["quarter"].unique().sort().tail(MOST_QUARTERS).to_list()
    rows = [
        (str(symbol), [cells.get(quarter, Cell("")) for quarter in header])
        for (symbol,), cells in (
            (k, quarter_cells(x)) for k, x in own.partition_by("symbol", as_dict=True).items()
        )
    ]
    note = "Each has the exceptions in the 250 days before. basel-quarters.csv has every quarter."
    return ReportTable(f"Zone at each quarter's end, by {model}", note, header, rows)


def quarter_cells(quarters: pl.DataFrame) -> dict[str, Cell]:
    rows = quarters["quarter", "zone", "exceptions"].rows()
    return {quarter: Cell(f"{zone}, {count}", zone) for quarter, zone, count in rows}


def _desk_cell(row: ResultRow) -> Cell:
    if row["exceptions_97.5"] is None:
        return Cell("")
    counts = f"{row['exceptions']} at 99%, {row['exceptions_97.5']} at 97.5%"
    if row["desk_test"] is None:
        return Cell("not tested", "untested", f"{counts} in part of a year")
    return Cell(row["desk_test"], "pass" if row["desk_test"] == "pass" else "reject", counts)


def _attribution_cells(row: ResultRow) -> list[Cell]:
    if zone := row["attribution_zone"]:
        return [Cell(zone, zone), Cell(f"{row['spearman']:.4f}"), Cell(f"{row['ks']:.3f}")]
    reason = reasons_of(row["untested"]).get("attribution")
    return [Cell("not tested", "untested", reason), Cell(""), Cell("")] if reason else []


_ZONES = (
    "An exception is a day whose loss is beyond VaR, or that has no VaR or no profit and loss. Of "
    "the counts by actual and by hypothetical profit and loss, the greater decides (MAR32.5). The "
    "zone is amber from 5 and red from 10, and the multiplier runs from 1.50 to 2.00 (MAR32.9). A "
    "correct model is amber in about one year of nine."
)
_DESK = (
    f"A desk fails with more than {MOST_AT_LEVEL} exceptions at 99% or more than "
    f"{MOST_AT_DESK_LEVEL} at 97.5% in the last 250 days (MAR32.18, MAR32.19)."
)
_ATTRIBUTION = (
    "Risk-theoretical against hypothetical profit and loss, in the last 250 days (MAR32.34 to "
    "MAR32.41). Green needs a correlation above 0.80 and a distance below 0.09. Red is a "
    "correlation below 0.70 or a distance above 0.12 (MAR32.42). This is the zone of those days "
    "alone: a desk that was amber or red needs more to return to green (MAR32.43, MAR32.44)."
)
