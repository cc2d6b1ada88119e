"""Fill the report's template. Symbols and labels are the user's text, and are always escaped."""

from importlib.resources import files
from typing import Any

import jinja2
import polars as pl
from plotly.offline import get_plotlyjs

from backtest.basel import quarters, zone_of
from backtest.findings import Findings
from backtest.headlines import headlines
from backtest.report import tables
from backtest.report.cells import DISPLAYED_TESTS, Cell, cells
from backtest.report.curves import pack_all
from backtest.report.origin import Origin
from backtest.report.portfolios import portfolio_tables
from backtest.report.regulator import regulator_tables
from backtest.verdicts import HOLDS_FROM, MIXED_FROM, percent
from forecasters.portfolio import AUTO

MOST_NAMED = 12


def render(
    findings: Findings,
    origin: Origin,
    link: tuple[str, str] | None = None,
    portfolios: tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame] | None = None,
) -> str:
    """Return the report's HTML.

    `link` is the file name and title of another report in the same folder. `portfolios` is the
    table of the portfolios' risk and the table of their positions.
    """
    design, folder = findings.design, files(__package__)
    by_symbol = findings.tests.partition_by("symbol", as_dict=True)
    zones = {desk.symbol: quarters(desk, design) for desk in findings.desks}
    tests = [
        {
            "table": _series_tests(by_symbol[one.symbol,]),
            "quarters": _by_year(zones.get(one.symbol)),
        }
        for one in findings.series
    ]
    facts = {
        "models": design.models,
        "first": design.models.index(AUTO) if AUTO in design.models else 0,
        "window": design.test_window,
        "time": origin.time_kind,
        "unit": origin.unit,
    }
    return template((folder / "report.html").read_text("utf-8")).render(
        origin=origin,
        link=link,
        portfolios=portfolios and [list(portfolio_tables(*portfolios, x)) for x in design.levels],
        scope=origin.scope(findings),
        conclusions=headlines(findings),
        drift=findings.drift(),
        shares=(f"{HOLDS_FROM:.0%}", f"{MIXED_FROM:.0%}"),
        verdicts=tables.verdict_table(findings),
        horizons=findings.horizons and tables.horizon_table(findings.horizon_summary),
        levels=[_level(findings, level) for level in design.levels],
        tests=DISPLAYED_TESTS,
        settings={**origin.settings, **_test_settings(findings)},
        symbols=[one.symbol for one in findings.series],
        packed=pack_all(findings.series, design, tests),
        facts=facts,
        regulator=regulator_tables(findings.basel),
        style=report_style(),
        script=_joined("risk-chart.js", "report.js"),
        plotly=get_plotlyjs(),
    )


def template(text: str) -> jinja2.Template:
    return jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    ).from_string(text)


def report_style() -> str:
    return _joined("theme.css", "report.css")


def _joined(*names: str) -> str:
    return "\n".join((files(__package__) / name).read_text("utf-8") for name in names)


def _level(findings: Findings, level: float) -> dict[str, Any]:
    compared = findings.compared(level)
    left_out = sorted({one.symbol for one in findings.series} - set(compared))
    basis = "The models share too few bars to be compared at this level."
    if compared:
        bars = findings.shared.filter(level=level)["observations"].to_numpy()
        count = f"{bars.min():,}" + (f" to {bars.max():,}" if bars.max() > bars.min() else "")
        basis = f"Compared on the bars that every model forecast: {count} bars"
        basis += f" on each of {len(compared):,} series." if len(compared) > 1 else "."
    if compared and left_out:
        more = f" and {len(left_out) - MOST_NAMED:,} more" if len(left_out) > MOST_NAMED else ""
        basis += f" Left out, with too few such bars: {', '.join(left_out[:MOST_NAMED])}{more}."
    return {
        "name": percent(level),
        "basis": basis,
        "league": tables.league_table(findings, level),
        "tables": tables.asset_tables(findings, level),
    }


def _series_tests(summary: pl.DataFrame) -> list[list[Any]]:
    """Return a table for each level. A row holds a test's label and then each model's cell."""
    by_level = []
    for rows in summary.partition_by("level"):
        columns = [cells(row) for row in rows.iter_rows(named=True)]
        labels = dict.fromkeys(label for column in columns for label in column)
        blank = Cell("")
        by_level.append([[label, *(c.get(label, blank) for c in columns)] for label in labels])
    return by_level


def _by_year(by_model: list[list[tuple[str, int]]] | None) -> list[list[Any]]:
    """Return a table for each model. A row holds a year, the latest first, and four cells."""
    tables = []
    for counts in by_model or ():
        shown = {name: Cell(f"{zone_of(x)}, {x}", zone_of(x)) for name, x in counts}
        years = sorted({name[:-2] for name in shown}, reverse=True)
        tables.append([[y, *(shown.get(f"{y}Q{q}", Cell("")) for q in "1234")] for y in years])
    return tables


def _test_settings(findings: Findings) -> dict[str, str]:
    design = findings.design
    choices = {key: str(value).lower() for key, value in design.choices._asdict().items()}
    levels = ", ".join(map(str, design.levels))
    return {"levels": levels, "test_window": str(design.test_window), **choices}
