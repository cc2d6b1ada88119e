"""A replay of a long Parquet tape into minute bars, beside polars taking each bar's last price.

Each tape makes the same 144,000 bars, so the models and the backtests have the same work. The
check comes first, so the timed runs find the kernels loaded and the simulated p-values cached.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import tailgauge
from benchmarks.long_tape import write
from benchmarks.markdown import show

TICKS, ROUNDS = 50_000_000, 3
CASES = ((1, 100), (10, 10))
"""Symbols, and days."""


def last_prices(path: Path) -> pl.DataFrame:
    """It trusts the file to be in time order, and checks nothing."""
    return (
        pl.scan_parquet(path)
        .group_by("symbol", pl.col("time").dt.truncate("1m"))
        .agg(pl.col("price").last())
        .collect(engine="streaming")
    )


def replay(path: Path) -> tailgauge.Backtest:
    return tailgauge.replay(path, models=["ewma"], bar="1m")


def check(path: Path) -> None:
    """A replay gives returns, and those of every scored bar must be of polars' closes."""
    keys = ["symbol", "time"]
    ours = replay(path).forecasts.select(*keys, "return").unique(keys).sort(keys)
    growth = (pl.col("price") / pl.col("price").shift()).over("symbol")
    theirs = (
        last_prices(path)
        .sort(keys)
        .select("symbol", pl.col("time").dt.replace_time_zone("UTC"), growth.log().alias("return"))
        .filter(pl.col("time") >= ours["time"].min())
    )
    assert_frame_equal(ours, theirs, check_dtypes=False, rel_tol=0, abs_tol=1e-15)


def seconds(work: Callable[[], object]) -> tuple[float, float]:
    """Of CPU, on all threads, and of the clock."""
    cpu, wall = time.process_time(), time.perf_counter()
    work()
    return time.process_time() - cpu, time.perf_counter() - wall


def rows(ticks: int) -> Iterator[list[object]]:
    for symbols, days in CASES:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "ticks.parquet"), ticks, days, symbols)
            check(path)
            sides = partial(last_prices, path), partial(replay, path)
            rounds = np.array([[seconds(side) for side in sides] for _ in range(ROUNDS)])
        for clock, times in zip(("CPU", "wall"), rounds.T, strict=True):
            theirs, ours = map(statistics.median, times)
            shown = (f"{figure:.2f} s" for figure in (theirs, ours))
            yield [symbols, clock, *shown, f"{ours / theirs:.1f}"]


def main(ticks: int = TICKS) -> None:
    header = ["symbols", "time", "polars", "`replay`", "`replay` over polars"]
    show(f"{ticks:,} ticks from Parquet into minute bars, with `ewma`", header, rows(ticks))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
