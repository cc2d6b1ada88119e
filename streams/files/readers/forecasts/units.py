"""Convert a user's VaR and ES to positive losses, in the units of their returns.

Only signs, factors of 100 and a stated position are recognised. A scale estimated from the data
would make any model's breach rate come out right.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from forecasters.distributions import normal_tail
from streams.files.hints import ForecastHints
from streams.files.reading import Remarks
from streams.files.table import TableChunk

PLAINLY = 0.9
"""This share of values must have one sign to decide the convention, as VaR can be a gain."""
NEAR = 3.0
"""A converted VaR must be within this factor of the tail of the returns."""
FARTHEST = 10.0
"""An unconverted VaR must be within this factor of the tail of the returns."""
LARGEST_FRACTION = 0.5
LARGEST_PERCENT = 50.0
LOWEST_TELLING_LEVEL = 0.75
"""Towards the median, VaR nears zero in any units, so its size does not reveal them."""


class Conversion(NamedTuple):
    factor: pl.Expr
    meaning: str
    uses_position: bool = False
    is_money: bool = False
    """Whether VaR is, while the returns are not."""


class Converted(NamedTuple):
    rows: pl.DataFrame
    assumption: str
    uses_position: bool


def convert(table: TableChunk, rows: pl.DataFrame, hints: ForecastHints) -> Converted:
    """Convert one model's rows.

    Their column `usual` is the size of return that VaR should be near.
    """
    signs = {name: _sign(table, rows[name], hints) for name in ("var", "es")}
    rows = rows.with_columns(pl.col(name) * sign for name, sign in signs.items())
    has_es = rows["es"].count() > 0
    telling = rows.filter(pl.col("level") >= LOWEST_TELLING_LEVEL)
    if not 1 / FARTHEST < _median(telling, pl.col("es") / pl.col("var")) < FARTHEST:
        raise table.error("ES and VaR are not in the same units. Convert one of them.")
    if hints.var_scale is not None:
        conversion = Conversion(pl.lit(hints.var_scale), f"times {hints.var_scale:g}, as you said")
    elif telling.height:
        conversion = _conversion(table, rows, telling, hints)
    else:
        raise table.error(
            f"below a level of {LOWEST_TELLING_LEVEL}, VaR is too near zero to show its units. "
            "Pass --var-scale X to multiply it by (1 to take it as it is)."
        )
    said = {1: "a positive loss", -1: "a negative return"}
    assumption = f"VaR is {said[signs['var']]}"
    if has_es:
        same = signs["es"] == signs["var"]
        assumption += ", as is ES" if same else f" and ES is {said[signs['es']]}"
    are_fractions = _median(rows, pl.col("usual")) < LARGEST_FRACTION
    worth = (
        1 / conversion.factor if conversion.is_money else pl.when(are_fractions).then("position")
    )
    return Converted(
        rows.with_columns(pl.col("var", "es", "volatility") * conversion.factor, worth=worth),
        f"{assumption}; {conversion.meaning}" + ("; ES is at the VaR's level" if has_es else ""),
        conversion.uses_position,
    )


def check_es_level(rows: pl.DataFrame, remarks: Remarks) -> None:
    """Under FRTB a 97.5% ES stands beside a 99% VaR, and for normal returns about equals it."""
    ratios = rows.group_by("model", "level", maintain_order=True).agg(
        ratio=(pl.col("es") / pl.col("var")).fill_nan(None).median()
    )
    for model, level, ratio in ratios.filter(pl.col("level") >= LOWEST_TELLING_LEVEL).rows():
        tail = normal_tail(np.array([1 - level]))
        normal = (tail.mean / tail.quantile).item()
        if ratio is not None and ratio < (1 + normal) / 2:
            remarks.caution(
                "ES that is too near its VaR. If it is at a lower level, its tests mean nothing: "
                "give that level in its header, or pass --es-column none",
                f"{model} at {ratio:.2f} times, where normal returns give {normal:.2f}",
            )


def _sign(table: TableChunk, figures: pl.Series, hints: ForecastHints) -> int:
    negative, positive = int((figures < 0).sum()), int((figures > 0).sum())
    if hints.var_sign and (figures.name == "var" or min(negative, positive) > 0):
        return 1 if hints.var_sign == "loss" else -1
    if max(negative, positive) < PLAINLY * (negative + positive):
        raise table.error(
            f"{negative:,} values of {'VaR' if figures.name == 'var' else 'ES'} are negative and "
            f"{positive:,} are positive. Pass --var-sign loss if a positive one is a loss, or "
            "--var-sign return."
        )
    return -1 if negative > positive else 1


def _conversion(
    table: TableChunk, rows: pl.DataFrame, telling: pl.DataFrame, hints: ForecastHints
) -> Conversion:
    """Find the only conversion that brings VaR near the returns.

    Picking the nearest of several would flatter the model.
    """
    usual, var = _median(telling, pl.col("usual")), _median(telling, pl.col("var"))
    if usual < LARGEST_FRACTION:
        same = Conversion(pl.lit(1.0), "in the units of the returns")
    else:
        units = "percent or money" if usual < LARGEST_PERCENT else "money"
        same = Conversion(pl.lit(1.0), f"in {units}, like the returns, and so are the scores")

    def distance(conversion: Conversion) -> float:
        ratio = _median(telling, pl.col("var") * conversion.factor / pl.col("usual"))
        return max(ratio, 1.0 / ratio)

    stated = hints.position is not None or hints.position_column is not None
    if not stated and distance(same) < FARTHEST:
        return same
    candidates = _by_position(table, rows, hints, var) if rows["position"].count() else []
    if usual < LARGEST_FRACTION and var < LARGEST_PERCENT:
        candidates.append(Conversion(pl.lit(0.01), "in percent, while the returns are fractions"))
    if var < LARGEST_FRACTION and usual < LARGEST_PERCENT:
        candidates.append(Conversion(pl.lit(100.0), "a fraction, while the returns are in percent"))
    plausible = [
        candidate
        for candidate in (*candidates, same)
        if distance(candidate) < (FARTHEST if stated and candidate.uses_position else NEAR)
    ]
    if plausible or distance(same) < FARTHEST:
        chosen = _only(table, telling, plausible or [same])
        if stated and not chosen.uses_position:
            return chosen._replace(meaning=f"{chosen.meaning}; the position was not needed")
        return chosen
    money = "VaR" if var > usual else "the return"
    remedy = "Pass --position AMOUNT or --position-column"
    if rows["position"].count():
        remedy = "Check the position"
    raise table.error(
        f"VaR is about {var:.3g} and large returns are about {usual:.3g}, so {money} seems to be "
        f"in money. {remedy}, or --var-scale X to multiply VaR by: 1000 if it is in thousands, "
        "or 1 to take it as it is."
    )


def _only(table: TableChunk, rows: pl.DataFrame, readings: list[Conversion]) -> Conversion:
    """Return the conversion, or raise if there are several that differ.

    Two can give the same figures, as percent and a position of 100 do.
    """
    factors = [rows.with_columns(factor=one.factor)["factor"].drop_nulls() for one in readings]
    if all(len(f) == len(factors[0]) and np.allclose(f, factors[0], atol=0) for f in factors):
        return readings[0]
    ways = (
        f"{one.meaning} ("
        + (f"pass --var-scale {f[0]:.10g}" if f.n_unique() == 1 else "convert the column yourself")
        + ")"
        for one, f in zip(readings, factors, strict=True)
    )
    raise table.error(f"with a position of this size, VaR could be {', or '.join(ways)}.")


def _by_position(
    table: TableChunk, rows: pl.DataFrame, hints: ForecastHints, var: float
) -> list[Conversion]:
    position = pl.col("position")
    lacking = rows.filter(pl.col("var").is_not_null() & ~(position > 0).fill_null(False))
    if lacking.height:
        raise table.error(
            f"the position at {table.unit} {lacking['line'][0]} is missing or not above zero. "
            "Give its size, and the returns of the position as it is held."
        )
    of = f"a position of {hints.position:,.10g}" if hints.position else "the position in its row"
    fraction = [Conversion(position, f"a fraction of {of}, while the returns are money", True)]
    return [
        Conversion(
            1.0 / position, f"in money, on {of}, while the returns are fractions", True, True
        ),
        Conversion(
            100.0 / position, f"in money, on {of}, while the returns are percent", True, True
        ),
        *(fraction if var < LARGEST_FRACTION else []),
        Conversion(position / 100.0, f"in percent of {of}, while the returns are money", True),
    ]


def _median(rows: pl.DataFrame, figure: pl.Expr) -> float:
    """Return the median of the absolute values that are finite and not zero, or 1 if none is."""
    sizes = rows.select(figure.abs()).to_series().to_numpy()
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 1.0
