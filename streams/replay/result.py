"""What a backtest found, and the files that it is written to."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

from backtest.assessment import Assessment, Forecasted
from backtest.findings import Findings
from backtest.report.origin import Origin
from backtest.scores import breached
from backtest.verdicts import Verdict, conclusion
from streams.core.alarms.watch import Raised, in_time_order
from streams.core.messages import Alert
from streams.errors import TailgaugeError


class Backtest:
    """The tables are polars frames. A test that could not be computed is null in them."""

    def __init__(self, findings: Findings, origin: Origin, raised: Sequence[Raised]) -> None:
        self.findings, self.origin, self._raised = findings, origin, raised
        self.readings, self.cautions = origin.readings, origin.cautions

    @cached_property
    def alerts(self) -> list[Alert]:
        """What a live monitor would have raised, in time order."""
        return in_time_order(alert for raised in self._raised for alert in raised.alerts())

    @cached_property
    def forecasts(self) -> pl.DataFrame:
        """A row for each scored forecast."""
        design = self.findings.design
        pieces = (
            self._scored(series, i, j)
            for series in self.findings.series
            for j in range(len(design.levels))
            for i in range(len(design.models))
        )
        return pl.concat(pieces, rechunk=False)

    @property
    def summary(self) -> pl.DataFrame:
        """A row for each symbol, model and level, with every test."""
        unasked = [] if self.findings.design.choices.z2_breach_level else ["z2_pele"]
        return self.findings.summary.drop(unasked)

    @property
    def league(self) -> pl.DataFrame:
        """A row for each level and model: its verdict, and its rank among the others."""
        return self.findings.league

    @property
    def comparisons(self) -> pl.DataFrame:
        """A row for each symbol, level and ordered pair of models."""
        return self.findings.comparisons

    @property
    def pairs(self) -> pl.DataFrame:
        """A row for each level and ordered pair of models, across the symbols."""
        return self.findings.pairs

    @property
    def verdicts(self) -> list[Verdict]:
        return self.findings.verdicts

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, the tables and the alerts, replacing any earlier ones."""
        from backtest.report.page import render

        folder = make_folder(Path(folder))
        # A spreadsheet would run a cell that starts like a formula.
        as_text = pl.col("^(symbol|model|benchmark)$").str.replace(r"^([=+\-@])", "'$1")
        try:
            self.forecasts.write_parquet(folder / "forecasts.parquet")
            for name in ("summary", "league", "comparisons", "pairs"):
                getattr(self, name).with_columns(as_text).write_csv(folder / f"{name}.csv")
            with (folder / "alerts.jsonl").open("wb") as lines:
                lines.writelines(msgspec.json.encode(alert) + b"\n" for alert in self.alerts)
            page = render(self.findings, self.origin)
            (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
        except (OSError, pl.exceptions.PolarsError) as error:
            raise unwritable(folder, error) from None

    def __repr__(self) -> str:
        conclusions = (conclusion(self.verdicts, level) for level in self.findings.design.levels)
        cautions = (f"Caution: {caution}" for caution in self.cautions)
        return "\n".join([*self.readings, *conclusions, self.findings.drift(), *cautions])

    def _scored(self, series: Forecasted, i: int, j: int) -> pl.DataFrame:
        design, rows = self.findings.design, np.flatnonzero(~np.isnan(series.var[i, j]))
        time, var, returns = (
            pl.Series(series.time[rows]),
            series.var[i, j, rows],
            series.returns[rows],
        )
        if self.origin.time_kind != "row":
            time = time.cast(pl.Datetime("us", "UTC"))
        return pl.DataFrame(
            {
                "symbol": pl.Series([series.symbol]).new_from_index(0, len(rows)),
                "time": time.dt.date() if self.origin.time_kind == "date" else time,
                "model": pl.Series([design.models[i]]).new_from_index(0, len(rows)),
                "level": np.full(len(rows), design.levels[j]),
                "var": var,
                "es": pl.Series(series.es[i, j, rows], nan_to_null=True),
                "return": returns,
                "breach": breached(returns, var),
            }
        )


def count_drifts(assessment: Assessment, raised: Sequence[Raised]) -> None:
    others = (alert for block in raised for alert in block.others)
    fired = Counter((a.model, a.level) for a in others if a.kind == "drift" and a.is_open)
    for row in assessment.own:
        row["drift_alarms"] = fired[row["model"], row["level"]]


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    return folder.resolve()


def unwritable(folder: Path, error: Exception) -> TailgaugeError:
    cause = getattr(error, "strerror", None) or error
    return TailgaugeError(f"Cannot write to {folder}: {cause}. Choose another --out.")
