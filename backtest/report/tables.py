"""Build the report's verdict, league and cross-asset tables, as text."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from backtest.basel import LEVEL
from backtest.battery import ResultRow, reasons_of
from backtest.comparison.assets import AE_GAP, pass_counts, summary_statistics
from backtest.coverage import tail_of
from backtest.findings import Findings
from backtest.overlapping import WHY_UNTESTED
from backtest.report.cells import DISPLAYED_TESTS, Cell, Outcome
from backtest.verdicts import SIGNIFICANCE, percent, show_p
from forecasters.horizons import describe_rule

VERDICTS: dict[str, Outcome] = {
    "holds": "pass",
    "mixed": "amber",
    "fails": "reject",
    "untested": "untested",
}
COUNTED = ("Kupiec", "Christoffersen", "DQ", "TBF", "Duration", "Z2", "Z3")


class ReportTable(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[tuple[str, list[Cell]]]


def verdict_table(findings: Findings) -> list[tuple[str, list[Cell]]]:
    rows: dict[str, list[Cell]] = {model: [] for model in findings.design.models}
    for level in findings.design.levels:
        for row in findings.league.filter(level=level).iter_rows(named=True):
            rows[row["model"]].append(_verdict(row, findings, in_full=True))
    return list(rows.items())


def league_table(findings: Findings, level: float) -> ReportTable:
    rows = []
    for row in findings.league.filter(level=level).iter_rows(named=True):
        reason = next(iter(reasons_of(row["untested"]).values()), "")
        in_set, score = Cell("not tested", "untested", reason), row["relative_score"]
        if row["mcs_p"] is not None:
            word, p = "in" if row["in_confidence_set"] else "out", show_p(row["mcs_p"])
            in_set = Cell(f"{word}, p {p}", "pass" if row["in_confidence_set"] else "figure")
        cells = [
            _figure(row["rank"], "d"),
            _verdict(row, findings),
            _figure(None if score is None else score - 1.0, "+.2%"),
            _figure(row["mean_ae_gap"], ".3f"),
            _figure(row["fz0"], ".4f"),
            in_set,
        ]
        rows.append((row["model"], cells))
    header = [
        "Rank",
        "Verdict, on all its own bars",
        "Score above best",
        "Mean |1-A/E|",
        "Mean FZ0",
        "90% model confidence set",
    ]
    note = (
        "Ranked by quantile score: on each series, how far a model is above the best one, averaged "
        "over series. Lower is better throughout. The confidence set holds the models that the "
        "data cannot tell from the best. A high rank does not mean that a model holds up."
    )
    return ReportTable("League table", note, header, rows)


def asset_tables(findings: Findings, level: float) -> list[ReportTable]:
    shared, pairs = findings.shared.filter(level=level), findings.pairs.filter(level=level)
    if shared.is_empty():
        return []
    tables, several = [_passes(shared)], shared["symbol"].n_unique() > 1
    if several:
        tables.append(_summary_table(shared, AE_GAP, ".3f", "Distance of A/E from one"))
        tables.append(_summary_table(shared, pl.col("quantile_score"), ".4g", "Quantile score"))
    if pairs.height:
        note = (
            "The column's quantile score over the row's, averaged over series: below 1, the column "
            "is better. Beneath, the series on which a one-sided Diebold-Mariano test says so at "
            "5%. Stars: on more than half of them at 5% (*), 2.5% (**) or 1% (***)."
        )
        tables.append(_matrix(pairs, "Skill ratios and Diebold-Mariano", note, _skill))
    if pairs.height and several:
        note = (
            "The row's mean |1 - A/E| less the column's, with the p-value of a two-sample t-test "
            "that the column's is lower. It treats the series as independent, which those of one "
            "market are not."
        )
        tables.append(_matrix(pairs, "The t-test across assets", note, _t_test))
    return tables


def bad_zones(findings: Findings, model: str, level: float) -> str:
    """Name the zones of the last 250 days that are not green."""
    zones = findings.basel.filter(model=model)["zone"].to_list() if level == LEVEL else []
    counts = {zone: zones.count(zone) for zone in ("red", "amber") if zone in zones}
    return ", ".join(f"{count} {x}" if len(zones) > 1 else x for x, count in counts.items())


def _verdict(row: ResultRow, findings: Findings, *, in_full: bool = False) -> Cell:
    if not row["tested"]:
        return Cell("untested", "untested", "too few bars")
    count = f": {row['passed']} of {row['tested']} pass" if row["tested"] > 1 else ""
    detail = f"{'median ' * (row['tested'] > 1)}A/E {row['median_ae']:.2f}"
    faults = Counter(findings.faults(row["model"], row["level"]).values())
    if row["tested"] == 1 and row["fault"] not in (None, "red last year"):
        detail += f", {row['fault']}"
    elif row["tested"] > 1 and row["verdict"] != "holds":
        detail += "".join(f"\n{fault} on {count}" for fault, count in faults.most_common())
    if zones := bad_zones(findings, row["model"], row["level"]):
        detail += f"\nlast 250 days: {zones}"
    shortfall = f"{row['z2_passed']} of {row['z2_tested']} pass Z2"
    if not row["z2_tested"]:
        shortfall = "not tested"
    elif row["tested"] == 1:
        shortfall = "passes Z2" if row["z2_passed"] else "rejected by Z2"
    detail += f"\nES: {shortfall}" if in_full else ""
    return Cell(row["verdict"] + count, VERDICTS[row["verdict"]], detail)


def _figure(value: float | None, form: str) -> Cell:
    return Cell("-", "untested") if value is None else Cell(format(value, form))


def _passes(shared: pl.DataFrame) -> ReportTable:
    rows: dict[str, list[Cell]] = {
        model: [] for model in shared["model"].unique(maintain_order=True)
    }
    tests = [test for test in DISPLAYED_TESTS if test.label in COUNTED]
    both = pl.col("christoffersen_p")  # With no breach it can reject, but not pass.
    shared = shared.with_columns(
        pl.when(pl.col("independence_p").is_not_null() | (both < SIGNIFICANCE)).then(both)
    )
    for test in tests:
        for _, model, at_1, at_2_5, at_5, tested in pass_counts(shared, test.p).rows():
            cell = Cell(f"{at_5}/{tested}", detail=f"{at_2_5} | {at_1}")
            if not tested:
                reasons = reasons_of(shared.filter(model=model)["untested"][0])
                cell = Cell(
                    "not tested",
                    "untested",
                    reasons.get(test.test, reasons.get("independence", "")),
                )
            rows[model].append(cell)
    note = (
        "The series that a test does not reject at 5%, of those on which it could be computed. "
        "Beneath, the same count at 2.5% | 1%. A correct model passes on about 95%, but "
        "DQ on about 90% when breaches are few."
    )
    return ReportTable("Series that pass", note, [test.label for test in tests], list(rows.items()))


def _summary_table(shared: pl.DataFrame, figure: pl.Expr, form: str, title: str) -> ReportTable:
    rows = [
        (model, [*(_figure(x, form) for x in figures), Cell(str(best)), Cell(str(top_two))])
        for _, model, *figures, best, top_two in summary_statistics(shared, figure).rows()
    ]
    header = ["Min", "Mean", "Median", "Max", "SD", "Best", "Top two"]
    note = "Over the series. The last two columns count those on which it is lowest, ties too."
    return ReportTable(title, note, header, rows)


def _matrix(
    pairs: pl.DataFrame, title: str, note: str, show: Callable[[ResultRow], Cell]
) -> ReportTable:
    models = pairs["model"].unique(maintain_order=True).to_list()
    cells = {(row["benchmark"], row["model"]): show(row) for row in pairs.iter_rows(named=True)}
    rows = [(row, [cells.get((row, column), Cell("")) for column in models]) for row in models]
    return ReportTable(title, note, models, rows)


def _skill(row: ResultRow) -> Cell:
    if row["skill_ratio"] is None:
        return Cell("not tested", "untested", "the benchmark has no loss")
    stars = "*" * sum(2 * row[f"dm_wins_{size}"] > row["series"] for size in ("5", "2.5", "1"))
    wins = f"{row['dm_wins_5']} of {row['dm_tested']}" if row["dm_tested"] else "same losses"
    return Cell(f"{row['skill_ratio']:.3f}{stars}", detail=wins)


def _t_test(row: ResultRow) -> Cell:
    p, reason = row["ae_gap_p"], reasons_of(row["untested"]).get("ae_gap", "")
    difference = f"{0.0 - row['ae_gap_difference']:+.3f}"
    return Cell(difference, detail=f"not tested: {reason}" if p is None else f"p {show_p(p)}")


def horizon_table(summary: pl.DataFrame) -> ReportTable:
    """`summary` has the rows of the longer horizons."""
    levels, rows = summary["level"].unique(maintain_order=True), []
    for (horizon, model, rule), group in summary.partition_by(
        "horizon", "model", "rule", as_dict=True
    ).items():
        cells = [
            _pooled_horizon(group.filter(pl.col("observations") > 0, level=x), x) for x in levels
        ]
        rows.append((f"{model}, {horizon} bars, {rule}", cells))
    note = (
        f"A series passes unless a right model would have as many breaches under "
        f"{SIGNIFICANCE:.0%} of the time, by simulation. A VaR that is too large passes. A/E is "
        "actual over expected breaches. Kupiec, the other tests and their alarms are off here, "
        f"since {WHY_UNTESTED}."
    )
    note += "".join(f" The rule {x}: {describe_rule(x)}." for x in summary["rule"].unique().sort())
    return ReportTable("Forecasts of several bars", note, list(map(percent, levels)), rows)


def _pooled_horizon(rows: pl.DataFrame, level: float) -> Cell:
    if not len(rows):
        return Cell("untested", "untested")
    passed = int((rows["overlap_p"] >= SIGNIFICANCE).sum())
    ae = f"A/E {int(rows['breaches'].sum()) / int(rows['observations'].sum()) / tail_of(level):.2f}"
    if len(rows) > 1:
        return Cell(f"{passed}/{len(rows)} pass", "figure", ae)
    return Cell(f"p {show_p(rows['overlap_p'][0])}", "pass" if passed else "reject", ae)
