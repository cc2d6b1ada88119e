"""Say in a few sentences which model to use, why, and what speaks against it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from backtest.basel import LEVEL, show_day
from backtest.findings import Findings
from backtest.verdicts import Verdict, advice, best_of, percent

MOST_NAMED = 3


def headlines(findings: Findings) -> list[str]:
    """Levels with the same finding share a sentence."""
    levels = defaultdict[str, list[str]](list)
    for level in findings.design.levels:
        finding = advice(findings.verdicts, level)
        if best := best_of(findings.verdicts, level):
            finding = " ".join([finding, *_exceptions_to(best, findings)])
        levels[finding].append(percent(level))
    lines = [f"At {_listed(names, len(names))}, {finding}" for finding, names in levels.items()]
    best = best_of(findings.verdicts, LEVEL)
    shown = findings.basel.filter(model=best.model) if best else findings.basel
    if shown.is_empty():
        return lines
    is_old = pl.col("last") < pl.max("last")
    ends = pl.Series([f" (to {show_day(x)})" for x in shown["last"]])
    shown = shown.with_columns(
        name=pl.col("symbol") + pl.when(is_old).then(ends).otherwise(pl.lit(""))
    )
    has_rivals = len(findings.design.models) > 1
    for rows in shown.partition_by("model"):
        lines += _last_year(rows, f" of {rows['model'][0]}" * has_rivals)
    attributed = shown.unique("symbol", keep="first", maintain_order=True)
    return [
        *lines,
        *(f"The attribution test is {x}." for x in _zones(attributed, "attribution_zone")),
    ]


def _exceptions_to(verdict: Verdict, findings: Findings) -> Iterator[str]:
    faults, count = findings.faults(verdict.model, verdict.level), len(findings.series)
    if verdict.word != "holds" and count > 1 and 0 < len(faults) <= MOST_NAMED:
        yield f"It is rejected on {_listed([f'{x} ({fault})' for x, fault in faults.items()])}."
    if unjudged := count - verdict.tested:
        yield f"Not judged, with too few bars: {unjudged:,} of {count:,} series."


def _last_year(rows: pl.DataFrame, whose: str) -> Iterator[str]:
    """The rows are one model's."""
    rows = rows.sort("exceptions", descending=True, maintain_order=True)
    days, (count, missing) = rows["days"].to_numpy().max(), rows["exceptions", "missing"].row(0)
    counts = f", with {count} exceptions" + f", {missing} of them for a missing figure" * (
        missing > 0
    )
    for zones in _zones(rows, "zone"):
        yield f"In the last {days} days, the 99% VaR{whose} is {zones}{counts * (len(rows) == 1)}."
    if failed := rows.filter(desk_test="fail")["name"].to_list():
        yield f"The VaR{whose} fails the desk test{f' on {_listed(failed)}' * (len(rows) > 1)}."


def _zones(rows: pl.DataFrame, column: str) -> Iterator[str]:
    """Name the series that are red or amber, if any are."""
    names = {x: rows.filter(pl.col(column) == x)["name"].to_list() for x in ("red", "amber")}
    if parts := [x + f" on {_listed(own)}" * (len(rows) > 1) for x, own in names.items() if own]:
        yield "; ".join(parts)


def _listed(names: Sequence[str], most: int = MOST_NAMED) -> str:
    shown = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))
