"""The horizon rule beside the square root, from 2015 to 2023, and its test's size and power."""

import numpy as np
import polars as pl
from scipy.stats import chi2

import tailgauge
from backtest.overlapping import overlap_p
from benchmarks.markdown import show
from benchmarks.studies.data import reference_file
from forecasters.protocol import Floats

HORIZONS, LEVELS, FIRST_DAY = (5, 10, 20), (0.99, 0.975), "2015-01-01"
NOT_STOCKS = ("^GSPC", "OEF", "IOO")
PATHS, TAIL, TESTED = 4000, 0.01, 10


def against_square_root(forecasts: pl.DataFrame, model: str) -> list[list[object]]:
    """A span's first bar has the one-bar forecast that was made at the same close."""
    own, rows = forecasts.filter(model=model), []
    for h in HORIZONS:
        root = (pl.col("var").shift(h - 1) * np.sqrt(h)).over("symbol", "level")
        single = own.filter(horizon=1).select("symbol", "level", "time", root=root)
        both = own.filter(horizon=h).join(single, on=("symbol", "level", "time"))
        tail, calm = 1 - pl.col("level"), pl.col("time").dt.year() != 2020
        excess = [pl.col("return") + pl.col(name) for name in ("var", "root")]
        score, plain = ((x * (tail - (x < 0))).mean().over("symbol", "level") for x in excess)
        pooled = (
            both.with_columns(ratio=score / plain)
            .group_by("level", maintain_order=True)
            .agg(
                pl.col("ratio").mean(),
                ae=((excess[0] < 0) / tail).mean(),
                calm=((excess[0] < 0) / tail).filter(calm).mean(),
                root=((excess[1] < 0) / tail).mean(),
            )
        )
        formats = {"ratio": ".3f", "ae": ".2f", "calm": ".2f", "root": ".2f"}
        cells = (", ".join(format(x, form) for x in pooled[k]) for k, form in formats.items())
        rows.append([f"`{model}`", h, *cells])
    return rows


def accuracy() -> None:
    prices = pl.read_csv(
        reference_file("panels/us_largecap_adjclose_2005_2023.csv.gz"), infer_schema_length=None
    ).drop(NOT_STOCKS)
    result = tailgauge.replay(
        prices,
        models=["auto"],
        levels=LEVELS,
        horizons=HORIZONS,
        start=FIRST_DAY,
        positions=reference_file("panels/us_largecap_portfolios.csv"),
    )
    rows = [x for m in ("auto", "portfolio-auto") for x in against_square_root(result.forecasts, m)]
    header = ["model", "bars", "score over the square root's", "A/E", "without 2020"]
    show("At 99% and 97.5%", [*header, "the square root's A/E"], rows)


def garch(dice: np.random.Generator, variance: Floats, days: int) -> tuple[Floats, Floats]:
    """Returns with t(6) errors and a long-run variance of 1, and each one's variance, by day."""
    returns, variances = np.empty((2, days, len(variance)))
    for t in range(days):
        variances[t] = variance
        returns[t] = np.sqrt(variance * 4 / 6) * dice.standard_t(6, len(variance))
        variance = 0.02 + 0.08 * returns[t] ** 2 + 0.9 * variance
    return returns, variances


def spans(returns: Floats) -> Floats:
    sums = np.cumsum(np.insert(returns, 0, 0.0, axis=0), axis=0)
    return sums[TESTED:] - sums[:-TESTED]


def size_and_power() -> None:
    """The true quantiles of ten days come from a million paths each."""
    dice, days, many = np.random.default_rng(1), 2500 + TESTED - 1, 10**6
    grid = np.geomspace(0.2, 200, 25)
    of_garch = [np.quantile(garch(dice, np.full(many, x), TESTED)[0].sum(0), TAIL) for x in grid]
    returns, variances = (x[500:] for x in garch(dice, np.ones(PATHS), days + 500))
    in_logs = np.interp(np.log(variances[:2500]), np.log(grid), np.log(np.negative(of_garch)))
    markets = {
        "normal": (dice.normal(size=(days, PATHS)), 2.326348 * np.sqrt(TESTED)),
        "t(4)": (
            dice.standard_t(4, (days, PATHS)),
            -np.quantile(dice.standard_t(4, (TESTED, many)).sum(0), TAIL),
        ),
        "GARCH with t(6)": (returns, np.exp(in_logs)),
    }
    rows = []
    for name, (returns, var) in markets.items():
        cells = []
        for scale, test in ((1.0, overlap_p), (1.0, kupiec_p), (0.8, overlap_p)):
            counts = np.cumsum(spans(returns) < -scale * var, axis=0)
            rates = (
                np.mean([test(n, k, TESTED, TAIL) < 0.05 for k in counts[n - 1].tolist()])
                for n in (250, 1000, 2500)
            )
            cells.append(", ".join(f"{rate:.1%}" for rate in rates))
        rows.append([name, *cells])
    header = ["returns", "right VaR", "the same, by Kupiec", "VaR 20% too small"]
    show("Rejections of a ten-day 99% VaR, over 250, 1,000 and 2,500 days", header, rows)


def kupiec_p(n: int, k: int, _: int, tail: float) -> float:
    ratio = sum(x * np.log(x / (n * p)) for x, p in ((k, tail), (n - k, 1 - tail)) if x)
    return float(chi2.sf(2 * ratio, 1))


if __name__ == "__main__":
    size_and_power()
    accuracy()
