"""What a backtest found, and the files that it is written to."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import polars as pl

from backtest.findings import Findings
from backtest.headlines import headlines
from backtest.report.origin import Origin
from backtest.verdicts import Verdict
from forecasters.horizons import ONE_BAR
from forecasters.protocol import Floats
from streams.core.alarms.evaluator import BlockAlerts, in_time_order
from streams.core.levels import parse_level
from streams.core.messages import Alert
from streams.errors import TailgaugeError
from streams.files.schema.headers import listed
from streams.hosts.replay.frames import breaches, moments, scored_bars, scored_spans
from streams.hosts.replay.portfolios import Books, tabulate
from streams.hosts.spreadsheets import write_csv

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

TABLES = ("summary", "league", "comparisons", "pairs", "exceptions", "basel")
OF_BOOKS = (
    "portfolio-risk.csv",
    "portfolio-contributions.csv",
    "portfolio-children.csv",
    "portfolio-report.html",
)
"""Names that a user's own file of positions is unlikely to have."""
ALERTS_AT_ONCE = 1000
_ONE_BAR = pl.lit(1, pl.Int64).alias("horizon"), pl.lit(ONE_BAR).alias("rule")


class Backtest:
    """The result of `replay` or `evaluate`, which construct it. Printing it shows the verdicts.

    The tables are polars frames. A test that could not be computed is null in them.

    Attributes:
        forecasts, summary, league, comparisons, pairs, exceptions, basel, basel_quarters: What
            `write` saves.
        portfolios, positions: The forecasts after the last bar, of each portfolio and position.
        children: The same of each child in a tree of portfolios, alone and as a part of its parent.
        verdicts, alerts: Lists of records.
        readings: Sentences that say how the data was read, and what was assumed.
        cautions: Sentences that warn of problems in the data or the results.

    Example:
        >>> import tailgauge
        >>> from arch.data import sp500
        >>> prices = sp500.load()["Adj Close"].rename("SP500")
        >>> result = tailgauge.replay(prices, models=["ewma"], levels=[0.99])
        >>> result.forecasts.columns
        ['symbol', 'time', 'model', 'level', 'var', 'es', 'return', 'breach']
        >>> [(verdict.model, verdict.word) for verdict in result.verdicts]
        [('ewma', 'fails')]
    """

    def __init__(
        self,
        findings: Findings,
        origin: Origin,
        raised: Sequence[BlockAlerts],
        mark: Callable[[Alert], Alert],
        books: Books | None = None,
        worth: Mapping[str, Floats] = {},
    ) -> None:
        self.findings, self.origin, self.books, self._mark = findings, origin, books, mark
        self.readings, self.cautions = origin.readings, origin.cautions
        self._books = books.results if books else []
        # By symbol, what a return of 1 is in money at each bar.
        values = {x.assessment.series.symbol: x.values for x in self._books if x.values is not None}
        self._worth = {**worth, **values}
        self._parts = [findings, books.findings] if books else [findings]
        self._origins = [origin, books.origin] if books else [origin]
        self._raised = [*raised, *(block for book in self._books for block in book.raised)]
        self.portfolios, self.positions, self.children = tabulate(
            self._books, findings.design.levels
        )
        """The forecasts after the last bar, of each portfolio, position and child."""

    @cached_property
    def alerts(self) -> list[Alert]:
        """What a live monitor would have raised, in time order."""
        raised = chain.from_iterable(each.unordered() for each in self._raised)
        return in_time_order(map(self._mark, raised))

    @cached_property
    def forecasts(self) -> pl.DataFrame:
        """A row for each scored forecast. If there are portfolios, also their figures in money."""
        values = {book.assessment.series.symbol: book.values for book in self._books}
        pieces = [
            scored_bars(series, part.design, self.origin, values.get(series.symbol))
            for part in self._parts
            for series in part.series
        ]
        if self.findings.horizons:
            pieces = [piece.with_columns(_ONE_BAR) for piece in pieces]
            pieces += (
                scored_spans(longer, part.design, self.origin, values.get(longer.series.symbol))
                for part in self._parts
                for longer in part.horizons
            )
        return pl.concat(pieces, how="diagonal", rechunk=False)

    @property
    def summary(self) -> pl.DataFrame:
        """A row for each symbol, model and level, with every test. Longer horizons add rows."""
        unasked = [] if self.findings.design.choices.z2_breach_level else ["z2_pele"]
        summary = pl.concat(part.summary for part in self._parts)
        if self.findings.horizons:
            longer = (part.horizon_summary for part in self._parts)
            summary = pl.concat([summary.with_columns(_ONE_BAR), *longer], how="diagonal")
            first = ("symbol", "model", "level", "horizon", "rule")
            summary = summary.select(*first, pl.exclude(*first, "untested"), "untested")
        return summary.drop(unasked)

    @property
    def league(self) -> pl.DataFrame:
        """A row for each level and model: its verdict, and its rank among the others."""
        return pl.concat(part.league for part in self._parts)

    @property
    def comparisons(self) -> pl.DataFrame:
        """A row for each symbol, level and ordered pair of models."""
        return pl.concat(part.comparisons for part in self._parts)

    @property
    def pairs(self) -> pl.DataFrame:
        """A row for each level and ordered pair of models, across the symbols."""
        return pl.concat(part.pairs for part in self._parts)

    @cached_property
    def exceptions(self) -> pl.DataFrame:
        """A row for each breach: its loss, VaR and excess. In money too, where that is known."""
        pieces = (
            breaches(series, part.design, origin, self._worth.get(series.symbol))
            for part, origin in zip(self._parts, self._origins, strict=True)
            for series in part.series
        )
        return pl.concat(pieces, how="diagonal")

    @property
    def basel(self) -> pl.DataFrame:
        """A row for each daily series and model: the regulator's tests of its last 250 days."""
        rows = pl.concat(part.basel for part in self._parts)
        return rows.with_columns(moments(rows[name], self.origin) for name in ("first", "last"))

    @property
    def basel_quarters(self) -> pl.DataFrame:
        """A row for each daily series, model and quarter: the zone at that quarter's end."""
        return pl.concat(part.quarters for part in self._parts)

    @property
    def verdicts(self) -> list[Verdict]:
        """A record for each model and level, which says whether the model holds."""
        return [verdict for part in self._parts for verdict in part.verdicts]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, the tables and the alerts, replacing any earlier ones.

        Args:
            folder: Where to write them. It is created if it does not exist.

        Example:
            With `result` from the class's example:

            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.write(folder)
            ...     pathlib.Path(folder, "report.html").exists()
            True
        """
        folder = make_folder(Path(folder))
        try:
            for name in OF_BOOKS:  # An earlier run's would pass for this one's.
                (folder / name).unlink(missing_ok=True)
            with ThreadPoolExecutor(2) as pool:  # polars, numpy and zlib let go of the GIL.
                parts = (self._write_forecasts, self._write_alerts, self._write_tables)
                others = [pool.submit(write, folder) for write in parts]
                self._write_pages(folder)
                for writing in others:
                    writing.result()
        except (OSError, pl.exceptions.PolarsError) as error:
            raise unwritable(folder, error) from None

    def plot(
        self, symbol: str | None = None, model: str | None = None, level: float | None = None
    ) -> "Figure":
        """Chart a series' returns with its VaR, ES and breaches, as a plotly figure.

        Args:
            symbol: A symbol or a portfolio. The default is the first portfolio, or else symbol.
            model: The default is the recommended one.
            level: The default is the first.

        Example:
            With `result` from the class's example:

            >>> [trace.name for trace in result.plot("SP500", level=0.99).data]
            ['return', 'ES', 'VaR', 'breach']
        """
        from backtest.report.notebook import chart

        rows, origin = self.forecasts, self.origin
        rows = rows.filter(horizon=1) if "horizon" in rows.columns else rows
        books = [book.assessment.series.symbol for book in self._books]
        for name, given, usual in (
            ("symbol", symbol, books),
            ("model", model, [part.recommended for part in self._parts]),
            ("level", level and parse_level(str(level)), []),
        ):
            known = rows[name].unique(maintain_order=True).to_list()
            if given is not None and given not in known:
                raise TailgaugeError(
                    f"There are no forecasts for the {name} {given!r}. Choose from "
                    f"{listed(list(map(str, known)))}."
                )
            first = next(x for x in (given, *usual, *known) if x in known)
            rows = rows.filter(pl.col(name) == first)
        return chart(rows, (self._origins[-1] if rows["symbol"][0] in books else origin).unit)

    def _repr_html_(self) -> str:
        from backtest.report.notebook import as_html

        return as_html(self._parts, repr(self).splitlines())

    def __repr__(self) -> str:
        conclusions = headlines(self.findings)
        conclusions += (f"Portfolios: {x}" for part in self._parts[1:] for x in headlines(part))
        cautions = (f"Caution: {caution}" for caution in self.cautions)
        return "\n".join([*self.readings, *conclusions, self.findings.drift(), *cautions])

    def _write_forecasts(self, folder: Path) -> None:
        self.forecasts.write_parquet(folder / "forecasts.parquet", compression_level=1)

    def _write_alerts(self, folder: Path) -> None:
        encoder = msgspec.json.Encoder()
        with (folder / "alerts.jsonl").open("wb") as lines:
            for start in range(0, len(self.alerts), ALERTS_AT_ONCE):
                lines.write(encoder.encode_lines(self.alerts[start : start + ALERTS_AT_ONCE]))

    def _write_tables(self, folder: Path) -> None:
        tables = {f"{name}.csv": getattr(self, name) for name in TABLES}
        tables["basel-quarters.csv"] = self.basel_quarters
        if any(book.figures for book in self._books):
            standing = [self.portfolios, self.positions] + [self.children] * bool(
                len(self.children)
            )
            tables |= dict(zip(OF_BOOKS, standing, strict=False))
        for name, table in tables.items():
            write_csv(table, folder / name)

    def _write_pages(self, folder: Path) -> None:
        from backtest.report.page import render

        books, pages = self.books, {}
        if books and books.are_scored:
            standing = (
                (self.portfolios, self.positions, self.children) if self._books[0].figures else None
            )
            link = ("report.html", "Symbols")
            pages[OF_BOOKS[-1]] = render(books.findings, books.origin, self._worth, link, standing)
        other = (OF_BOOKS[-1], "Portfolios") if pages else None
        pages["report.html"] = render(self.findings, self.origin, self._worth, other)
        for name, page in pages.items():
            (folder / name).write_text(page, encoding="utf-8", errors="replace")


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    return folder.resolve()


def unwritable(folder: Path, error: Exception) -> TailgaugeError:
    cause = getattr(error, "strerror", None) or error
    return TailgaugeError(f"Cannot write to {folder}: {cause}. Choose another --out.")
