"""Prints a backtest's verdicts on one screen."""

from pathlib import Path

from rich import box
from rich.table import Column, Table
from rich.text import Text

from backtest.basel import LEVEL
from backtest.findings import Findings
from backtest.headlines import headlines
from backtest.report.cells import Cell, cells
from backtest.report.portfolios import portfolio_tables
from backtest.report.regulator import regulator_tables
from backtest.report.tables import ReportTable, bad_zones, horizon_table
from backtest.verdicts import HOLDS_FROM, MIXED_FROM, SIGNIFICANCE, Verdict, percent
from streams.hosts.replay.portfolios import Books
from streams.hosts.replay.result import Backtest
from tailgauge.commands.terminal import out, say, warn

STYLES = {"holds": "green", "mixed": "yellow", "fails": "red", "untested": "dim"}
OUTCOMES = {"pass": "green", "green": "green", "amber": "yellow", "reject": "red", "red": "red"}
LEVELS_PER_TABLE = 4
MAX_DETAILED_ROWS = 3
MAX_POSITIONS = 8


def write_and_show(result: Backtest, folder: Path | None, *, detailed: bool = False) -> None:
    """Write to `folder`, if given, and print. `detailed` prints every test of a short summary."""
    if folder:
        result.write(folder)
    say([result.origin.scope(result.findings)])
    if detailed and result.summary.height <= MAX_DETAILED_ROWS:
        _show_tests(result)
    else:
        _show_verdicts(result.findings)
        _explain_verdicts(result.findings)
    say(headlines(result.findings), "bold")
    say([result.findings.drift()])
    for shown in regulator_tables(result.findings.basel)[1:] if detailed else ():
        _show_first(shown, MAX_POSITIONS, "more, in basel.csv", between="\n")
    _show_horizons(result.findings, with_note=True)
    if result.books:
        _show_portfolios(result, result.books)
    warn(result.cautions)
    if folder:
        say([f"Wrote {folder / 'report.html'}, with the tables and alerts beside it."], "dim")
    else:
        say(["Pass --out DIR for a report with charts, and the tests of each series."], "dim")


def show_table(header: list[str], rows: list[tuple[str, list[Cell]]], between: str = " ") -> None:
    """The `header` starts with that of the labels. `between` parts a cell from its detail."""
    figures = (Column(x, justify="right", overflow="fold") for x in header[1:])
    table = _table(Column(header[0], overflow="fold"), *figures)
    for label, row in rows:
        texts = (
            Text(f"{c.text}{between}{c.detail}".strip(), OUTCOMES.get(c.outcome, "")) for c in row
        )
        table.add_row(Text(label), *texts)
    out.print(table)


def _show_first(shown: ReportTable, most: int, others: str, between: str = " ") -> None:
    say(["", f"{shown.title}:"], "bold")
    show_table(["", *shown.header], shown.rows[:most], between)
    if more := len(shown.rows[most:]):
        say([f"And {more:,} {others}."], "dim")


def _show_horizons(findings: Findings, *, with_note: bool) -> None:
    if findings.horizons:
        shown = horizon_table(findings.horizon_summary)
        say(["", f"{shown.title}:"], "bold")
        show_table(["", *shown.header], shown.rows, between="\n")
        say([shown.note] * with_note, "dim")


def _table(*columns: Column) -> Table:
    return Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )


def _show_verdicts(findings: Findings) -> None:
    design = findings.design
    verdicts = {(verdict.model, verdict.level): verdict for verdict in findings.verdicts}
    for start in range(0, len(design.levels), LEVELS_PER_TABLE):
        levels = design.levels[start : start + LEVELS_PER_TABLE]
        headers = [Column(percent(level), no_wrap=True) for level in levels]
        table = _table(Column("model", overflow="fold"), *headers)
        for model in design.models:
            table.add_row(model, *(_cell(verdicts[model, level]) for level in levels))
        out.print(table)
    zones = [f"{x} {bad}" for x in design.models if (bad := bad_zones(findings, x, LEVEL))]
    if zones and len(design.models) > 1:
        say([f"Last 250 days at 99%: {'; '.join(zones)}."])


def _show_portfolios(result: Backtest, books: Books) -> None:
    if books.are_scored:
        say(["", books.origin.scope(books.findings)])
        _show_verdicts(books.findings)
        say(headlines(books.findings), "bold")
        _show_horizons(books.findings, with_note=False)
    for shown in portfolio_tables(
        result.portfolios, result.positions, result.children, books.findings.design.levels[0]
    ):
        _show_first(shown, MAX_POSITIONS + 1, "smaller")


def _explain_verdicts(findings: Findings) -> None:
    tests = f"Kupiec and Christoffersen at {SIGNIFICANCE:.0%}"
    top = f"whether the breaches pass {tests}. Below:"
    if any(verdict.tested > 1 for verdict in findings.verdicts):
        shares = f"holds from {HOLDS_FROM:.0%}, fails under {MIXED_FROM:.0%}"
        top = f"series that pass {tests} ({shares}). Below: median"
    say([f"Top: {top} actual/expected breaches, and quantile score above the best model's."], "dim")


def _cell(verdict: Verdict) -> Text:
    if verdict.median_ae is None:
        return Text("untested", STYLES[verdict.word])
    score = "" if verdict.relative_score is None else f" {verdict.relative_score - 1:+.1%}"
    detail = f"{verdict.passed}/{verdict.tested}" if verdict.tested > 1 else verdict.fault or ""
    return Text.assemble(
        (f"{verdict.word} {detail}", STYLES[verdict.word]),
        f"\n{verdict.median_ae:.2f}x{score}",
    )


def _show_tests(result: Backtest) -> None:
    rows = result.findings.tests.rows(named=True)
    columns = [cells(row) for row in rows]
    names = (f"{row['symbol']}, {row['model']}, {percent(row['level'])}" for row in rows)
    table = _table(Column("test", no_wrap=True), *(Column(name, overflow="fold") for name in names))
    for label in dict.fromkeys(label for column in columns for label in column):
        texts = []
        for cell in (column.get(label) for column in columns):
            text = Text(cell.text, OUTCOMES.get(cell.outcome, "")) if cell else Text()
            texts.append(
                text.append(f" ({cell.detail.replace(chr(10), '; ')})", "dim")
                if cell and cell.detail
                else text
            )
        table.add_row(label, *texts)
    out.print(table)
    say(["A model holds up if its VaR passes Kupiec and Christoffersen, and is not red."], "dim")
