"""What the morning run found, and the files that it is written to."""

import os
from collections.abc import Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from backtest.report.origin import Origin
from forecasters.registry import suggest
from streams.core.times import show_time
from streams.errors import TailgaugeError
from streams.files.reading import name_some
from streams.hosts.morning import display, page
from streams.hosts.morning.subject import PARTS, Missing, Subject
from streams.hosts.morning.tables import Tables, tabulate
from streams.hosts.replay.result import make_folder, unwritable
from streams.hosts.spreadsheets import MOST_SHEET_ROWS, write_csv, write_workbook

TABLE_FILES = tuple(f"{name.replace('_', '-')}.csv" for name in Tables._fields)
FILES = (*TABLE_FILES, "risk.html", "risk.xlsx")
_SHARES = ("var", "es", "pnl", "weight", "left_out", "used")
_EITHER = (
    "before",
    "after",
    "change",
    *PARTS,
    "var_change",
    "stressed_var",
    "limit",
    "value",
    "headroom",
)
"""These are money or fractions, by their row's `measure`."""


class RiskReport:
    """The result of `risk`, which constructs it. In a notebook it shows as the whole report.

    Attributes:
        risk, limits, contributions, change: Polars frames, which `write` saves.
        stress, stress_positions, stressed_var: The same.
        within_limits: False if a limit is exceeded.
        limits_checked: False if some limit had no figure, of any model, to be held to.
        is_stale: True if some prices are older than `max_age`.
        readings: Sentences that say how the data was read, and what was assumed.
        cautions: Sentences that warn of problems in the data or the results.

    Example:
        >>> import tailgauge
        >>> from arch.data import sp500
        >>> prices = sp500.load()["Adj Close"].rename("SP500")
        >>> report = tailgauge.risk(prices, {"SP500": 100})
        >>> lehman = report.stress.filter(scenario="Lehman 2008").row(0, named=True)
        >>> lehman["from"], lehman["to"], round(lehman["pnl"], 3)
        ('2008-09-12', '2008-11-20', -0.399)
    """

    def __init__(
        self,
        subjects: Sequence[Subject],
        missing: Sequence[Missing],
        horizons: tuple[int, ...],
        origin: Origin,
        *,
        is_stale: bool,
    ) -> None:
        self._subjects, self._missing = sorted(subjects, key=_place), [x.name for x in missing]
        self._tables = tables = tabulate(self._subjects, missing, horizons)
        self.risk, self.limits, self.contributions, self.change = tables[:4]
        self.stress, self.stress_positions, self.stressed_var = tables[4:]
        self.origin, self.readings, self.cautions = origin, origin.readings, origin.cautions
        self.as_of = show_time(max(subject.as_of for subject in subjects))
        self.is_stale, self.within_limits = is_stale, self.limits["within"].all()
        each_limit = self.limits.group_by("portfolio", "measure", "level", "limit")
        self.limits_checked = each_limit.agg(pl.col("within").is_not_null().any())["within"].all()

    @cached_property
    def sections(self) -> list[display.Section]:
        """Each portfolio's or symbol's part of the report, in order."""
        return [display.Section(subject, self._tables) for subject in self._subjects]

    @property
    def verdicts(self) -> list[tuple[str, str]]:
        """Sentences on the prices' age and the limits, each with `pass`, `amber` or `reject`."""
        within, count = self.limits["within"], len(self.limits)
        over, unchecked = int((~within).sum()), within.null_count()
        is_partial = (self.limits["left_out"] > 0).any()
        every = (
            (self.is_stale, "The prices are too old. Do not act on these figures.", "reject"),
            (over, f"Limits exceeded: {over:,} of {count:,}.", "reject"),
            (unchecked, f"Limits that could not be checked: {unchecked:,} of {count:,}.", "amber"),
            (
                count and not (over or unchecked),
                "Every limit holds.",
                "amber" if is_partial else "pass",
            ),
            (is_partial, "Some stress limits leave out positions that have no history.", "amber"),
            (self._missing, f"There are no figures for {name_some(self._missing)}.", "amber"),
            (self.risk["suspect"].any(), "Some figures rest on a suspect close.", "amber"),
        )
        return [(text, outcome) for is_so, text, outcome in every if is_so]

    def plot(self, portfolio: str | None = None) -> Any:
        """Return a Plotly figure of a portfolio's largest contributions and its stress tests.

        Args:
            portfolio: Its name, or a symbol's. The default is the first in the report.

        Example:
            >>> [bars.name for bars in report.plot().data]
            ['Part of ES', 'Loss under stress']
        """
        by_name = {section.name: section for section in self.sections}
        if portfolio is not None and portfolio not in by_name:
            raise TailgaugeError(f"The report has no {portfolio!r}. {suggest(portfolio, by_name)}")
        return page.chart(by_name[portfolio] if portfolio else self.sections[0])

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write risk.html, risk.xlsx and each table as CSV, replacing any earlier ones.

        Args:
            folder: Where to write them. It is created if it does not exist.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     report.write(folder)
            ...     pathlib.Path(folder, "risk.xlsx").exists()
            True
        """
        folder = make_folder(Path(folder))
        try:
            for name in FILES:  # If this run fails halfway, an earlier one's must not pass for it.
                (folder / name).unlink(missing_ok=True)
            for name, table in zip(TABLE_FILES, self._tables, strict=True):
                write_csv(table, folder / name)
            (folder / "risk.html").write_text(self._html(), encoding="utf-8", errors="replace")
            self._write_workbook(folder / "risk.xlsx")
        except (OSError, pl.exceptions.PolarsError) as error:
            raise unwritable(folder, error) from None

    def __repr__(self) -> str:
        shown = display.overview(self.sections)
        rows = [shown.header, *([label, *(c.text for c in cells)] for label, cells in shown.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        notes = *(text for text, _ in self.verdicts), *(f"Caution: {x}" for x in self.cautions)
        return "\n".join(
            filter(None, [f"{shown.title}, at {self.as_of}", *table, shown.note, *notes])
        )

    def _repr_html_(self) -> str:
        """A frame keeps the page's style out of the notebook."""
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{escape(self._html())}"></iframe>'

    def _limit_states(self) -> dict[str, str]:
        """By portfolio, the worst of its limits'."""
        words = {True: "within", None: "not checked", False: "exceeded"}
        rows = self.limits["portfolio", "within"].rows()
        return {name: word for state, word in words.items() for name, x in rows if x is state}

    def _html(self) -> str:
        return page.render(self.sections, self.limits, self.verdicts, self.origin, self.as_of)

    def _write_workbook(self, file: Path) -> None:
        tables = {name.replace("_", " "): x for name, x in self._tables._asdict().items() if len(x)}
        notes = [
            f"Market risk at {self.as_of}, by tailgauge {self.origin.version}.",
            *(text for text, _ in self.verdicts),
            *filter(None, [display.overview(self.sections).note]),
            *(f"Caution: {caution}" for caution in self.cautions),
            *(
                f"The {k} are too many for a sheet: see their CSV file."
                for k, x in tables.items()
                if len(x) > MOST_SHEET_ROWS
            ),
            *self.readings,
        ]
        summary = [row for section in self.sections for row in section.summary]
        columns: dict[str, Any] = {
            **self.risk.schema,
            **dict.fromkeys(display.SUMMARY_COLUMNS, pl.Float64),
        }
        sheets = {
            "summary": pl.DataFrame(summary, columns).with_columns(
                limits=pl.col("portfolio").replace_strict(self._limit_states(), default=None)
            ),
            "notes": pl.DataFrame({"notes": notes}),
        }
        sheets |= {name: table for name, table in tables.items() if len(table) <= MOST_SHEET_ROWS}
        write_workbook(sheets, file, {name: _formats(table) for name, table in sheets.items()})


def _place(subject: Subject) -> tuple[object, ...]:
    """A parent comes before its children. Symbols are in the order of their risk."""
    if subject.is_portfolio:
        return (*reversed(subject.standing.figures.positions.parents), subject.name)
    return (-np.nanmax(subject.losses[subject.lead, 0]), subject.name)


def _formats(table: pl.DataFrame) -> dict[str, str]:
    kinds = {
        "0.00%": _SHARES,
        "0.0#%": ("level",),
        "#,##0": ("exposure", "var_money", "es_money", "pnl_money"),
        "[>=1]#,##0;[<=-1]-#,##0;0.0000": _EITHER,
    }
    return {name: form for form, names in kinds.items() for name in names if name in table.columns}
