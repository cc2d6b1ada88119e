"""Compare models across many series, as in Goel et al.'s (2025) Tables 2 to 8.

`shared` is the summary on the bars that all models forecast, and `comparisons` has a row for each
series, level and pair of models.
"""

import math

import polars as pl
from scipy import special

from forecasters.protocol import Floats

SIGNIFICANCES = (0.01, 0.025, 0.05)
AE_GAP = (1.0 - pl.col("ae")).abs()
PAIRS_SCHEMA = pl.Schema(
    {
        "level": pl.Float64,
        "model": pl.String,
        "benchmark": pl.String,
        "series": pl.Int64,
        "skill_ratio": pl.Float64,
        "dm_tested": pl.Int64,
        "dm_wins_1": pl.Int64,
        "dm_wins_2.5": pl.Int64,
        "dm_wins_5": pl.Int64,
        "ae_gap_difference": pl.Float64,
        "ae_gap_p": pl.Float64,
        "untested": pl.String,
    }
)


def summary_statistics(shared: pl.DataFrame, figure: pl.Expr) -> pl.DataFrame:
    """Summarise a figure over the series, and count where each model is lowest (Tables 2, 7)."""
    value = pl.col("value")
    rank = value.round_sig_figs(12).rank("min").over("symbol", "level")
    return (
        shared.with_columns(value=figure)
        .with_columns(rank=rank)
        .group_by("level", "model", maintain_order=True)
        .agg(
            min=value.min(),
            mean=value.mean(),
            median=value.median(),
            max=value.max(),
            sd=value.std(),
            best=(pl.col("rank") == 1).sum(),
            top_two=(pl.col("rank") <= 2).sum(),
        )
    )


def pass_counts(shared: pl.DataFrame, column: str) -> pl.DataFrame:
    """Count the series on which a test does not reject, at each significance (Tables 4 to 6)."""
    p = pl.col(column)
    return shared.group_by("level", "model", maintain_order=True).agg(
        *((p >= size).sum().alias(f"passed_{size * 100:g}") for size in SIGNIFICANCES),
        tested=p.count(),
    )


def across_pairs(shared: pl.DataFrame, comparisons: pl.DataFrame) -> pl.DataFrame:
    """Return each pair's mean skill ratio, Diebold-Mariano wins (Table 8) and t-test (Table 3)."""
    gaps = {
        key: rows.select(AE_GAP).to_series().to_numpy()
        for key, rows in shared.partition_by("level", "model", as_dict=True).items()
    }
    p = pl.col("dm_p")
    rows = comparisons.group_by("level", "model", "benchmark", maintain_order=True).agg(
        *((p < size).sum().alias(f"dm_wins_{size * 100:g}") for size in SIGNIFICANCES),
        series=pl.len(),
        skill_ratio=pl.col("skill_ratio").mean(),
        dm_tested=p.count(),
    )
    pairs = []
    for row in rows.iter_rows(named=True):
        model, benchmark = (gaps[row["level"], row[side]] for side in ("model", "benchmark"))
        row["ae_gap_difference"] = float(model.mean() - benchmark.mean())
        row["ae_gap_p"] = t_test_p(model, benchmark)
        if row["ae_gap_p"] is None:
            reason = "there is only one series" if len(model) < 2 else "A/E does not vary"
            row["untested"] = f"ae_gap: {reason}"
        pairs.append(row)
    return pl.DataFrame(pairs, schema=PAIRS_SCHEMA)


def t_test_p(model: Floats, benchmark: Floats) -> float | None:
    """Return the p-value of a t-test that `model` has the lower mean, for equal sample sizes."""
    count = len(model)
    variance = float(model.var(ddof=1) + benchmark.var(ddof=1)) if count > 1 else 0.0
    if variance < 1e-24:
        return None
    statistic = float(model.mean() - benchmark.mean()) / math.sqrt(variance / count)
    return float(special.stdtr(2 * count - 2, statistic))
