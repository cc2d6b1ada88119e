"""Fill the report's template. Symbols and labels are the user's text, and are always escaped."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import polars as pl
from plotly.offline import get_plotlyjs

from backtest.basel import HYPOTHETICAL
from backtest.findings import Findings
from backtest.headlines import headlines
from backtest.report import tables
from backtest.report.cells import DISPLAYED_TESTS, Cell, cells
from backtest.report.curves import pack_all
from backtest.report.origin import Origin
from backtest.report.portfolios import portfolio_tables
from backtest.report.regulator import quarter_cells, quarters_table, regulator_tables
from backtest.verdicts import HOLDS_FROM, MIXED_FROM, percent
from forecasters.protocol import Floats

MOST_NAMED = 12


def render(
    findings: Findings,
    origin: Origin,
    worth: Mapping[str, Floats],
    link: tuple[str, str] | None = None,
    portfolios: tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame] | None = None,
) -> str:
    """Return the report's HTML.

    `worth` is a return of 1 in money, by symbol and bar. `link` is the file name and title of
    another report in the same folder. `portfolios` has their risk, positions and children.
    """
    design, folder = findings.design, files(__package__)
    by_symbol = findings.tests.partition_by("symbol", as_dict=True)
    zones = findings.quarters.partition_by("symbol", "model", as_dict=True)
    tests = [
        {
            "table": _series_tests(by_symbol[one.symbol,]),
            "quarters": [
                _by_year(zones.get((one.symbol.removesuffix(HYPOTHETICAL), x)))
                for x in design.models
            ],
        }
        for one in findings.series
    ]
    latest = quarters_table(findings.quarters, findings.recommended)
    facts = {
        "models": design.models,
        "first": design.models.index(findings.recommended),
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
        packed=pack_all(findings.series, design, tests, worth),
        facts=facts,
        regulator=regulator_tables(findings.basel) + [latest] * (len(latest.rows) > 1),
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


def _by_year(quarters: pl.DataFrame | None) -> list[list[Any]]:
    """A row holds a year, the latest first, and four cells."""
    shown = {} if quarters is None else quarter_cells(quarters)
    years = sorted({name[:-2] for name in shown}, reverse=True)
    return [[y, *(shown.get(f"{y}Q{q}", Cell("")) for q in "1234")] for y in years]


def _test_settings(findings: Findings) -> dict[str, str]:
    design = findings.design
    choices = {key: str(value).lower() for key, value in design.choices._asdict().items()}
    levels = ", ".join(map(str, design.levels))
    return {"levels": levels, "test_window": str(design.test_window), **choices}
