"""The peak memory of `tailgauge replay` on long tick tapes, with the default models.

Each tape covers the same 100 days, so it makes the same 144,000 minute bars. The last spreads its
ticks over 579 days, to show what more bars cost.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from pyarrow.parquet import ParquetWriter

from benchmarks.markdown import show

STEP = 1_000_000
CASES = (
    (5_000_000, 100, "parquet"),
    (50_000_000, 100, "parquet"),
    (50_000_000, 100, "csv"),
    (50_000_000, 579, "parquet"),
)


def ticks(rows: int, days: int, symbols: int) -> Iterator[pl.DataFrame]:
    """In time order. Each tick is of a symbol drawn at random, which has a walk of its own."""
    random, gap = np.random.default_rng(0), days * 86_400_000_000 // rows
    names, reached = pl.Series([f"SYM{i}" for i in range(symbols)]), np.zeros(symbols)
    for start in range(0, rows, STEP):
        times = np.arange(start, start + STEP) * gap + random.integers(0, gap, STEP)
        levels = random.normal(0, 0.02 * (symbols * days / rows) ** 0.5, STEP)
        owners = random.integers(0, symbols, STEP)
        for symbol in range(symbols):
            chosen = np.flatnonzero(owners == symbol)
            levels[chosen] = reached[symbol] + levels[chosen].cumsum()
            reached[symbol] = levels[chosen[-1]]
        moments = pl.Series(1_600_041_600_000_000 + times).cast(pl.Datetime("us"))
        prices = (100 * np.exp(levels)).round(4)
        yield pl.DataFrame({"time": moments, "symbol": names.gather(owners), "price": prices})


def write(path: Path, rows: int, days: int, symbols: int = 1) -> None:
    frames = ticks(rows, days, symbols)
    first = next(frames)
    with path.open("wb") as out:
        if path.suffix == ".csv":
            first.write_csv(out)
            for frame in frames:
                frame.write_csv(out, include_header=False)
            return
        with ParquetWriter(out, first.to_arrow().schema) as writer:
            writer.write_table(first.to_arrow())
            for frame in frames:
                writer.write_table(frame.to_arrow())


def peak(*arguments: object) -> tuple[float, float]:
    """Megabytes and seconds."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "tailgauge", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    ), time.perf_counter() - started


def rows() -> Iterator[list[str]]:
    least = 0.0
    for count, days, form in CASES:
        with tempfile.TemporaryDirectory() as folder:
            # In another process, since a child's peak starts from its parent's.
            with ProcessPoolExecutor(1, get_context("spawn")) as writer:
                writer.submit(write, path := Path(folder, f"ticks.{form}"), count, days).result()
            if not least:
                peak(
                    "replay", path, "--to", "2020-09-15"
                )  # The compiler's memory is not the tape's.
            (reading, _), (memory, seconds) = peak("inspect", path), peak("replay", path)
        least = least or memory
        sizes = (f"{reading:,.0f} MB", f"{memory:,.0f} MB", f"{memory / least:.2f}")
        yield [f"{count:,}", form, f"{days * 1440:,}", *sizes, f"{seconds:.0f} s"]


if __name__ == "__main__":
    header = ["ticks", "file", "bars", "`inspect`", "`replay`", "over the first", "time"]
    show("Peak resident memory", header, rows())
