"""Say in a few sentences which model to use, why, and what speaks against it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from backtest.basel import LEVEL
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
    return [*lines, *(_last_year(x) for x in _in_trouble(shown))]


def _exceptions_to(verdict: Verdict, findings: Findings) -> Iterator[str]:
    faults, count = findings.faults(verdict.model, verdict.level), len(findings.series)
    if verdict.word != "holds" and count > 1 and 0 < len(faults) <= MOST_NAMED:
        yield f"It is rejected on {_listed([f'{x} ({fault})' for x, fault in faults.items()])}."
    if unjudged := count - verdict.tested:
        yield f"Not judged, with too few bars: {unjudged:,} of {count:,} series."


def _in_trouble(basel: pl.DataFrame) -> Iterator[pl.DataFrame]:
    is_bad = pl.col("zone").is_in(["amber", "red"])
    yield from basel.filter(is_bad.any().over("model")).partition_by("model")


def _last_year(rows: pl.DataFrame) -> str:
    """The rows are one model's."""
    parts = []
    for zone in ("red", "amber"):
        own = rows.filter(zone=zone).sort("exceptions", descending=True, maintain_order=True)
        if len(rows) == 1 == len(own):
            missing = f", {own['missing'][0]} of them for a missing figure" * (
                own["missing"][0] > 0
            )
            parts.append(f"{zone}, with {own['exceptions'][0]} exceptions{missing}")
        elif len(own):
            parts.append(f"{zone} on {_listed(own['symbol'].to_list())}")
    days, model = rows["days"].to_numpy().max(), rows["model"][0]
    return f"In the last {days} days, the 99% VaR of {model} is {'; '.join(parts)}."


def _listed(names: Sequence[str], most: int = MOST_NAMED) -> str:
    shown = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))
