"""Gather the assessments of all series into the summary, comparison and league tables."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from backtest.assessment import Assessment, Design
from backtest.basel import (
    HYPOTHETICAL,
    LEVEL,
    QUARTERS_SCHEMA,
    SCHEMA,
    Desk,
    last_year,
    quarters,
    zone_of,
)
from backtest.battery import TESTS, ResultRow
from backtest.comparison.assets import AE_GAP, across_pairs
from backtest.comparison.confidence_set import SIZE, confidence_set_p, pooled_losses
from backtest.comparison.pairs import Pair
from backtest.coverage import Coverage, tail_of
from backtest.horizon_backtests import HORIZON_COLUMNS, HorizonSeries
from backtest.untestable import UntestableError
from backtest.verdicts import (
    SIGNIFICANCE,
    Fault,
    SeriesResult,
    Verdict,
    best_of,
    is_long_enough,
    judge,
)
from forecasters.portfolio import AUTO

_FIRST = ["ae", "kupiec_p", "christoffersen_p", "dq_p", "quantile_score", "independence_p"]
SUMMARY_SCHEMA = pl.Schema(
    {
        **dict.fromkeys(("symbol", "model"), pl.String),
        "level": pl.Float64,
        **dict.fromkeys(("observations", "breaches"), pl.Int64),
        **dict.fromkeys(_FIRST, pl.Float64),
        "traffic_light": pl.String,
        **{column: pl.Float64 for test in TESTS.values() for column in test.columns},
        **dict.fromkeys(("drift_alarms", "refit_failures", "missed"), pl.Int64),
        **dict.fromkeys(("next_var", "next_es", "correction"), pl.Float64),
        "untested": pl.String,
    }
)
COMPARISONS_SCHEMA = pl.Schema(
    {
        "symbol": pl.String,
        "level": pl.Float64,
        **dict.fromkeys(Pair._fields, pl.Float64),
        **dict.fromkeys(("model", "benchmark", "untested"), pl.String),
        "observations": pl.Int64,
    }
)
LEAGUE_SCHEMA = pl.Schema(
    {
        "level": pl.Float64,
        "rank": pl.Int64,
        **dict.fromkeys(("model", "verdict", "fault"), pl.String),
        **dict.fromkeys(("passed", "tested"), pl.Int64),
        "median_ae": pl.Float64,
        **dict.fromkeys(("z2_passed", "z2_tested"), pl.Int64),
        "compared": pl.Int64,
        **dict.fromkeys(("relative_score", "mean_ae_gap", "fz0", "mcs_p"), pl.Float64),
        "in_confidence_set": pl.Boolean,
        "untested": pl.String,
    }
)


class Findings:
    """The results of a backtest of many series."""

    def __init__(
        self,
        design: Design,
        assessments: Sequence[Assessment],
        horizons: Sequence[HorizonSeries] = (),
        desks: Sequence[Desk] | None = None,
    ) -> None:
        """The `desks` are the series with the days that lack a figure, if any were left out."""
        self.design, self.horizons = design, horizons
        longer = pl.Schema({**SUMMARY_SCHEMA, **HORIZON_COLUMNS})
        self.horizon_summary = _frame([row for one in horizons for row in one.rows], longer)
        self.series = [one.series for one in assessments]
        self.desks = list(map(Desk.of, self.series)) if desks is None else desks
        self.summary = _frame([row for one in assessments for row in one.summary], SUMMARY_SCHEMA)
        multiplier = (
            pl.when(pl.col("days").is_null()).then("basel_multiplier").otherwise("multiplier")
        )
        self.summary = self.summary.with_columns(self.tests.select(multiplier))
        self.comparisons = _frame([r for one in assessments for r in one.pairs], COMPARISONS_SCHEMA)
        shared = _frame([row for one in assessments for row in one.shared], SUMMARY_SCHEMA)

        # A series is compared only if it has every model that forecast anything at that level.
        scored = self.summary.filter(pl.col("observations") > 0)
        model_count = scored.group_by("level").agg(model_count=pl.col("model").n_unique())
        self.shared = (
            shared.join(model_count, on="level", maintain_order="left")
            .filter(pl.len().over("symbol", "level") == pl.col("model_count"))
            .drop("model_count")
        )
        """The summary of the series that are compared, on the bars that all models forecast."""

    def compared(self, level: float) -> list[str]:
        return self.shared.filter(level=level)["symbol"].unique(maintain_order=True).to_list()

    def cautions(self) -> list[str]:
        """Warn if one model has under half the bars of another: a short sample passes easily."""
        bars = self.summary.filter(pl.col("observations") > 0).group_by("model", "level")
        totals = bars.agg(pl.col("observations").sum()).sort("observations", "model")
        for level in self.design.levels:
            rows = totals.filter(level=level)["model", "observations"].rows()
            if rows and 2 * rows[0][1] < rows[-1][1]:
                return [
                    f"The verdict on {rows[0][0]} is from {rows[0][1]:,} bars, and that on "
                    f"{rows[-1][0]} from {rows[-1][1]:,}. Pass --from to judge them on the same."
                ]
        return []

    def drift(self) -> str:
        """Say in a sentence how often the drift alarm would have paged."""
        counts = self.summary.group_by("model", maintain_order=True).agg(pl.sum("drift_alarms"))
        if not counts["drift_alarms"].sum():
            return "The drift alarm would have paged nobody."
        return (
            f"Drift alarms, by model: {'; '.join(f'{model} {n:,}' for model, n in counts.rows())}."
        )

    @cached_property
    def basel(self) -> pl.DataFrame:
        """The regulator's tests of each daily series and model."""
        rows = [row for desk in self.desks for row in last_year(desk, self.design)]
        return _frame(rows, SCHEMA)

    @cached_property
    def quarters(self) -> pl.DataFrame:
        """The exceptions and the zone of the 250 days up to each quarter's end."""
        rows = [
            (desk.symbol, model, quarter, count, zone_of(count))
            for desk in self.desks
            for model, counts in zip(self.design.models, quarters(desk, self.design), strict=True)
            for quarter, count in counts
        ]
        return pl.DataFrame(rows, QUARTERS_SCHEMA, orient="row")

    @cached_property
    def recommended(self) -> str:
        """The model to show first."""
        best = best_of(self.verdicts, self.design.levels[0])
        return AUTO if AUTO in self.design.models else best.model if best else self.design.models[0]

    @cached_property
    def tests(self) -> pl.DataFrame:
        """The summary, with the regulator's tests on the rows at their level."""
        regulators = self.basel.drop("untested").with_columns(level=LEVEL)
        second = regulators.drop_nulls("exceptions_hypothetical")  # It shares its desk's.
        regulators = regulators.vstack(second.with_columns(pl.col("symbol") + HYPOTHETICAL))
        keys = ["symbol", "model", "level"]
        return self.summary.join(regulators, keys, "left", maintain_order="left")

    @cached_property
    def verdicts(self) -> list[Verdict]:
        return judge(result for _, result in self._results)

    def faults(self, model: str, level: float) -> dict[str, Fault]:
        """What is wrong on each series that does not pass."""
        own = ((symbol, x) for symbol, x in self._results if (x.model, x.level) == (model, level))
        return {symbol: fault for symbol, result in own if (fault := result.fault)}

    @cached_property
    def _results(self) -> list[tuple[str, SeriesResult]]:
        score = pl.col("quantile_score")
        best = score.min().over("symbol", "level")
        relative = self.shared.filter(best > 0).select("symbol", "model", "level", score / best)
        scores = {(symbol, model, level): ratio for symbol, model, level, ratio in relative.rows()}
        is_red = pl.col("zone").eq_missing("red")
        rows = self.tests.select("symbol", "model", "level", is_red, *Coverage._fields).rows()
        return [
            (name, SeriesResult(model, at, Coverage(*rest), scores.get((name, model, at)), red))
            for name, model, at, red, *rest in rows
        ]

    @cached_property
    def pairs(self) -> pl.DataFrame:
        compared = self.comparisons.join(
            self.shared, on=["symbol", "level"], how="semi", maintain_order="left"
        )
        return across_pairs(self.shared, compared)

    @cached_property
    def league(self) -> pl.DataFrame:
        """The models at each level, ranked by quantile score."""
        rows = [row for j in range(len(self.design.levels)) for row in self._league_rows(j)]
        rank = pl.col("relative_score").round(9).rank("min").over("level").cast(pl.Int64)
        ranked = _frame(rows, LEAGUE_SCHEMA).with_columns(rank=rank)
        return ranked.sort(-pl.col("level"), "rank", nulls_last=True, maintain_order=True)

    def _league_rows(self, level_index: int) -> list[ResultRow]:
        level = self.design.levels[level_index]
        shared = self.shared.filter(level=level)
        means = shared.group_by("model", maintain_order=True).agg(
            compared=pl.len(),
            mean_ae_gap=AE_GAP.mean(),
            fz0=pl.when(pl.col("fz0").null_count() == 0).then(pl.col("fz0").mean()),
        )
        figures = {row["model"]: row for row in means.iter_rows(named=True)}
        if figures:
            symbols = set(shared["symbol"])
            series = [one for one in self.series if one.symbol in symbols]
            try:
                p_values = confidence_set_p(pooled_losses(series, level_index, tail_of(level)))
                for row, p in zip(figures.values(), p_values.tolist(), strict=True):
                    row.update(mcs_p=p, in_confidence_set=p >= SIZE)
            except UntestableError as reason:
                for row in figures.values():
                    row["untested"] = f"mcs: {reason}"
        why = "it has no forecast" if figures else "the models share too few bars"
        left_out = {"compared": 0, "untested": f"comparison: {why}"}
        return [
            {**verdict._asdict(), "verdict": verdict.word}
            | self._z2_counts(verdict.model, level)
            | figures.get(verdict.model, left_out)
            for verdict in self.verdicts
            if verdict.level == level
        ]

    def _z2_counts(self, model: str, level: float) -> ResultRow:
        """Count the series that are long enough to test, and those of them that pass Z2."""
        rows = self.summary.filter(model=model, level=level)["observations", "z2_p"].drop_nulls()
        tested = [p for bars, p in rows.rows() if is_long_enough(bars, level)]
        return {"z2_passed": sum(p >= SIGNIFICANCE for p in tested), "z2_tested": len(tested)}


def _frame(rows: list[ResultRow], schema: pl.Schema) -> pl.DataFrame:
    columns = {name: [row.get(name) for row in rows] for name in schema}
    return pl.DataFrame(columns, schema=schema).fill_nan(None)
